"""Under `vmap` the filter takes other paths. Each must agree with the plain call, series by series."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm
from benchmarks.shared import problems
from jaxmisspec._xla import scalars

WIDE = 64


def _tangled(p, x, u):
    first, second = jnp.split(jnp.tanh(x @ p["A"].T), 2)
    return jnp.concatenate([0.5 * jnp.cos(first) + u, jnp.where(x[0] > 0, second, -second) ** 2 / 2])


def _rolled(p, x, u):
    return jnp.cumsum(p["A"] @ x) / 4 + u


def _model(transition, initial_cov=1.0):
    noise = [[0.2, 0.05], [0.05, 0.1]]
    return jm.StateSpaceModel(transition, lambda p, x, u: p["H"] @ x, 0.1, noise, np.zeros(2), initial_cov)


def _series(rows, channels, missing):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(WIDE, rows, channels))
    return np.where(rng.random(y.shape) < missing, np.nan, y)


@pytest.mark.slow_except("split")
@pytest.mark.parametrize(
    ("model", "is_split"),
    [
        (_model(_tangled), True),
        (_model(_rolled), False),
        (_model(lambda p, x, u: p["A"] @ x + u, "diffuse"), None),
    ],
    ids=["split", "unsplittable", "linear and diffuse"],
)
def test_a_wide_batch_gives_each_series_its_own_result(model, is_split, monkeypatch):
    calls, scan = [], scalars.scan
    monkeypatch.setattr(scalars, "scan", lambda *arguments: calls.append(1) or scan(*arguments))
    params, inputs = problems.linear(2, 2).params, np.linspace(-1, 1, 20)
    each = jax.jit(jax.vmap(lambda y: jm.filter(model, params, y, inputs)))
    for missing in (0, 0.2):
        y = _series(20, 2, missing)
        y[5, 7, 0] = np.inf
        batch = each(y)
        assert np.array_equal(np.flatnonzero(batch.status.failed), [5])
        for index in (0, WIDE - 1):
            alone = jm.filter(model, params, y[index], inputs)
            for name in ("means", "covs", "standardized", "interpolations", "log_likelihood"):
                assert_allclose(getattr(batch, name)[index], getattr(alone, name), rtol=1e-9, atol=1e-12)
    assert is_split in (None, bool(calls))


@pytest.mark.slow
def test_a_batch_of_parameters_and_its_gradient():
    case = problems.pendulum()
    model, y, gravities = case.model(), case.data(30), np.linspace(5, 12, WIDE)

    def loss(gravity):
        return jm.loss(model, {**case.params, "gravity": gravity}, y, objective="likelihood")

    assert_allclose(jax.vmap(loss)(gravities)[:: WIDE - 1], [loss(5.0), loss(12.0)], rtol=1e-12)
    slopes = jax.grad(lambda values: jax.vmap(loss)(values).sum())(gravities)
    assert_allclose(slopes[0], (loss(5.00001) - loss(4.99999)) / 2e-5, rtol=1e-6)


@pytest.mark.slow
def test_gradient_through_two_levels_of_vmap():
    model, y = jm.models.ar1(), _series(WIDE, 1, 0)

    def loss(gamma, rows):
        return jm.loss(model, {"gamma": gamma, "alpha": 2.0}, rows, objective="likelihood")

    table = jax.vmap(jax.vmap(loss, (None, 0)), (0, None))
    slopes = jax.grad(lambda gammas: table(gammas, y)[:, 7].sum())(np.array([0.3, 0.6]))
    assert_allclose(slopes[1], (loss(0.60001, y[7]) - loss(0.59999, y[7])) / 2e-5, rtol=1e-6)


@pytest.mark.slow
def test_gradient_of_a_batch_of_a_model_that_branches():
    model = _model(lambda p, x, u: jax.lax.cond(x[0] > 0, lambda: p["A"] @ x, lambda: -x / 2))
    params, y = problems.linear(2, 2).params, _series(10, 2, 0)[:3]

    def loss(scale, rows):
        return jm.loss(model, {**params, "A": scale * params["A"]}, rows, objective="likelihood")

    slope = jax.grad(lambda scale: jax.vmap(loss, (None, 0))(scale, y)[1])(1.0)
    assert_allclose(slope, (loss(1.00001, y[1]) - loss(0.99999, y[1])) / 2e-5, rtol=1e-6)


@pytest.mark.slow
def test_a_batch_of_a_large_linear_model():
    case = problems.linear(10, 4)
    model = case.model()
    each = jax.vmap(lambda y: jm.loss(model, case.params, y, objective="likelihood"))
    for missing in (0, 0.1):
        y = _series(130, 4, missing)[:3]
        assert_allclose(each(y), [jm.loss(model, case.params, rows, objective="likelihood") for rows in y])
