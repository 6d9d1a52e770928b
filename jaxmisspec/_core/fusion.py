"""Makes JAX 0.10 compile a small loop into one CPU kernel. Delete this module with Python 3.11.

JAX 0.10 fuses only loops that touch about 1 KB. An undocumented attribute lifts that limit, but XLA then
refuses some programs. So it is set only inside `allowed()`, by a caller that can compile again without it.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, jaxprs_in_params

_allowed = contextvars.ContextVar("fusion_allowed", default=False)

# These need XLA's runtime, so they cannot stand inside a kernel.
_RUNTIME_PRIMITIVES = (
    "callback", "cholesky", "conv_", "custom_linear_solve", "debug", "eig", "ffi", "fft", "geqrf", "lu", "qr",
    "random_", "scatter", "schur", "sort", "svd", "threefry", "top_k", "triangular_solve", "tridiagonal",
)  # fmt: skip
_LARGEST_FUSED_PRODUCT = 1024


def needed() -> bool:
    """Whether this JAX and device gain from the attribute."""
    return jax.__version_info__[:2] == (0, 10) and jax.default_backend() == "cpu"


@contextlib.contextmanager
def allowed(allow: bool = True) -> Iterator[None]:
    token = _allowed.set(allow)
    try:
        yield
    finally:
        _allowed.reset(token)


def _fits_in_kernel(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name.startswith(_RUNTIME_PRIMITIVES) or name.endswith("callback"):
            return False
        sizes = (getattr(variable.aval, "size", 0) for variable in equation.invars)
        if name == "dot_general" and max(sizes) > _LARGEST_FUSED_PRODUCT:
            return False
        if not all(map(_fits_in_kernel, jaxprs_in_params(equation.params))):
            return False
    return True


def as_one_kernel(loop: Callable[[], Any]) -> Any:
    """The value of `loop()`, marked as a single kernel where that is allowed."""
    if not _allowed.get():
        return loop()
    from jax.experimental.scheduling_groups import xla_metadata_call

    traced, shapes = jax.make_jaxpr(loop, return_shape=True)()
    operands, structure = [jnp.asarray(operand) for operand in traced.consts], jax.tree.structure(shapes)
    if not _fits_in_kernel(traced.jaxpr):
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(traced.jaxpr, operands))

    # XLA aborts the process if its own simplifications leave an operand unused. Returning each prevents that.
    @xla_metadata_call(xla_cpu_small_call="true", inlineable="false")
    def kernel(operands: list[jax.Array]) -> Any:
        return jax.core.eval_jaxpr(traced.jaxpr, operands), operands

    # The barrier keeps JAX from dropping those outputs again.
    return jax.tree.unflatten(structure, jax.lax.optimization_barrier(kernel(operands))[0])
