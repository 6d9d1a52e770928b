"""`detect_innovations` on the logs of a NumPy filter: its size, its power, and its advice.

python -m benchmarks.statistics.logs [--runs 2000] [--fault-runs 200]
"""

import argparse
import collections

import jax
import numpy as np

import jaxmisspec as jm
from benchmarks.shared.filter_logs import cart_logs

# Rows, channels, the share that is missing, whether covs has only variances, and whether inputs are given.
RIGHT = [
    (500, 1, 0.0, False, False),
    (100, 1, 0.0, False, False),
    (500, 1, 0.3, False, True),
    (500, 2, 0.0, False, True),
    (500, 2, 0.3, False, False),
    (500, 2, 0.0, True, False),
]
FAULTS = {
    "Q a tenth": {"q": 0.1},
    "Q ten times": {"q": 10},
    "R a quarter": {"r": 0.25},
    "R four times": {"r": 4},
    "both a half": {"q": 0.5, "r": 0.5},
    "a steady acceleration": {"drift": 0.1},
    "the input's gain doubled": {"push": 2},
    "coloured sensor noise": {"colour": 0.6},
}


def sizes(rng, runs):
    print("Right filters rejected at the 5% level:")
    for rows, channels, missing, is_diagonal, has_inputs in RIGHT:
        innovations, covs, inputs = cart_logs(rng, runs, rows, channels, missing)
        covs = np.diagonal(covs, axis1=2, axis2=3) if is_diagonal else covs
        results = list(map(jm.detect_innovations, innovations, covs, inputs if has_inputs else [None] * runs))
        rate = np.mean([result.misspecified for result in results])
        print(
            f"  {rows} rows, {channels} channel(s), {missing:.0%} missing{', variances only' * is_diagonal}"
            f"{', inputs' * has_inputs}: {rate:.1%} ± {np.sqrt(rate * (1 - rate) / runs):.1%}",
            flush=True,
        )


def advice(rng, runs):
    for channels in (1, 2):
        print(f"Wrong filters, 500 rows of {channels} channel(s): the share rejected, and the advice")
        for name, fault in FAULTS.items():
            results = list(map(jm.detect_innovations, *cart_logs(rng, runs, 500, channels, **fault)))
            counts = collections.Counter(str(result.advice).partition(" by ")[0] for result in results)
            shares = ", ".join(f"{words} {count / runs:.1%}" for words, count in counts.most_common())
            print(
                f"  {name}: {np.mean([result.misspecified for result in results]):.0%}; {shares}", flush=True
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000, help="logs of each right filter")
    parser.add_argument("--fault-runs", type=int, default=200, help="logs of each wrong one")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    sizes(np.random.default_rng(0), arguments.runs)
    advice(np.random.default_rng(1), arguments.fault_runs)


if __name__ == "__main__":
    main()
