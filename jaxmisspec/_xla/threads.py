"""XLA keeps a loop on one core. Calls from several threads use the others."""

import concurrent.futures
import contextvars
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax


def on_all_cores(function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Any]:
    """`map`, for a function that spends its time in compiled code or in NumPy."""
    count = min(len(arguments), os.cpu_count() or 1)
    if count < 2 or jax.default_backend() != "cpu":
        return list(map(function, arguments))
    is_double, context = jax.config.jax_enable_x64, contextvars.copy_context()  # type: ignore[attr-defined]

    def call(argument: Any) -> Any:
        with jax.enable_x64(is_double):  # A thread does not see its parent's settings.
            return jax.block_until_ready(context.copy().run(function, argument))

    pool = concurrent.futures.ThreadPoolExecutor(count, "jaxmisspec")
    try:
        return list(pool.map(call, arguments))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C need not wait for a compilation.
