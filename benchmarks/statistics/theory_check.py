"""The exact theory against simulation, and the first-order theory against the exact one.

python -m benchmarks.statistics.theory_check [--series 200000]
"""

import argparse
import itertools
import time

import jax
import numpy as np

from benchmarks.shared.moments import INPUTS, LAGS, MODEL, STEPS, TRUE, remainders, wrong, z_scores
from jaxmisspec import theory


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=200_000)
    series = parser.parse_args().series
    jax.config.update("jax_enable_x64", True)

    scores = z_scores(MODEL, TRUE, wrong(1), INPUTS, series)
    print(f"{scores.size} moments against {series:,} series, in standard errors:")
    print(f"  root mean square {np.sqrt(np.mean(scores**2)):.2f}, largest {np.abs(scores).max():.2f}")
    for residual in ("interpolation", "innovation"):
        right = theory.autocovariance(
            MODEL, TRUE, TRUE, steps=STEPS, lags=LAGS, inputs=INPUTS, residual=residual
        )
        print(
            f"True parameters, largest {residual} autocovariance at lags >= 1: {np.abs(right[1:]).max():.1e}"
        )

    print("Fall of the first-order remainder when the error is halved:")
    for size, half in itertools.pairwise([0.2, 0.1, 0.05, 0.025]):
        before, after = remainders(size), remainders(half)
        print(
            f"  {size} to {half}: " + ", ".join(f"{name} {before[name] / after[name]:.2f}" for name in before)
        )

    for steps in (10_000, 100_000):
        inputs = np.cos(np.arange(steps))
        for _ in range(2):  # The first call compiles.
            start = time.perf_counter()
            jax.block_until_ready(
                theory.moments(MODEL, TRUE, wrong(1), steps=steps, lags=LAGS, inputs=inputs)
            )
        print(f"{steps:,} steps: {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    main()
