"""Profile intervals, many starts, a free run's intervals, and gradients through a fit.

python -m benchmarks.statistics.fitting [--replications 1000]
"""

import argparse

import jax
import numpy as np

import jaxmisspec as jm
from benchmarks.shared import experiments, nile
from benchmarks.shared.systems import LEVEL_TRUTH, level_series


def profiles(replications):
    model = jm.models.local_level()
    print(jm.profile(model, nile.GUESS, nile.flows()), end="\n\n")
    results = [jm.profile(model, LEVEL_TRUTH, level_series(seed, 100)) for seed in range(replications)]
    kinds = {
        "profile": [(r.lower, r.upper) for r in results],
        "symmetric": [r.fit.interval() for r in results],
    }
    for kind, limits in kinds.items():
        for name, true in LEVEL_TRUTH.items():
            share = np.mean([lower[name] <= true <= upper[name] for lower, upper in limits])
            print(f"Local level, 100 rows: {kind} intervals cover {name} in {share:.1%}")
    print(f"{sum(bool(result.status.failed) for result in results)} profiles failed", flush=True)


def sine(replications):
    for starts in (1, 64):
        fits = [
            jm.correct(
                experiments.SINE, {"rate": 0.3}, experiments.sine(seed), experiments.TIMES, starts=starts
            )
            for seed in range(replications)
        ]
        share = np.mean([abs(fit.params["rate"] - 1.1) < 0.01 for fit in fits])
        print(
            f"{starts} start(s) find the sine's frequency in {share:.0%} of {replications} runs", flush=True
        )


def free_runs(replications):
    truth = experiments.LAG_TRUTH
    for rows in (100, 300, 1000):
        series = (experiments.lag_series(seed, rows) for seed in range(replications))
        fits = [jm.correct(experiments.LAG, truth, *pair, objective="simulation") for pair in series]
        shares = (
            f"{name} {np.mean([abs(f.params[name] - truth[name]) < 1.96 * f.stderr[name] for f in fits]):.1%}"
            for name in ("keep", "gain", "offset")
        )
        print(
            f"A free run of {rows} rows, with a memory of 10: intervals cover", ", ".join(shares), flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--replications", type=int, default=1000)
    replications = parser.parse_args().replications
    jax.config.update("jax_enable_x64", True)
    profiles(replications)
    sine(max(replications // 10, 1))
    free_runs(replications)
    for objective in ("whiteness", "likelihood", "simulation"):
        gaps = experiments.gaps_to_finite_differences(objective)
        print(
            "Gradient by {}: {:.1e} from finite differences in y, {:.1e} in the inputs".format(
                objective, *gaps
            )
        )


if __name__ == "__main__":
    main()
