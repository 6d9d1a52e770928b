"""The paper's nine tables, on standard output, and its figures.

python -m benchmarks.paper [--quick]
"""

import argparse
import time
import warnings
from pathlib import Path

import jax
import matplotlib

import jaxmisspec as jm

from . import experiments, figures, report, runs


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a part of each table, with few replications")
    parser.add_argument("--figures", type=Path, default=Path("build/paper"), help="where the figures go")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    began, seed, quick = time.perf_counter(), arguments.seed, arguments.quick
    jax.config.update("jax_enable_x64", True)
    matplotlib.use("agg")
    warnings.simplefilter("ignore", jm.NumericalWarning)  # The tables count the failed fits.
    arguments.figures.mkdir(parents=True, exist_ok=True)

    tables = experiments.quick_tables() if quick else experiments.TABLES
    results = dict(runs.run_tables(tables, seed))
    for table in tables:
        print(report.table_text(table, results), end="\n\n", flush=True)
    print(figures.autocorrelations(arguments.figures, seed, 10 if quick else 200), end="\n\n")
    figures.profile(arguments.figures, seed, ["paper"] if quick else ["paper", "whiteness"])
    figures.boxes(arguments.figures, tables[2], results)
    print(f"Figures are in {arguments.figures}. JAX {jax.__version__}.")
    print(f"{time.perf_counter() - began:.0f} s in all, {time.process_time():.0f} s of CPU.")


if __name__ == "__main__":
    main()
