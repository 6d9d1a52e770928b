"""Small linear algebra that XLA can fuse: a loop becomes one kernel only if it calls no library.

A covariance is held as its diagonal, shape (n,), or in full, shape (n, n).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .backend import Array, namespace, rsqrt

# Measured on a CPU: a library product wins above this many multiplications.
FUSED_PRODUCT_SIZE = 512
# Above this many states, LAPACK beats a fused loop.
MOST_FUSED_STATES = 8
_UNROLLED_LENGTH = 4

Covariance = Float[Array, " n"] | Float[Array, "n n"]


def epsilon(array: Any) -> float:
    """The relative rounding error of an array's type."""
    return _epsilon_of(array.dtype)


@functools.cache
def _epsilon_of(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)


def matmul(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    if namespace(a, b) is np:
        return a @ b
    if a.size * b.shape[1] > FUSED_PRODUCT_SIZE and a.shape[1] > 1:
        return jnp.matmul(a, b, precision="highest")
    return a * b if a.shape[1] == 1 else jnp.sum(a[:, :, None] * b[None], axis=1)


def matvec(a: Float[Array, "i k"], x: Float[Array, " k"]) -> Float[Array, " i"]:
    return a @ x if namespace(a, x) is np else matmul(a, x[:, None])[:, 0]


def dot(a: Float[Array, " k"], b: Float[Array, " k"]) -> Float[Array, ""]:
    return a @ b if namespace(a, b) is np else matvec(a[None], b)[0]


def outer(a: Float[Array, " i"], b: Float[Array, " j"]) -> Float[Array, "i j"]:
    return a[:, None] * b[None]


def congruence(a: Float[Array, "i n"], cov: Covariance) -> Float[Array, "i i"]:
    """A C Aᵀ."""
    return matmul(a * cov[None] if cov.ndim == 1 else matmul(a, cov), a.T)


def symmetrize(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Exact on a stored array. Inside a fused loop the two halves may still round differently."""
    return a if a.shape[-1] == 1 else (a + a.mT) / 2


def dense(cov: Covariance) -> Float[Array, "n n"]:
    return cov if cov.ndim == 2 else namespace(cov).where(np.eye(len(cov), dtype=bool), cov[None], 0)


def diagonal(cov: Covariance) -> Float[Array, " n"]:
    if cov.ndim == 1 or namespace(cov) is np:
        return cov if cov.ndim == 1 else cov.diagonal()
    return jnp.sum(jnp.where(np.eye(len(cov), dtype=bool), cov, 0), axis=1)  # Not jnp.diagonal, a gather


def divide(a: Any, b: Any, where: Any) -> Array:
    """a / b where asked, else 0, with finite derivatives."""
    xp = namespace(a, b, where)
    return xp.where(where, a / xp.where(where, b, 1), 0)


def short_scan(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, xs: Any) -> tuple[Any, Any]:
    """`lax.scan`, written out if it is short, so that compile time stays flat if it is long."""
    length, xp = len(jax.tree.leaves(xs)[0]), namespace(*jax.tree.leaves((carry, xs)))
    if length > _UNROLLED_LENGTH and xp is jnp:
        return jax.lax.scan(step, carry, xs)
    outputs = []
    for index in range(length):
        carry, output = step(carry, jax.tree.map(lambda x: x[index], xs))  # noqa: B023
        outputs.append(output)
    return carry, jax.tree.map(lambda *items: namespace(*items).stack(items), *outputs)


def eliminate(
    cov: Float[Array, "n n"], rhs: Float[Array, "n k"]
) -> tuple[Float[Array, " n"], Float[Array, "n k"]]:
    """With cov = L D Lᵀ and L unit lower triangular, the diagonal of D and L⁻¹ rhs.

    A pivot that is only rounding error comes back as zero, so singular matrices need no jitter.
    """
    xp = namespace(cov, rhs)
    size = len(cov)
    floor = 4 * size * epsilon(cov) * xp.abs(diagonal(cov))

    def clear_column(table: Array, column: Any) -> tuple[Array, Array]:
        pivot = table[column, column]
        pivot = xp.where(xp.abs(pivot) < floor[column], 0, pivot)
        multipliers = divide(table[:, column], pivot, (np.arange(size) > column) & (pivot > 0))
        return table - outer(multipliers, table[column]), pivot

    table, pivots = short_scan(clear_column, xp.concatenate([cov, rhs], axis=1), np.arange(size))
    return pivots, table[:, size:]


def root(cov: Covariance) -> Float[Array, "n n"]:
    """The lower triangular B with B Bᵀ = cov, which may be singular. NaN if cov is indefinite."""
    xp = namespace(cov)
    if cov.ndim == 1:
        return dense(safe_sqrt(cov))
    pivots, upper = eliminate(cov, cov)
    # Unpivoted elimination can magnify the rounding in a singular matrix.
    pivots = xp.where(pivots > -(epsilon(cov) ** 0.5) * diagonal(cov), xp.maximum(pivots, 0), pivots)
    return xp.tril(divide(upper.T, safe_sqrt(pivots)[None], pivots[None] != 0))


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose derivative at 0 is 0."""
    xp = namespace(x)
    return xp.where(x == 0, 0, xp.sqrt(xp.where(x == 0, 1, x)))


def _unit_diagonal(a: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    size = diagonal(a)
    scale = rsqrt(namespace(a).where(size > 0, size, 1))
    return a * scale[:, None] * scale[None], scale


def ridge(array: Any) -> float:
    """What `regular_inverse` adds to a unit diagonal: just enough to stand clear of rounding."""
    return epsilon(array) ** 0.75


def regular_inverse(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a semidefinite matrix, whatever its units, kept finite by a relative ridge."""
    unit, scale = _unit_diagonal(a)
    if namespace(a) is np and np.isfinite(unit).all():
        values, vectors = np.linalg.eigh(np.where(np.eye(len(a), dtype=bool), 1, unit))
        return congruence(vectors * scale[:, None], 1 / (np.maximum(values, 0) + ridge(a)))
    xp, eye = namespace(a), np.eye(len(a), dtype=a.dtype)
    pivots, factor = eliminate(xp.where(eye == 1, 1 + ridge(a), unit), eye)
    return congruence(factor.T * scale[:, None], 1 / xp.maximum(pivots, ridge(a)))


def is_covariance(cov: Covariance) -> Bool[Array, ""]:
    """Whether cov is finite, symmetric and positive semidefinite, up to rounding."""
    variances = diagonal(cov)
    valid = jnp.all(jnp.isfinite(cov)) & jnp.all(variances >= 0)
    if cov.ndim == 1:
        return valid
    unit, _ = _unit_diagonal(cov)
    slack = epsilon(cov) ** 0.4
    pivots, _ = eliminate(unit + slack * jnp.eye(len(cov), dtype=cov.dtype), cov[:, :0])
    constants_covary = jnp.any((variances == 0)[:, None] & (cov != 0))
    return valid & jnp.all(jnp.abs(unit - unit.T) < slack) & jnp.all(pivots > 0) & ~constants_covary
