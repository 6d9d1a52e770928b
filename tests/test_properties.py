"""What must not change a result. Shapes are fixed, so that each property compiles once."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmisspec as jm
from benchmarks.shared.linear import linear_case
from benchmarks.shared.values import GUESS
from tests.reference import ar1_series, identity

seeded = settings(max_examples=15, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 10_000)
units = st.lists(st.integers(-9, 9), min_size=3, max_size=3).map(lambda powers: 10.0 ** np.array(powers))


@pytest.mark.slow
@seeded
@given(seeds, units, units)
def test_units_change_nothing(seed, of_states, of_channels):
    model, params, y = linear_case(3, 3, seed=seed)
    square = np.outer(of_states, of_states)
    rescaled = dataclasses.replace(
        model,
        transition_cov=model.transition_cov * square,
        observation_cov=model.observation_cov * np.outer(of_channels, of_channels),
        initial_mean=model.initial_mean * of_states,
        initial_cov=model.initial_cov * square,
    )
    converted = {
        "A": params["A"] * of_states[:, None] / of_states,
        "H": params["H"] * of_channels[:, None] / of_states,
    }
    other, plain = (rescaled, converted, y * of_channels), (model, params, y)
    for function in (jm.filter, jm.smooth):
        assert_allclose(np.asarray(function(*other).means) / of_states, function(*plain).means, atol=1e-9)
    assert_allclose(jm.loss(*other), jm.loss(*plain), rtol=1e-9)


@seeded
@given(seeds, st.permutations(range(3)))
def test_channel_order_changes_neither_states_nor_likelihood(seed, order):
    model, params, y = linear_case(3, 3, seed=seed)
    shuffled = dataclasses.replace(model, observation_cov=model.observation_cov[np.ix_(order, order)])
    other, plain = (
        jm.filter(shuffled, {**params, "H": params["H"][order]}, y[:, order]),
        jm.filter(model, params, y),
    )
    assert_allclose(other.means, plain.means, atol=1e-10)
    assert_allclose(other.covs, plain.covs, atol=1e-10)
    assert_allclose(other.log_likelihood, plain.log_likelihood, rtol=1e-12)


@pytest.mark.slow
@seeded
@given(seeds, st.integers(0, 460))
def test_padding_with_missing_rows_changes_nothing(seed, before):
    model, y = jm.models.ar1(), ar1_series(seed)[:40]
    padded = np.pad(y, (before, 460 - before), constant_values=np.nan)
    for objective in ("whiteness", "likelihood", "paper"):
        assert_allclose(
            *(jm.loss(model, GUESS, rows, objective=objective) for rows in (padded, y)), rtol=1e-9
        )
    assert_allclose(jm.detect(model, GUESS, padded).p_value, jm.detect(model, GUESS, y).p_value, rtol=1e-8)
    long, short = (jm.correct(model, GUESS, rows, objective="likelihood") for rows in (padded, y))
    assert_allclose(long.to_frame(), short.to_frame(), atol=1e-4)


def _everything(model, params, y):
    return (
        jm.filter(model, params, y).innovation_covs,
        jm.smooth(model, params, y).means,
        jm.forecast(model, params, y, steps=3).observation_covs,
        jm.loss(model, params, y),
        jm.detect(model, params, y).scores,
    )


_batched = jax.jit(jax.vmap(_everything, in_axes=(None, None, 0)))


@pytest.mark.slow
@seeded
@given(seeds, st.booleans())
def test_jit_and_vmap_change_nothing(seed, has_gap):
    model, batch = jm.models.ar1(), np.stack([ar1_series(seed), ar1_series(seed + 1)])
    batch[1, seed % 500] = np.nan if has_gap else 0
    together = _batched(model, GUESS, batch)
    for index, y in enumerate(batch):
        for ours, alone in zip(together, _everything(model, GUESS, y), strict=True):
            assert_allclose(ours[index], alone, atol=1e-9)


def _wrap(x):
    return (x + 1) % 2 - 1


# Each is a constraint, and how far states are from it.
CONSTRAINTS = {
    "box": (lambda p, x: jnp.clip(x, 0, 1), lambda x: np.maximum(-x, x - 1)),
    "wrap": (lambda p, x: _wrap(x), lambda x: np.abs(x) - 1),
    "sum": (lambda p, x: x + (1 - x.sum()) / 2, lambda x: np.abs(x.sum(axis=1) - 1)),
    "circle": (lambda p, x: x / jnp.linalg.norm(x), lambda x: np.abs(np.sum(x**2, axis=1) - 1)),
}
METHODS = {"EKF": jm.EKF(), "iterated": jm.EKF(2), "robust": jm.EKF(outliers=0.05), "UKF": jm.UKF()}
CONSTRAINED = {
    name: jm.StateSpaceModel(
        lambda p, x, u: p["A"] @ x + p["drift"],
        identity,
        lambda p, x, u: p["q"],
        0.04,
        lambda p: p["start"],
        0.02,
        constraint=constraint,
        residual=(lambda y, h: _wrap(y - h)) if name == "wrap" else None,
    )
    for name, (constraint, _) in CONSTRAINTS.items()
}


@pytest.mark.slow_except("box-EKF")
@pytest.mark.parametrize(
    ("name", "method"),
    [("box", method) for method in METHODS]
    + [("wrap", "EKF"), ("wrap", "UKF"), ("sum", "robust"), ("sum", "UKF"), ("circle", "iterated")],
)
@seeded
@given(seed=seeds)
def test_a_constraint_holds_everywhere_and_empty_rows_change_nothing(name, method, seed):
    random, model, options = np.random.default_rng(seed), CONSTRAINED[name], {"method": METHODS[method]}
    params = {
        "A": np.eye(2) + 0.2 * random.normal(size=(2, 2)),
        "drift": 0.4 * random.normal(size=2),
        "q": random.uniform(0.001, 0.03, 2),
        "start": random.normal(size=2),
    }
    run = jm.simulate(model, params, 20, key=jax.random.key(seed))
    y = np.where(random.uniform(size=(20, 2)) < 0.3, np.nan, run.observations)
    y[5:8] = y[17:] = np.nan
    # 17 rows are padded to 20, so both lengths share their compiled code.
    filtered, smoothed = jm.filter(model, params, y, **options), jm.smooth(model, params, y, **options)
    ahead, past = (
        jm.forecast(model, params, y[:17], steps=3, **options),
        jm.smooth(model, params, y[:17], **options),
    )
    predictions = jm.validate(model, params, y, horizon=3, **options).predictions

    means = [run.states, filtered.means, filtered.predicted_means, smoothed.means, ahead.means]
    assert CONSTRAINTS[name][1](np.concatenate([*means, ahead.observation_means, predictions])).max() < 1e-9
    assert_allclose(smoothed.means[:17], past.means, atol=1e-10)
    assert_allclose(smoothed.covs[:17], past.covs, atol=1e-10)
    assert_allclose(ahead.means, filtered.means[17:], atol=1e-10)
    assert_allclose(ahead.covs, filtered.covs[17:], atol=1e-10)
    assert_allclose(predictions[-1], ahead.observation_means[-1], atol=1e-10)
    assert np.linalg.eigvalsh(smoothed.covs).min() > -1e-12
    if name == "sum":
        assert_allclose(np.concatenate([filtered.covs, smoothed.covs, ahead.covs]).sum(axis=2), 0, atol=1e-12)
