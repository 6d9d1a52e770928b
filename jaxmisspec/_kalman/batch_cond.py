"""Skips work that few rows need, under `vmap` too."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

Result = TypeVar("Result")


@jax.custom_batching.custom_vmap
def _in_any_series(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


_in_any_series.def_vmap(lambda size, is_batched, flags: (_in_any_series(jnp.any(flags)), False))


def only_if(is_needed: Bool[Array, ""], work: Callable[[], Result], otherwise: Result) -> Result:
    """`work()`, which must give `otherwise` where it is not needed: a batch does it for all or for none."""
    return jax.lax.cond(_in_any_series(is_needed), work, lambda: otherwise)
