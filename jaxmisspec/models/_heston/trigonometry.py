"""A cosine and sine that vectorise. XLA calls libm once an element on a CPU, which dominated pricing."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Taylor terms that reach float64 rounding on [-π/2, π/2].
_TERMS = 11


@jax.custom_jvp
def cos_sin(x: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Both functions, with an absolute error of about one rounding of x."""
    turns = jnp.round(x / math.pi)
    # The clip matters only where x is too large to have a phase, and keeps the result finite there.
    rest = jnp.clip(x - turns * math.pi, -2, 2)
    square = rest * rest
    cos = sin = jnp.zeros_like(x)
    for n in reversed(range(_TERMS)):
        cos = cos * square + (-1) ** n / math.factorial(2 * n)
        sin = sin * square + (-1) ** n / math.factorial(2 * n + 1)
    sign = 1 - 2 * (turns - 2 * jnp.floor(turns / 2))
    return sign * cos, sign * rest * sin


@cos_sin.defjvp
def _cos_sin_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    cos, sin = cos_sin(*primals)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])
