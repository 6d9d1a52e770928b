"""Finds out, while a model is traced, whether it needs the filter's costlier forms.

Its parameters have no values yet. But an equality, or a noise that is left out, shows at any values.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._xla import switch, tracing

_SCALES = 10.0 ** np.array([-6, -3, -1, 0, 0, 0, 1, 3, 6, 9])
_MOST_KEPT = 64
_outputs: dict[bytes, Any] = {}  # By the program's digest, so that no model is kept alive


def at_arbitrary_values(function: Callable[..., Any], *arguments: PyTree) -> Any:
    """The function's outputs, with a number in place of each tracer. None if it cannot run so."""
    random = np.random.default_rng(0)

    def filled(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        values = random.uniform(0.2, 0.8, leaf.shape) if is_float else np.ones(leaf.shape)
        return jnp.asarray(values, leaf.dtype)

    try:
        program = jax.jit(lambda: function(*jax.tree.map(filled, arguments))).lower()
        key = hashlib.sha256(program.as_text().encode()).digest()
        if (outputs := _outputs.get(key)) is None:
            if len(_outputs) >= _MOST_KEPT:
                _outputs.clear()
            outputs = _outputs[key] = jax.tree.map(np.asarray, program.compile()())
    except Exception:  # Such as a function that closes over a tracer. The caller takes the safe side.
        return None
    return outputs


def may_tie_states(constrain: Callable[..., Array], parts: PyTree, x: Array) -> bool:
    """False if `constrain(parts, x)` takes each state alone and lets it vary, as a clip or a wrap does."""
    try:
        jax.eval_shape(jax.jacfwd(lambda state: constrain(parts, state)), x)
    except (TypeError, ValueError, NotImplementedError):
        return False  # With no derivative, a covariance cannot follow it.
    points, *ways = np.random.default_rng(0).normal(size=(3, 2 * len(_SCALES), len(x))).astype(x.dtype)
    points[::2] = points[1::2] * -1
    points *= np.repeat(_SCALES, 2).astype(x.dtype)[:, None]

    def probe(parts: PyTree) -> Any:
        each = jax.vmap(lambda state: constrain(parts, state))
        return jax.vmap(lambda way: jax.jvp(each, (points,), (way,)))(np.stack(ways))

    found = at_arbitrary_values(probe, parts)
    if found is None:
        return True
    values, slopes = found[0][0], found[1] / np.stack(ways)
    return not (np.allclose(slopes[0], slopes[1], rtol=1e-4, atol=0) and np.all(np.ptp(values, axis=0) > 0))


def is_singular(cov: np.ndarray) -> bool:
    if cov.ndim < 2:
        return not cov.all()
    sds = np.sqrt(np.abs(np.diag(cov)))
    if not (sds.all() and np.isfinite(cov).all()):
        return not sds.all()
    least = np.linalg.svd(cov / np.outer(sds, sds), compute_uv=False)[-1]
    return bool(least < 64 * np.finfo(cov.dtype).eps)


def is_always_singular(noise: Callable[..., Array], *arguments: PyTree) -> bool:
    """Whether the covariance `noise(*arguments)` is singular whatever the parameters."""
    cov = at_arbitrary_values(noise, *arguments)
    return cov is not None and is_singular(cov)


def may_vary(function: Callable[[Array], Any], x: Array) -> bool:
    """False only if the function is known not to depend on the state."""
    return not (switch.is_tuned() and tracing.is_constant(function, x))
