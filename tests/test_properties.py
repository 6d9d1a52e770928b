"""What must not change a result. Shapes are fixed, so that each property compiles once."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmisspec as jm
from benchmarks.shared.linear import linear_case
from benchmarks.shared.values import GUESS
from tests.reference import ar1_series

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
