"""The moments of the true state and the filter's error, which together are one linear Gaussian system."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._base import checks, linalg
from .._base.status import Status, StatusCode, first_of, status_of_rows
from ._expansion import Expansion, is_linear
from ._mismatch import Mismatch

# A random vector is held as a matrix that acts on (1, x − path, e, the row's noises), with x and e of the
# row before. Sums and products with matrices then read as they do in the paper.
Affine = Float[Array, "size terms"]


class Terms(NamedTuple):
    """The random vectors that one row starts from."""

    one: Float[Array, "1 terms"]
    state: Affine  # About the path
    error: Affine
    transition_noise: Affine
    observation_noise: Affine

    def constant(self, vector: Float[Array, " size"]) -> Affine:
        return vector[:, None] * self.one


class LinearRow(NamedTuple):
    """What one row makes of them."""

    state: Affine
    error: Affine
    residuals: Affine
    noise_covs: tuple[Array, Array]


class Moments(NamedTuple):
    error_means: Float[Array, "rows states"]
    error_covs: Float[Array, "rows states states"]
    residual_means: Float[Array, "rows residuals"]
    autocovariances: Float[Array, "lags+1 residuals residuals"]
    is_linear: Bool[Array, ""]
    status: Status


def propagate(
    setting: Mismatch, expansion: Expansion, law: Callable[[Terms, Any], LinearRow], rows: PyTree
) -> Moments:
    """The moments at every row, and the residuals' autocovariances at the last."""
    (n, m), dtype = expansion.gains.shape[1:], expansion.gains.dtype
    terms = Terms(*jnp.split(jnp.eye(1 + 3 * n + m, dtype=dtype), [1, 1 + n, 1 + 2 * n, 1 + 3 * n]))
    of_pair = slice(1, 1 + 2 * n)

    def joint_cov(cov: Array, row: LinearRow) -> Array:
        return jax.scipy.linalg.block_diag(jnp.zeros((1, 1), dtype), cov, *row.noise_covs)

    def advance(carry: tuple[Any, ...], data: Any) -> tuple[tuple[Any, ...], tuple[Array, Array, Array]]:
        # links[h] is the covariance of the pair with the residuals of h rows before it.
        mean, cov, links, _ = carry
        row = law(terms, data)
        pair = jnp.concatenate([row.state, row.error])
        spread = linalg.matmul(pair, joint_cov(cov, row))
        means = (z[:, 0] + linalg.matvec(z[:, of_pair], mean) for z in (pair, row.residuals))
        new_mean, residual_mean = means
        new_cov = linalg.symmetrize(linalg.matmul(spread, pair.T))
        new_links = jnp.concatenate([linalg.matmul(spread, row.residuals.T)[None], pair[:, of_pair] @ links])
        return (new_mean, new_cov, new_links[:-1], (cov, links)), (new_mean, new_cov, residual_mean)

    last = law(terms, jax.tree.map(lambda column: column[-1], rows))
    width = len(last.residuals)
    size = 2 * (setting.lags + 1) * width * (width + 4 * n)
    checks.fits_in_memory(f"The autocovariances at {setting.lags:,} lags", size, dtype, "Use fewer lags.")
    mean = jnp.pad(expansion.initial_error, (n, 0))
    cov, links = jnp.tile(expansion.initial_cov, (2, 2)), jnp.zeros((setting.lags, 2 * n, width), dtype)
    first: tuple[Any, ...] = (mean, cov, links, (cov, links))
    final, paths = jax.lax.scan(advance, first, rows)
    (cov, links), (means, covs, residual_means) = final[-1], paths
    variance = linalg.symmetrize(linalg.congruence(last.residuals, joint_cov(cov, last)))
    autocovariances = jnp.concatenate([variance[None], last.residuals[:, of_pair] @ links])

    sds = jnp.sqrt(jnp.abs(jnp.diagonal(covs, axis1=1, axis2=2))) + jnp.abs(means)
    is_finite = jnp.isfinite(sds.sum(axis=1) + residual_means.sum(axis=1))
    is_finite &= (jnp.arange(len(sds)) < len(sds) - 1) | jnp.isfinite(autocovariances).all()
    return Moments(
        means[:, n:],
        covs[:, n:, n:],
        residual_means,
        autocovariances,
        is_linear(setting, expansion, jax.lax.stop_gradient(sds[:, :n] + sds[:, n:])),
        first_of(expansion.status, status_of_rows(~is_finite, StatusCode.NOT_FINITE)),
    )
