"""Makes JAX 0.10 compile a small loop into one CPU kernel. Delete this module with Python 3.11.

JAX 0.10 fuses only loops that touch about 1 KB. An undocumented attribute lifts that limit, but XLA then
refuses some programs. So it is set only inside `allowed()`, by a caller that can compile again without it.
"""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from . import switch
from .tracing import Jaxpr, lift

_permit: contextvars.ContextVar[Any] = contextvars.ContextVar("fusion_permit", default=None)

# These need XLA's runtime, so they cannot stand inside a kernel.
_RUNTIME_PRIMITIVES = (
    "callback", "cholesky", "conv_", "custom_linear_solve", "debug", "eig", "ffi", "fft", "geqrf", "lu", "qr",
    "random_", "scatter", "schur", "sort", "svd", "threefry", "top_k", "triangular_solve", "tridiagonal",
)  # fmt: skip
_LARGEST_FUSED_PRODUCT = 1024
COMPILER_OPTIONS: dict[str, Any] = {
    # XLA would otherwise hand some products and sums to a library, which a kernel cannot call.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The older code generator compiles a third faster, and its code is no slower here.
    "xla_cpu_use_fusion_emitters": False,
    # Each part costs time to set up, so more parts than cores to spare gain nothing.
    "xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), 32),
}


def needed() -> bool:
    """Whether this JAX and device gain from the attribute."""
    return switch.is_tuned() and jax.__version__.startswith("0.10.") and jax.default_backend() == "cpu"


@contextlib.contextmanager
def allowed(permit: Any) -> Iterator[None]:
    """`permit` is a true boolean that is an argument of the compiled program, or None to forbid fusion."""
    token = _permit.set(permit)
    try:
        yield
    finally:
        _permit.reset(token)


class Declined(Exception):
    """Asks the caller of `allowed()` to compile again without fusion."""


def decline() -> None:
    """For a program that gains more from the libraries that `COMPILER_OPTIONS` turns off."""
    if _permit.get() is not None:
        raise Declined


def _fits_in_kernel(jaxpr: Jaxpr) -> bool:
    from jax.extend.core import jaxprs_in_params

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


def _other_than(value: Any) -> Any:
    """XLA folds a choice between equal constants, and a start's covariance is often a constant zero."""
    return ~value if value.dtype == bool else jnp.full_like(value, 113)


def as_one_kernel(loop: Callable[[], Any]) -> Any:
    """The value of `loop()`, marked as a single kernel where that is allowed."""
    permit = _permit.get()
    if permit is None:
        return loop()
    from jax.experimental.scheduling_groups import xla_metadata_call

    call, operands, jaxpr = lift(loop)
    if not _fits_in_kernel(jaxpr):
        return call(operands)
    # XLA aborts the process if a parameter of the kernel ends up unused. So each operand is hidden from
    # constant folding, is returned, and is kept from JAX's own pruning by the barrier.
    hidden = jax.tree.map(lambda value: jax.lax.select(permit, value, _other_than(value)), operands)
    kernel = xla_metadata_call(lambda own: (call(own), own), xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier(kernel(hidden))[0]
