"""Range checks for pricing arguments."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

_Rule = tuple[Callable[[Any], Any], str]
_POSITIVE: _Rule = (lambda x: x > 0, "positive")
_NOT_NEGATIVE: _Rule = (lambda x: x >= 0, "zero or more")
_ANY: _Rule = (lambda x: True, "a number")
_RULES: dict[str, _Rule] = {
    "kappa": _POSITIVE,
    "theta": _NOT_NEGATIVE,
    "sigma": _NOT_NEGATIVE,
    "rho": (lambda x: abs(x) < 1, "strictly between -1 and 1"),
    "variance": _NOT_NEGATIVE,
    "spot": _POSITIVE,
    "strike": _POSITIVE,
    "maturity": (lambda x: x >= 0, "zero or more, in years"),
    "rate": _ANY,
    "dividend": _ANY,
}


def in_range(arguments: Mapping[str, Array]) -> Bool[Array, "..."]:
    """Raise on a bad value where values are known. Under a transform, flag where all are good."""
    good = True
    for name, value in arguments.items():
        holds, wording = _RULES[name]
        if isinstance(value, jax.core.Tracer):
            good = good & jnp.isfinite(value) & holds(value)
            continue
        known = np.asarray(value)
        bad = known[~(np.isfinite(known) & holds(known))]
        if bad.size:
            raise ValueError(f"{name} must be finite and {wording}, but it holds {bad[0]:g}.")
    return jnp.asarray(good)


def call_flags(call: Any) -> Bool[Array, "..."]:
    """Refuse labels such as "put" or -1, which would all count as true."""
    if not isinstance(call, jax.Array):
        call = np.asarray(call)
    if call.dtype != bool:
        raise TypeError(
            f"call must be True or False, or an array of them, not {call.dtype}. "
            'Compare labels first, as in call=table["type"] == "C".'
        )
    return jnp.asarray(call)


def common_shape(arguments: Mapping[str, Array]) -> tuple[int, ...]:
    """The broadcast shape, or an error that names the arguments."""
    try:
        return np.broadcast_shapes(*(value.shape for value in arguments.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {value.shape}" for name, value in arguments.items() if value.ndim)
        raise ValueError(
            f"These shapes do not broadcast: {shapes}. For a grid, add an axis, as in strike[:, None]."
        ) from None
