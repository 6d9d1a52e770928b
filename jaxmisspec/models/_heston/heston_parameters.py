"""The four Heston parameters: their names, their ranges and how they are read."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._data import arrays

BOUNDS: dict[str, tuple[float | None, float | None]] = {
    "kappa": (0.0, None),
    "theta": (0.0, None),
    "sigma": (0.0, None),
    "rho": (-1.0, 1.0),
}


class Heston(NamedTuple):
    """dv = kappa (theta - v) dt + sigma √v dW, where dW has correlation rho with the spot."""

    kappa: Float[Array, "..."]
    theta: Float[Array, "..."]
    sigma: Float[Array, "..."]
    rho: Float[Array, "..."]


def as_float(value: Any) -> Float[Array, "..."]:
    """A floating array that keeps the precision of a value that already has one."""
    if not isinstance(value, (jax.Array, int, float)):
        value = arrays.read_numbers("A pricing argument", value)[0]
    if isinstance(value, np.ndarray):
        value = value.copy() if value.dtype.kind == "f" or arrays.fits_jax(value) else value.astype(float)
    array = jnp.asarray(float(value) if type(value) is int else value)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array * 1.0


def read(params: Mapping[str, Any]) -> Heston:
    """Take the four parameters from a user's dict, which may hold others too."""
    if not isinstance(params, Mapping):
        raise TypeError(
            f"params must be a dict with the keys {', '.join(BOUNDS)}, not a {type(params).__name__}."
        )
    missing = [name for name in BOUNDS if name not in params]
    if missing:
        raise ValueError(
            f"params lacks {', '.join(missing)}. Heston needs kappa (speed of mean reversion), theta "
            "(long-run variance), sigma (volatility of variance) and rho (correlation with the spot)."
        )
    return Heston(*(as_float(params[name]) for name in BOUNDS))
