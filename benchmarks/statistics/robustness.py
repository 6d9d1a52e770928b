"""AR(1) when the model is wrong in ways that gamma and alpha cannot mend.

python -m benchmarks.statistics.robustness [--replications 2000]
"""

import argparse

import jax
import numpy as np

import jaxmisspec as jm
from benchmarks.shared.ar1 import SCENARIOS, scenario_series
from benchmarks.shared.rates import accuracy, fit_each, names_the_noise, rejection_rate
from benchmarks.shared.systems import words
from benchmarks.shared.values import GUESS, TRUTH

COLUMNS = [
    "Data",
    "Coverage of gamma, alpha",
    "With the noise free",
    "`detect` rejects the true values",
    "It names outliers or tails",
    "It blames something else",
    "Structure test rejects",
    "`correct` names the noise",
]


def says(results, *phrases):
    return np.mean([any(phrase in words(result) for phrase in phrases) for result in results])


def free_noise_model():
    return jm.StateSpaceModel(
        transition=lambda p, x, u: p["gamma"] * x,
        observation=lambda p, x, u: p["alpha"] * x,
        transition_cov=0.1,
        observation_cov=lambda p, x, u: p["noise"],
        initial_mean=0.0,
        initial_cov="stationary",
        bounds={"gamma": (-1, 1), "alpha": (0, None), "noise": (0, None)},
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=2000)
    count = parser.parse_args().replications
    jax.config.update("jax_enable_x64", True)
    model, freed = jm.models.ar1(), free_noise_model()
    print("| " + " | ".join(COLUMNS) + " |\n" + "|---" * len(COLUMNS) + "|")
    for scenario in SCENARIOS:
        batch = scenario_series(scenario, count)
        fits, verdicts = (
            fit_each(model, GUESS, batch),
            [jax.device_get(jm.detect(model, TRUTH, y)) for y in batch],
        )
        mended = fit_each(freed, {**GUESS, "noise": 0.2}, batch)
        coverages = [accuracy(results, {**TRUTH, "noise": 0.2})["coverage"] for results in (fits, mended)]
        rates = (
            rejection_rate(verdicts),
            says(verdicts, "outliers"),
            says(verdicts, "suspect", "_cov", "No single"),
            rejection_rate(fits),
            names_the_noise(fits),
        )
        cells = [f"{c['gamma']:.0%}, {c['alpha']:.0%}" for c in coverages] + [f"{rate:.0%}" for rate in rates]
        print("| " + " | ".join([scenario, *cells]) + " |", flush=True)


if __name__ == "__main__":
    main()
