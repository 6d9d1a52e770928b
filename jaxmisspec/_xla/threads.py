"""XLA keeps a loop on one core. Calls from several threads use the others."""

import collections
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

    results: list[Any] = [None] * len(arguments)
    waiting = iter(range(len(arguments)))

    def work() -> None:
        for place in waiting:
            results[place] = jax.block_until_ready(function(arguments[place]))

    def assist() -> None:
        with jax.enable_x64(is_double):  # A thread does not see its parent's settings.
            context.copy().run(work)

    pool = concurrent.futures.ThreadPoolExecutor(count - 1, "jaxmisspec")
    try:
        others = [pool.submit(assist) for _ in range(count - 1)]
        work()  # Here Ctrl-C can reach it.
        for other in others:
            other.result()
    finally:
        collections.deque(waiting, 0)  # After an error nothing more is begun, and nothing is waited for.
        pool.shutdown(wait=False)
    return results
