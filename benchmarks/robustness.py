"""AR(1) when the model is wrong in ways that gamma and alpha cannot mend.

python -m benchmarks.robustness [--replications 2000]
"""

import argparse

import jax
import numpy as np
import scipy.signal

import jaxmisspec as jm
from benchmarks.calibration import GUESS, TRUTH, accuracy, fit_each, rejection_rate


def normal(rng, shape):
    return rng.normal(size=shape)


def student(rng, shape):
    """Student's t with 5 degrees of freedom, scaled to variance 1."""
    return rng.standard_t(5, size=shape) * np.sqrt(3 / 5)


def outliers(rng, shape):
    """One value in 100 has ten times the standard deviation, which doubles the variance."""
    return normal(rng, shape) * np.where(rng.random(shape) < 0.01, 10, 1)


# The transition's noise, the observation's noise, and the observation's variance over the assumed 0.2.
SCENARIOS = {
    "Gaussian": (normal, normal, 1),
    "t(5) in both noises": (student, student, 1),
    "1% outliers of 10 sd": (normal, outliers, 1),
    "observation variance 2x": (normal, normal, 2),
    "observation variance 4x": (normal, normal, 4),
}


def series(scenario, replications, rows=500, seed=0):
    transition_noise, observation_noise, factor = SCENARIOS[scenario]
    rng, warm_up = np.random.default_rng(seed), 200
    shocks = np.sqrt(0.1) * transition_noise(rng, (replications, warm_up + rows))
    states = scipy.signal.lfilter([1], [1, -TRUTH["gamma"]], shocks)[:, warm_up:]
    return TRUTH["alpha"] * states + np.sqrt(0.2 * factor) * observation_noise(rng, states.shape)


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


def names_the_noise(results):
    return float(np.mean(["observation_cov" in str(result) for result in results]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=2000)
    count = parser.parse_args().replications
    jax.config.update("jax_enable_x64", True)
    model, freed = jm.models.ar1(), free_noise_model()
    print(
        "| Data | Coverage of gamma, alpha | With the noise free | `detect` rejects the true values | ",
        end="",
    )
    print(
        "Structure test rejects | `detect` names the noise | `correct` names the noise |\n" + "|---" * 7 + "|"
    )
    for scenario in SCENARIOS:
        batch = series(scenario, count)
        fits, verdicts = (
            fit_each(model, GUESS, batch),
            [jax.device_get(jm.detect(model, TRUTH, y)) for y in batch],
        )
        mended = fit_each(freed, {**GUESS, "noise": 0.2}, batch)
        coverages = [accuracy(results, {**TRUTH, "noise": 0.2})["coverage"] for results in (fits, mended)]
        rates = (
            rejection_rate(verdicts),
            rejection_rate(fits),
            names_the_noise(verdicts),
            names_the_noise(fits),
        )
        cells = [f"{c['gamma']:.0%}, {c['alpha']:.0%}" for c in coverages] + [f"{rate:.0%}" for rate in rates]
        print("| " + " | ".join([scenario, *cells]) + " |", flush=True)


if __name__ == "__main__":
    main()
