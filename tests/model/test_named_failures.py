"""A time step that is negative or too long, and a state that only a variance shows, are named."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from numpy.testing import assert_allclose

import jaxmisspec as jm
from tests.reference import first_state, identity

Code, KEY = jm.StatusCode, jax.random.key(0)
CALLS = {
    "filter": jm.filter,
    "smooth": jm.smooth,
    "validate": jm.validate,
    "detect": jm.detect,
    "simulate": lambda model, p, y, u: jm.simulate(model, p, len(y), key=KEY, inputs=u),
    "forecast": lambda model, p, y, u: jm.forecast(
        model, p, y[:2], u[:2], steps=len(y) - 2, future_inputs=u[2:]
    ),
}
Y = np.random.default_rng(0).normal(size=12)


def decay(p, x, u):
    return -p["rate"] * x


def gap(u):
    return u


DECAY = jm.StateSpaceModel(jm.discretize(decay, gap), identity, 0.1, 1.0, 1.0, 1.0)


def steps_with(odd, row=3):
    return np.where(np.arange(len(Y)) == row, odd, 1.0)


@pytest.mark.slow_except("filter")
@pytest.mark.parametrize("name", CALLS)
def test_a_negative_or_long_step_is_named_with_its_row(name):
    assert CALLS[name](DECAY, {"rate": 1.0}, Y, steps_with(0.0)).status.ok
    with pytest.warns(jm.NumericalWarning, match=r"time step of -0\.5 in row 3 is negative"):
        status = CALLS[name](DECAY, {"rate": 1.0}, Y, steps_with(-0.5)).status
    assert jax.tree.leaves(status) == [Code.NEGATIVE_STEP, 3]
    with pytest.warns(jm.NumericalWarning, match="time step of 9 in row 10 is too long.*substeps"):
        status = CALLS[name](DECAY, {"rate": 1.0}, Y, steps_with(9.0, 10)).status
    assert jax.tree.leaves(status) == [Code.STEP_TOO_LONG, 10] and not status.failed


@pytest.mark.slow
def test_a_negative_step_of_the_noise_alone_in_the_first_row_and_under_a_transform():
    model = jm.StateSpaceModel(identity, identity, jm.discretize_noise(decay, 0.1, gap), 1.0, 0.0, 1.0)
    with pytest.warns(jm.NumericalWarning, match="time step of -2 in row 0 is negative"):
        jm.filter(model, {"rate": 1.0}, Y, steps_with(-2.0, 0))
    batch = np.stack([steps_with(odd) for odd in (1.0, -0.5, 9.0)])
    codes = jax.vmap(lambda u: jm.filter(DECAY, {"rate": 1.0}, Y, u).status.code)(batch)
    assert codes.tolist() == [Code.OK, Code.NEGATIVE_STEP, Code.STEP_TOO_LONG]
    assert jax.jit(lambda u: jm.loss(DECAY, {"rate": 1.0}, Y, u, objective="likelihood"))(batch[1]) == np.inf


def robertson(p, x, u):
    slow, back, fast = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return jnp.array([back - slow, slow - back - fast, fast])


def kinetics(transition):
    model = jm.StateSpaceModel(transition, first_state, 0.0, 1.0, [1.0, 0.0, 0.0], 0.0)
    return jm.filter(model, {}, np.full(3, np.nan), {"dt": np.full(3, 2.0)})


def radau():
    rate = jax.jit(lambda t, x: robertson({}, x, None))
    return scipy.integrate.solve_ivp(rate, (0, 6), [1.0, 0, 0], "Radau", [2, 4, 6], rtol=1e-9, atol=1e-12).y.T


@pytest.mark.slow
def test_robertsons_kinetics_are_right_or_the_step_is_named():
    with pytest.warns(jm.NumericalWarning, match="time step of 2 in row 0 is too long"):
        assert kinetics(jm.discretize(robertson, 2.0, stiff=True)).status.code == Code.STEP_TOO_LONG
    for substeps in (1, 10):
        with pytest.warns(jm.NumericalWarning, match="diverged.*time step of 2 is too long"):
            assert kinetics(jm.discretize(robertson, 2.0, substeps=substeps)).status.code == Code.DIVERGED
    assert_allclose(
        kinetics(jm.discretize(robertson, 2.0, stiff=True, substeps=128)).means, radau(), rtol=1e-3
    )


@pytest.mark.slow
def test_the_manuals_stiff_solver_follows_robertsons_kinetics():
    page = (Path(__file__).parents[2] / "docs/model.md").read_text("utf-8")
    namespace = {"swing": robertson}
    exec(re.search(r"^import diffrax\n.*?(?=^with_diffrax)", page, re.MULTILINE | re.DOTALL)[0], namespace)
    assert_allclose(kinetics(namespace["solved"]).means, radau(), rtol=1e-4)


@pytest.mark.slow
def test_an_unstable_fixed_step_is_named_while_the_numbers_are_finite():
    model = jm.StateSpaceModel(jm.discretize(decay, 1.0), identity, 0.1, 1.0, 1.0, 1.0)
    for name in ("filter", "simulate"):
        with pytest.warns(jm.NumericalWarning, match="time step of 1 in row .* is too long"):
            CALLS[name](model, {"rate": 4.0}, Y, None)
        # This one does grow, and is integrated well.
        assert CALLS[name](model, {"rate": -1.0}, Y, None).status.ok


@pytest.mark.slow
def test_another_failure_is_not_blamed_on_the_step():
    model = jm.StateSpaceModel(
        jm.discretize(lambda p, x, u: -jnp.sqrt(x), 0.1), identity, 1.0, 0.01, 4.0, 1.0
    )
    with pytest.warns(jm.NumericalWarning):
        assert jm.filter(model, {}, [4.0, -3.0, 1.0]).status.code == Code.NOT_FINITE


def test_a_state_that_only_a_variance_shows_is_pointed_out():
    model = jm.StateSpaceModel(identity, lambda p, x, u: p * x, 0.1, lambda p, x, u: jnp.exp(x), 0.0, 1.0)
    with pytest.warns(jm.NumericalWarning, match="cannot learn a state from a variance"):
        status = jm.filter(model, 0.0, Y).status
    assert status.code == Code.UNSEEN_STATE and not status.failed
    assert jm.filter(model, 1.0, Y).status.ok


@pytest.mark.slow
@pytest.mark.parametrize("method", [jm.EKF(), jm.UKF()])
def test_a_volatility_beside_a_level_is_named_unless_it_is_known(method):
    def noise(p, x, u):
        return jnp.array([jnp.exp(x[1]), p])

    options = {"state_names": ["level", "volatility"], "method": method}
    model = jm.StateSpaceModel(identity, first_state, noise, 1.0, [0.0, 0.0], [1.0, 0.0], **options)
    with pytest.warns(jm.NumericalWarning, match="The state 'volatility'"):
        jm.smooth(model, 0.1, Y)
    assert jm.smooth(model, 0.0, Y).status.ok
