"""Error, coverage, false alarms and power on simulated data, through plain calls with default options.

python -m benchmarks.calibration [--replications 4000]
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxmisspec as jm

TRUTH, GUESS = {"gamma": 0.9, "alpha": 3.0}, {"gamma": 0.8, "alpha": 2.8}
ROOT_TRUTH = {"alpha": 5.0, "gamma": 0.008}

NINE_CHANNELS = jm.StateSpaceModel(
    transition=lambda p, x, u: p["gamma"] * x,
    observation=lambda p, x, u: p["alpha"] * jnp.linspace(0.2, 1.0, 9) * x,
    transition_cov=0.1,
    observation_cov=0.2,
    initial_mean=0.0,
    initial_cov="stationary",
    bounds={"gamma": (-1, 1), "alpha": (0, None)},
)


def series(model, params, replications, rows=500, missing=0.0, seed=0):
    keys = jax.random.split(jax.random.key(seed), replications)
    y = np.array(jax.vmap(lambda key: jm.simulate(model, params, rows, key=key).observations)(keys))
    y[np.random.default_rng(seed).random(y.shape) < missing] = np.nan
    return y


def fit_each(model, params, batch, **options):
    """Every fit is kept, failed or not; `accuracy` counts the failures."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.NumericalWarning)
        return [jax.device_get(jm.correct(model, params, y, **options)) for y in batch]


def accuracy(fits, truth):
    errors = {name: np.array([fit.params[name] - truth[name] for fit in fits]) for name in fits[0].names}
    stderr = {name: np.array([fit.stderr[name] for fit in fits]) for name in errors}
    return {
        "mse": {name: float(np.mean(error**2)) for name, error in errors.items()},
        "coverage": {
            name: float(np.mean(np.abs(error) < 1.96 * stderr[name])) for name, error in errors.items()
        },
        "failed": sum(not fit.converged for fit in fits),
    }


def rejection_rate(results):
    return float(np.mean([result.p_value < 0.05 for result in results]))


def false_alarms(model, replications, rows, missing):
    """How often `detect` and the structure test reject a right model at the 5% level."""
    batch = series(model, TRUTH, replications, rows, missing)
    return rejection_rate(jm.detect(model, TRUTH, y) for y in batch), rejection_rate(
        fit_each(model, GUESS, batch)
    )


def blame_rate(batch, name, factor):
    wrong = {**TRUTH, name: TRUTH[name] * factor}
    return float(np.mean([jm.detect(jm.models.ar1(), wrong, y).suspects[0] == name for y in batch]))


def far_starts(batch, seed=0):
    """The share of far starts that reach the near start's fit, and how many others pass for sound."""
    rng, model = np.random.default_rng(seed), jm.models.ar1()
    same = misleading = 0
    for y, near in zip(batch, fit_each(model, GUESS, batch), strict=True):
        (far,) = fit_each(model, {"gamma": rng.uniform(-0.9, 0.99), "alpha": rng.uniform(0.3, 15)}, [y])
        agrees = all(abs(far.params[name] - near.params[name]) < 0.01 * near.stderr[name] for name in TRUTH)
        same += bool(agrees and far.converged)
        misleading += bool(not agrees and far.status.ok and far.p_value > 0.05)
    return same / len(batch), misleading


def square_root(replications):
    """The accuracy of alpha alone, and how often gamma is named as unidentified when both are free."""
    model = jm.models.square_root()
    batch = series(model, ROOT_TRUTH, replications)
    alone = accuracy(fit_each(model, {**ROOT_TRUTH, "alpha": 5.1}, batch, free="alpha"), ROOT_TRUTH)
    both = fit_each(model, {"alpha": 5.1, "gamma": 0.007}, batch)
    return alone, float(np.mean(["gamma" in fit.unidentified for fit in both]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=4000)
    count = parser.parse_args().replications
    jax.config.update("jax_enable_x64", True)
    ar1 = jm.models.ar1()
    batch = series(ar1, TRUTH, count)
    print(f"{count} replications; a rate near 5% has standard error {(0.05 * 0.95 / count) ** 0.5:.2%}")
    for objective in ("whiteness", "likelihood"):
        print(f"AR(1) by {objective}:", accuracy(fit_each(ar1, GUESS, batch, objective=objective), TRUTH))
    short = series(NINE_CHANNELS, TRUTH, count, rows=100)
    for objective in ("whiteness", "likelihood"):
        fits = fit_each(NINE_CHANNELS, GUESS, short, objective=objective)
        bounded = np.mean([bool(fit.at_bound) for fit in fits])
        print(f"9 channels, N = 100, by {objective}: {accuracy(fits, TRUTH)}, {bounded:.0%} at a bound")
    for name, model, rows in (("AR(1)", ar1, 500), ("9 channels", NINE_CHANNELS, 100)):
        for missing in (0.0, 0.3):
            rates = false_alarms(model, count, rows, missing)
            print(
                f"{name}, N = {rows}, {missing:.0%} missing: detect {rates[0]:.1%}, structure {rates[1]:.1%}"
            )
    print(f"detect rejects (0.8, 2.8): {rejection_rate(jm.detect(ar1, GUESS, y) for y in batch):.1%}")
    for factor in (0.9, 1.1):
        print(f"alpha comes first at {factor} times its value: {blame_rate(batch, 'alpha', factor):.1%}")
    print("Far starts: {:.2%} reach the same fit, and {} others pass for sound".format(*far_starts(batch)))
    print("Square root: alpha alone {}; gamma named as unidentified {:.1%}".format(*square_root(count)))


if __name__ == "__main__":
    main()
