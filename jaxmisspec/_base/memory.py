"""How much memory this process may really use."""

import ctypes
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import jax

_ASSUMED_MEMORY = 16 * 2**30
_PROCESS = Path("/proc/self")
# For each version of control groups: the files of the limit and the usage, and the cache's line in the stat.
_GROUP_FILES = {
    "cgroup": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_inactive_file", "total_active_file"),
    ),
    "cgroup2": ("memory.max", "memory.current", ("inactive_file", "active_file")),
}


class Room(NamedTuple):
    size: float  # In bytes
    source: str


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _number(path: Path, default: float) -> float:
    lines = _lines(path)
    return int(lines[0]) if lines and lines[0].isdigit() else default


def _table(path: Path) -> dict[str, int]:
    """The lines of the form `name 123` or `name: 123 kB`."""
    rows = (line.split() for line in _lines(path))
    return {row[0].rstrip(":"): int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def _under_resource_limits() -> Iterator[Room]:
    if sys.platform == "win32":
        return
    import resource

    for kind, usage, name in (
        (resource.RLIMIT_AS, "VmSize", "address space (ulimit -v)"),
        (resource.RLIMIT_DATA, "VmData", "data (ulimit -d)"),
    ):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            used = 1024 * _table(_PROCESS / "status").get(usage, 0)
            yield Room(limit - used, f"what is left of this process's {limit / 1e9:.3g} GB of {name}")


def _group_directories() -> Iterator[tuple[str, Path]]:
    """The process's control group and those above it, as far as they are mounted. Each may set a limit."""
    groups = {}
    for line in _lines(_PROCESS / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(_PROCESS / "mountinfo"):
        mount, _, system = (part.split() for part in line.partition(" - "))
        version = system[0] if system else None
        if version in groups and (version == "cgroup2" or "memory" in system[-1].split(",")):
            root, group = mount[3], groups[version]
            # A container often mounts its own group as the root.
            inner = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from ((version, Path(mount[4], level)) for level in (inner, *inner.parents))


def _in_control_groups() -> Iterator[Room]:
    for version, directory in _group_directories():
        limit_file, usage_file, cache_lines = _GROUP_FILES[version]
        statistics = _table(directory / "memory.stat")
        # Version 1 states the least limit of the groups above too, which a container cannot see.
        inherited = statistics.get("hierarchical_memory_limit", math.inf)
        limit = min(_number(directory / limit_file, math.inf), inherited)
        if limit < _physical():
            # The kernel gives up cached files before it ends a process.
            used = _number(directory / usage_file, 0) - sum(statistics.get(line, 0) for line in cache_lines)
            yield Room(
                limit - max(used, 0), f"what is left of this container's {limit / 1e9:.3g} GB (cgroup)"
            )


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


@functools.cache
def _physical() -> int:
    if windows := getattr(ctypes, "windll", None):
        status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
        is_read = windows.kernel32.GlobalMemoryStatusEx(ctypes.byref(status))
        return status.total_physical if is_read else _ASSUMED_MEMORY
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return _ASSUMED_MEMORY


def room() -> Room:
    """The tightest limit at this moment."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return Room(statistics["bytes_limit"], "this device's memory")
    machine = Room(_physical(), "this machine's memory")
    size, source = min([machine, *_under_resource_limits(), *_in_control_groups()])
    return Room(max(size, 0), source)
