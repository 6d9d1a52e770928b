"""Error, coverage, false alarms and power over many simulated series."""

import warnings

import jax
import numpy as np

import jaxmisspec as jm
from benchmarks.shared.values import GUESS, ROOT_TRUTH, TRUTH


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


def names_the_noise(results):
    return float(np.mean(["observation_cov" in str(result) for result in results]))
