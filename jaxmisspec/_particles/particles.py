"""`Particles`: the filter as a `method`, and what it refuses."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, UInt32

from .._base import checks
from .._data.problem import has_singular_noise
from .._kalman.interface import BayesFilter
from .._model.model import StateSpaceModel
from .._xla.compiling import is_plain_call


class Particles(BayesFilter):
    """A bootstrap particle filter, with systematic resampling in every row.

    It makes no Gaussian approximation, so it can referee `EKF` and `UKF`. Its likelihood is unbiased, but has
    no derivative. It is a `method` for `filter`, `forecast`, `detect`, and `loss` by likelihood.

    Args:
        count: How many particles. The error falls as the root of this.
        key: The random key. The same key gives the same result.

    Raises:
        TypeError: `count` is no integer, or `key` is no random key.
        ValueError: `count` is below 2.
    """

    count: int = eqx.field(static=True)
    _key_data: UInt32[Any, " 2"]

    def __init__(self, count: int, *, key: PRNGKeyArray) -> None:
        self.count = checks.whole_number("count", count, 2)
        bits = jax.random.bits(checks.random_key(key), (2,), np.uint32)
        self._key_data = bits if isinstance(bits, jax.core.Tracer) else np.asarray(bits)

    @property
    def description(self) -> str:
        return f"Particles({self.count})"


def split_method(method: Any, model: Any) -> tuple[Any, Particles | None]:
    """The Gaussian filter, where None is the model's own, and the particles."""
    if not isinstance(method, Particles):
        return method, None
    if isinstance(model, StateSpaceModel) and has_singular_noise(model):
        raise ValueError(
            "Particles needs noise on every reading, as no particle meets one exactly. Give observation_cov "
            "a variance in every channel, or use EKF() or UKF()."
        )
    return None, method


@jax.custom_jvp
def _underived(array: Any) -> Any:
    return array


@_underived.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(
        "Particles has no derivatives: resampling makes its results jump. Differentiate with method=EKF() or "
        "UKF(), and check the result with Particles."
    )


def without_derivatives(tree: Any) -> Any:
    """The same values. JAX would differentiate them without complaint, and give a biased gradient."""
    if is_plain_call():
        return tree
    return jax.tree.map(lambda leaf: _underived(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree)
