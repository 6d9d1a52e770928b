"""Says whether JAX's internals may be used. Without them the library is only slower."""

import contextlib
import contextvars
import os
from collections.abc import Iterator

import jax

from .._base.status import warn

VARIABLE = "JAXMISSPEC_PLAIN"
_failures: list[str] = []
_is_suspended = contextvars.ContextVar("is_suspended", default=False)


def is_tuned() -> bool:
    return not (_failures or _is_suspended.get()) and os.environ.get(VARIABLE, "").lower() in (
        "",
        "0",
        "false",
    )


@contextlib.contextmanager
def plain() -> Iterator[None]:
    token = _is_suspended.set(True)
    try:
        yield
    finally:
        _is_suspended.reset(token)


def give_up(error: Exception) -> None:
    """Take the plain path from now on, and say so once."""
    _failures.append(f"{type(error).__name__}: {error!s:.200}")
    if len(_failures) == 1:
        warn(
            f"jaxmisspec's tuned path failed on JAX {jax.__version__} ({_failures[0]}). It goes on by the "
            "plain path, which is slower and gives the same results. Upgrade jaxmisspec, or set "
            f"{VARIABLE}=1 to choose that path without this warning.",
            RuntimeWarning,
        )
