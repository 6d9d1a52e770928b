"""A wrap only renames a state, while a projection moves it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm
from tests.reference import identity

TURN = np.array([[1.0, 1.0], [0.0, 0.9]])


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def wrap_first(x):
    return jnp.array([wrap(x[0]), x[1]])


def test_smoothing_a_heading_across_the_seam():
    options = {"constraint": lambda p, x: wrap(x), "residual": lambda y, h: wrap(y - h)}
    model = jm.StateSpaceModel(identity, identity, 1.0, 1.0, 3.1, 1.0, **options)
    assert jm.smooth(model, {}, [3.1, -3.1]).means[0, 0] == pytest.approx(3.120796, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transition", "start", "iterations"),
    [(lambda p, x, u: TURN @ x, "diffuse", 1), (lambda p, x, u: wrap_first(TURN @ x), 1.0, 2)],
    ids=["diffuse", "iterated, with a transition that wraps"],
)
def test_a_wrapped_heading_equals_the_unwrapped_one(transition, start, iterations):
    y = np.pi + np.sin(np.arange(60) / 3) + 0.3 * np.random.default_rng(0).normal(size=60)
    y[20:24] = np.nan
    plain = jm.StateSpaceModel(lambda p, x, u: TURN @ x, lambda p, x, u: x[0], 0.05, 0.1, [3.0, 0.0], start)
    wrapped = dataclasses.replace(
        plain,
        transition=transition,
        constraint=lambda p, x: wrap_first(x),
        residual=lambda y, h: wrap(y - h),
        method=jm.EKF(iterations),
    )
    ours, expected = jm.smooth(wrapped, {}, wrap(y)), jm.smooth(plain, {}, y)
    assert_allclose(ours.means, wrap_first(expected.means.T).T, atol=1e-9)
    assert_allclose(ours.covs, expected.covs, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraint",
    [lambda x: jnp.array([wrap(x[0]), jnp.maximum(x[1], 0)]), lambda x: x / jnp.linalg.norm(x)],
    ids=["a wrap beside a clip", "a circle"],
)
def test_a_projection_counts_as_a_move(constraint):
    model = jm.StateSpaceModel(
        lambda p, x, u: TURN @ x,
        identity,
        0.1,
        0.1,
        [3.0, 0.0],
        1.0,
        constraint=lambda p, x: constraint(x),
        residual=lambda y, h: wrap_first(y - h),
    )
    y = np.random.default_rng(0).normal([3.0, 0.0], 0.5, (30, 2))
    filtered = jm.filter(model, {}, y)
    expected = np.array(filtered.means)
    for row in reversed(range(len(y) - 1)):
        gain = filtered.covs[row] @ TURN.T @ np.linalg.inv(filtered.predicted_covs[row + 1])
        distance = wrap_first(expected[row + 1] - filtered.predicted_means[row + 1])
        expected[row] = constraint(expected[row] + gain @ distance)
    assert_allclose(jm.smooth(model, {}, y).means, expected, atol=1e-9)
