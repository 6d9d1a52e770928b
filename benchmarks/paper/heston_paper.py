"""The paper's Heston experiments: detection of four biased settings, and correction of all four parameters.

python -m benchmarks.paper.heston_paper
"""

import argparse

import jax
import numpy as np
import pandas as pd

import jaxmisspec as jm
from benchmarks.shared.values import HESTON_BIASED, HESTON_GUESS, HESTON_TRUTH

STEPS, LAGS = 100, 8


def series(model, runs):
    for run in range(runs):
        simulation = jm.simulate(model, HESTON_TRUTH, STEPS, key=jax.random.key(run))
        yield simulation.observations, simulation.inputs


def detection(model, data):
    rows = {}
    for name in (None, *HESTON_BIASED):
        given = HESTON_TRUTH if name is None else HESTON_TRUTH | {name: HESTON_BIASED[name]}
        results = [jm.detect(model, given, *run) for run in data]
        rows[f"{name} = {given[name]}" if name else "true parameters"] = {
            "rejected": np.mean([bool(result.misspecified) for result in results]),
            "right suspect first": np.mean([r.suspects[0] == name for r in results]) if name else np.nan,
        }
    print(pd.DataFrame(rows).T.to_string(float_format="{:.1%}".format, na_rep=""))


def correction(model, data, objective):
    fits = [jm.correct(model, HESTON_GUESS, *run, objective=objective, lags=LAGS) for run in data]
    errors = pd.DataFrame([fit.params for fit in fits], dtype=float)[list(HESTON_TRUTH)] - pd.Series(
        HESTON_TRUTH
    )
    stderr = pd.DataFrame([fit.stderr for fit in fits], dtype=float)[list(HESTON_TRUTH)]
    table = {
        "bias": errors.mean(),
        "MSE": (errors**2).mean(),
        "its standard error": (errors**2).sem(),
        "95% coverage": (errors.abs() < 1.96 * stderr).mean(),
    }
    converged = sum(bool(fit.converged) for fit in fits)
    rejected = np.mean([fit.p_value < 0.05 for fit in fits])
    print(f"\n{objective}: {converged} of {len(fits)} converged, structure rejected in {rejected:.1%}")
    print(pd.DataFrame(table).T.to_string(float_format="{:.3g}".format))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=500)
    runs = parser.parse_args().runs
    jax.config.update("jax_enable_x64", True)
    model = jm.models.heston()
    data = list(series(model, runs))
    print(f"{runs} runs of {STEPS} days")
    detection(model, data)
    for objective in ("whiteness", "likelihood"):
        correction(model, data, objective)


if __name__ == "__main__":
    main()
