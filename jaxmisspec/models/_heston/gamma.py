"""Gamma draws without a loop. `jax.random.gamma` takes seconds to compile, and is serial on a CPU."""

import jax.numpy as jnp
from jaxtyping import Array, Float

# Each proposal is accepted more than 95% of the time, so all fail in under one draw in 10¹³.
_PROPOSALS = 10
NORMALS = 3 * _PROPOSALS + 2


def from_normals(shape: Float[Array, ""], normals: Float[Array, "draws normals"]) -> Float[Array, " draws"]:
    """Gamma(shape, 1) draws by Marsaglia and Tsang's rejection method, each from NORMALS standard normals."""
    z = normals[:, :_PROPOSALS]
    # Half the sum of two squared normals is Exp(1), which is minus the logarithm of a uniform.
    exponentials = 0.5 * (normals[:, _PROPOSALS::2] ** 2 + normals[:, _PROPOSALS + 1 :: 2] ** 2)
    # The method needs a shape of at least one, and Gamma(a) = Gamma(a + 1) U^(1/a).
    d = shape + 2 / 3
    w = z / jnp.sqrt(9 * d)
    growth = w * (3 + w * (3 + w))
    log_ratio = 0.5 * z**2 + d * (3 * jnp.log1p(jnp.where(w > -1, w, 0.0)) - growth)
    accepted = (w > -1) & (-exponentials[:, 1:] < log_ratio)
    first = jnp.arange(_PROPOSALS)[None] == jnp.argmax(accepted, axis=1, keepdims=True)
    return (
        d * (1 + jnp.where(first & accepted, growth, 0.0).sum(axis=1)) * jnp.exp(-exponentials[:, 0] / shape)
    )
