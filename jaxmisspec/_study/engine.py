"""Sizes chunks for the devices, and keeps every device and core busy with them."""

import concurrent.futures
import itertools
import math
import os
from collections.abc import Generator, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh
from jaxtyping import Bool

from .._base import checks
from .design import Design, Start, starts_of
from .outcomes import Outcomes
from .replication import run_chunk

_CPU_CHUNK = 256
_WIDEST = 4096
_ASSUMED_DEVICE_MEMORY = 8 * 2**30
# Fits differ in length, so each thread gets several chunks to even out.
_CHUNKS_PER_THREAD = 4


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _numbers_per_fit(design: Design) -> int:
    """Roughly: the residuals and their derivatives, at each lag."""
    options = design.options
    return design.steps * design.channels * (len(options.free) + 1) * (options.scoring.lags + 8)


def sizes(design: Design, device: Any, chunk_size: int | None, most: int | None = None) -> tuple[int, int]:
    """How many replications a device takes in a chunk, and how many of those run side by side.

    `most` is the device's share of the whole study. A CPU skips a chunk's spare places, and a GPU runs them.
    """
    if device.platform == "cpu":
        # Measured: even 8 small fits side by side gain nothing, and take longer to compile.
        return chunk_size or _CPU_CHUNK, 1
    memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_MEMORY)
    room = memory // (8 * _numbers_per_fit(design) * design.truth.itemsize)
    size = chunk_size or min(_WIDEST, 2 ** int(math.log2(max(room, 1))))
    size = min(size, most or size)
    return size, size


def _read_devices(devices: Any) -> list[Any]:
    if devices is None:
        chosen = jax.config.values["jax_default_device"]
        return [chosen] if isinstance(chosen, jax.Device) else jax.devices(chosen)
    listed = list(devices) if isinstance(devices, (Sequence, np.ndarray)) else []
    if not listed or not all(isinstance(d, jax.Device) for d in listed) or len(set(listed)) < len(listed):
        raise TypeError(
            f"devices must list distinct JAX devices, such as jax.devices()[:2], not {devices!r}."
        )
    if len({device.process_index for device in listed}) not in (1, jax.process_count()):
        raise ValueError("devices must come from this process alone, or from every process.")
    if not set(listed) & set(jax.local_devices(backend=listed[0].platform)):
        raise ValueError("devices holds no device of this process. Add one of jax.local_devices().")
    return listed


class Engine:
    def __init__(
        self, design: Design, start: Start, devices: Any, chunk_size: int | None, replications: int
    ) -> None:
        self.design, self.start, self.devices = design, start, _read_devices(devices)
        self.is_distributed = len({device.process_index for device in self.devices}) > 1
        self._device = next(d for d in self.devices if d.process_index == jax.process_index())
        self._is_size_given = chunk_size is not None
        if chunk_size is not None:
            chunk_size = checks.whole_number("chunk_size", chunk_size, 1)
            numbers = 4 * chunk_size * (len(design.truth) + 2)
            checks.fits_in_memory(f"chunk_size={chunk_size}", numbers, design.truth.dtype, "Lower it.")
        most = math.ceil(replications / len(self.devices))
        self._size, self._width = sizes(design, self._device, chunk_size, most)
        is_alone = len(self.devices) == 1
        self._mesh = None if is_alone else Mesh(np.array(self.devices), ("devices",), (AxisType.Auto,))
        # XLA runs a loop on one core, so a single CPU device is fed from a thread for each.
        self._threads = _cores() if is_alone and self._device.platform == "cpu" else 1
        # These settings can be local to the caller's thread.
        self._x64, self._partitionable = (
            jax.config.values[name] for name in ("jax_enable_x64", "jax_threefry_partitionable")
        )

    def _spans(self, is_done: Bool[np.ndarray, " replications"]) -> Iterator[range]:
        share = self._size
        if not self._is_size_given:
            chunks = _CHUNKS_PER_THREAD * self._threads * len(self.devices)
            share = min(share, self._width * math.ceil(np.sum(~is_done) / (chunks * self._width)))
        length = share * len(self.devices)
        gaps = np.flatnonzero(np.diff(is_done, prepend=True, append=True)).reshape(-1, 2).tolist()
        return (range(i, min(i + length, stop)) for first, stop in gaps for i in range(first, stop, length))

    def _run(self, span: range) -> tuple[range, Outcomes]:
        devices, room = len(self.devices), self._width * math.ceil(self._size / self._width)
        share = math.ceil(len(span) / devices)
        offsets = share * np.arange(devices)
        counts = np.clip(len(span) - offsets, 0, share).astype(np.int32)
        is_used = np.arange(room) < counts[:, None]
        # Spare places repeat a share's first replication, and so add no slower fit to its last group.
        indices = (span.start + offsets[:, None] + np.where(is_used, np.arange(room), 0)).astype(np.uint32)
        with (
            jax.enable_x64(self._x64),
            jax.threefry_partitionable(self._partitionable),
            jax.default_device(self._device),
            jax.set_mesh(self._mesh),  # In place of one that the caller has set
        ):
            starts = starts_of(self.design, self.start, indices.ravel()).reshape(devices, room, -1)
            outcome = run_chunk(self.design, indices, starts, counts, self._width, self._mesh)
            return span, Outcomes.of(starts[is_used], jax.tree.map(lambda a: np.asarray(a)[is_used], outcome))

    def run(self, is_done: Bool[np.ndarray, " replications"]) -> Generator[tuple[range, Outcomes]]:
        """The replications that are not done, a chunk at a time, in the order in which they finish."""
        spans = self._spans(is_done)
        if self._threads == 1:
            yield from map(self._run, spans)
            return
        pool = concurrent.futures.ThreadPoolExecutor(self._threads, "jaxmisspec")
        try:
            pool.submit(self._run, range(0)).result()  # Or each thread would compile.
            pending = {pool.submit(self._run, span) for span in itertools.islice(spans, 2 * self._threads)}
            while pending:
                finished, pending = concurrent.futures.wait(pending, return_when="FIRST_COMPLETED")
                pending |= {pool.submit(self._run, span) for span in itertools.islice(spans, len(finished))}
                yield from (future.result() for future in finished)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
