"""Changes the fields of a result. `dataclasses.replace` would cost a small call a tenth of its time."""

from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")

_STATIC = ("labels", "names", "objective")


def replaced(result: Result, **fields: Any) -> Result:
    """For an Equinox module with no converters and no checks."""
    other = object.__new__(type(result))
    other.__dict__.update(result.__dict__, **fields)
    return other


def on_device(result: Result, dtype: Any) -> Result:
    """With JAX arrays of this precision in its public fields, as compiled code would have left them."""

    def typed(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf

    public = {name: value for name, value in vars(result).items() if name not in _STATIC and name[0] != "_"}
    return replaced(result, **jax.device_put(jax.tree.map(typed, public)))
