"""Says whether JAX's internals may be used. Without them the library is only slower."""

import contextlib
import contextvars
import os
from collections.abc import Iterator

import jax

from .._base.status import warn

VARIABLE = "JAXMISSPEC_PLAIN"
_failures: list[str] = []
_is_given_up = False
_is_suspended = contextvars.ContextVar("is_suspended", default=False)


def is_tuned() -> bool:
    return not (_is_given_up or _is_suspended.get()) and os.environ.get(VARIABLE, "").lower() in (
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


def report(error: Exception) -> None:
    """Say, once in a process, that a call fell back on the plain path."""
    if not _failures:
        _failures.append(f"{type(error).__name__}: {error!s:.200}")
        warn(
            f"jaxmisspec's tuned path failed on JAX {jax.__version__} ({_failures[0]}). Calls that it fails "
            "take the plain path, which is slower and gives the same results. Upgrade jaxmisspec, or set "
            f"{VARIABLE}=1 to choose that path without this warning.",
            RuntimeWarning,
        )


def give_up(error: Exception) -> None:
    """Take the plain path from now on. Only for a missing internal, which no call's arguments can cause."""
    global _is_given_up
    _is_given_up = True
    report(error)
