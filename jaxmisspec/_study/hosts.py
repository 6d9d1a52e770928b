"""Keeps the processes of a distributed study in step. The first one alone touches the directory."""

import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

_MESSAGE_BYTES = 1024


class Hosts:
    def __init__(self, is_distributed: bool) -> None:
        self._is_distributed = is_distributed
        self.is_first = not is_distributed or jax.process_index() == 0

    def check_agreement(self, arguments: dict[str, Any]) -> None:
        """Refuse arguments that differ between processes, which would mix different studies."""
        if not self._is_distributed:
            return
        sums = np.array([zlib.crc32(repr(value).encode()) for value in arguments.values()], np.uint32)
        for name, column in zip(arguments, multihost_utils.process_allgather(sums).T, strict=True):
            if len(set(column)) > 1:
                raise ValueError(f"{name} differs between the processes. Give each the same arguments.")

    def on_first(self, action: Callable[..., Any], *args: Any) -> None:
        """Act on the first process. If that fails, all raise, so that none waits for it for ever."""
        failure = None
        if self.is_first:
            try:
                action(*args)
            except Exception as error:
                failure = error
        text = b"" if failure is None else f"{type(failure).__name__}: {failure}".encode()
        message = self.from_first(np.frombuffer(text[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES), np.uint8))
        if failure is not None:
            raise failure
        if text := message.tobytes().strip():
            raise RuntimeError(f"Process 0 stopped the study. {text.decode(errors='replace')}")

    def from_first(self, arrays: PyTree) -> PyTree:
        if not self._is_distributed:
            return arrays
        received = multihost_utils.broadcast_one_to_all(arrays)
        return jax.tree.map(lambda new, own: np.array(new, own.dtype), received, arrays)
