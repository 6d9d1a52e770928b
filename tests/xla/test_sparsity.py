"""A Jacobian's pattern is exact where the operations are known, and never too small."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmisspec._xla import sparsity

N = 6
EYE = np.eye(N, dtype=bool)


@jax.custom_jvp
def _with_own_slope(x):
    return x


_with_own_slope.defjvps(lambda way, *_: jnp.roll(way, 1))

EXACT = {
    "ring": (lambda x, u: x + jnp.tanh(jnp.roll(x, 1)), EYE | np.roll(EYE, 1, 0)),
    "season": (lambda x, u: jnp.concatenate([-x.sum(keepdims=True), x[:-1]]), [[1] * N, *EYE[:-1]]),
    "zero at the given state": (lambda x, u: x * jnp.roll(x, 2), EYE | np.roll(EYE, 2, 0)),
    "zero at the given input": (lambda x, u: jnp.where(u > 0, jnp.roll(x, 1), x), EYE | np.roll(EYE, 1, 0)),
    "grid": (lambda x, u: x.reshape(2, 3).T.sum(axis=1), EYE[:3] | EYE[3:]),
    "entries": (lambda x, u: jnp.stack([x[4], x[0] * x[1]]), [EYE[4], EYE[0] | EYE[1]]),
    "a derivative of its own": (lambda x, u: _with_own_slope(x), np.roll(EYE, 1, 0)),
    "constant": (lambda x, u: jnp.ones(2), np.zeros((2, N))),
}
UNKNOWN = {
    "index from the input": lambda x, u: x[u][None],
    "sort": lambda x, u: jnp.sort(x),
    "product": lambda x, u: np.eye(N) @ x,
    "branch": lambda x, u: jax.lax.cond(u > 0, jnp.flip, jnp.sin, x),
    "loop": lambda x, u: jax.lax.fori_loop(0, N, lambda _, x: x + jnp.roll(x, 1), x),
}


@pytest.mark.parametrize("name", EXACT)
def test_known_operations_give_the_exact_pattern(name):
    function, expected = EXACT[name]
    assert np.array_equal(sparsity.pattern(function, np.zeros(N), np.int32(0)), np.array(expected, bool))


@pytest.mark.parametrize("name", UNKNOWN)
def test_an_unknown_operation_counts_as_dense(name):
    assert sparsity.pattern(UNKNOWN[name], np.zeros(N), np.int32(0)).all()
