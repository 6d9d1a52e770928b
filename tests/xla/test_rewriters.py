"""A rewriter gives what JAX gives, or declines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmisspec as jm
from jaxmisspec._xla import scalars, tracing

MATRIX = np.array([[0.5, 0.4], [-0.1, 0.3]])


def _split_and_plain(function, rows):
    def step(carry, row):
        return carry, function(row)

    assert scalars.can_split(jax.make_jaxpr(function)(rows[0]).jaxpr)
    return scalars.scan(step, 0.0, rows)[1], jax.lax.scan(step, 0.0, rows)[1]


def test_a_broadcast_that_also_transposes():
    def transition(p, x, u):
        return jax.lax.broadcast_in_dim(p["A"], (2, 2, 1), (1, 0))[:, :, 0] @ jnp.tanh(x)

    model = jm.StateSpaceModel(transition, lambda p, x, u: x[0], 1.0, 0.1, np.zeros(2), 1.0)
    y = np.random.default_rng(0).normal(size=(64, 20))

    def loss(rows):
        return jm.loss(model, {"A": MATRIX}, rows, objective="likelihood")

    assert_allclose(jax.vmap(loss)(y), [loss(rows) for rows in y], rtol=1e-12)
    cubes = np.arange(24.0).reshape(1, 2, 3, 4)
    assert_array_equal(
        *_split_and_plain(lambda a: jax.lax.broadcast_in_dim(a, (3, 2, 4, 2), (3, 0, 2)), cubes)
    )


@pytest.mark.parametrize(
    "function",
    [lambda x: 0.0 * x, lambda x: np.eye(2) @ x, lambda x: jnp.zeros(2) @ jnp.array([np.inf, 1]) + x],
)
def test_zero_times_what_is_not_finite_is_nan(function):
    split, plain = _split_and_plain(function, jnp.array([[np.nan, 1.0], [2.0, np.inf], [1.0, 2.0]]))
    assert np.isnan(plain).any()
    assert_array_equal(split, plain)


@pytest.mark.parametrize("function", [lambda a: a * a, jnp.sin, jnp.sum, jnp.transpose, lambda a: a @ a])
def test_a_parameter_that_is_not_known_is_declined(function):
    jaxpr = jax.make_jaxpr(function)(MATRIX).jaxpr
    assert scalars.can_split(jaxpr)
    *earlier, last = jaxpr.eqns
    changed = last.replace(params={**last.params, "rounding": "up"})
    assert not scalars.can_split(jaxpr.replace(eqns=[*earlier, changed]))
    assert last.primitive.name != "dot_general" or not tracing.is_plain_product(changed)


@pytest.mark.parametrize(
    "product",
    [
        lambda a: jnp.matmul(a, a, precision=jax.lax.DotAlgorithmPreset.F32_F32_F32),
        lambda a: a.astype(jnp.bfloat16) @ a.astype(jnp.bfloat16),
        lambda a: (a > 0) @ (a > 0),
    ],
    ids=["algorithm", "half precision", "booleans"],
)
def test_a_product_with_arithmetic_of_its_own_is_left_alone(product):
    assert not scalars.can_split(jax.make_jaxpr(product)(MATRIX).jaxpr)
    tuned = jax.make_jaxpr(lambda a: tracing.call_tuned(product, a))(MATRIX)
    assert "dot_general" in [equation.primitive.name for equation in tuned.eqns]
