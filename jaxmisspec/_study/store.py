"""A study's directory: one manifest, and one file for each finished chunk. See docs/studies.md."""

import contextlib
import functools
import hashlib
import json
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np
from jaxtyping import Bool

from .._base import tables
from .._base.status import DataWarning, warn
from .._storage import archive
from .identity import Description, differences
from .outcomes import Outcomes

_FORMAT, _VERSION, _READABLE = "jaxmisspec-study", 2, (1, 2)
_MANIFEST, _LOCK = "study.json", "study.lock"
_CHUNK = re.compile(r"chunk-(\d{10})-(\d{10})\.npz")
_PARTIAL = "study.partial"
_ARRAYS = {"id", *Outcomes._fields}
_MOST_NAMED = 5


class Store:
    """Reading takes no lock, so a finished study opens in a read-only place. `claim` comes before `write`."""

    def __init__(self, directory: Any, description: Description) -> None:
        if not isinstance(directory, (str, os.PathLike)) or directory == "":
            raise TypeError(f"directory must be a path, not {directory!r}.")
        self._path, self._description = Path(directory).expanduser().absolute(), description
        self._lock = filelock.FileLock(self._path / _LOCK, timeout=0)
        self._manifest: dict[str, Any] = {}
        self._damaged: list[Path] = []

    @contextlib.contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except filelock.Timeout:
            raise RuntimeError(
                f"Another run is writing to {self._path}. Wait for it to end, or use another directory."
            ) from None
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot {verb} the study in {self._path}: {error.strerror or error}. Saved chunks are "
                "kept. Free some space, or check the path and its permissions, and run again to resume.",
            ) from error

    def _chunks(self) -> list[tuple[range, Path]]:
        paths = sorted(self._path.iterdir()) if self._path.exists() else []
        matches = ((_CHUNK.fullmatch(path.name), path) for path in paths)
        return [(range(int(match[1]), int(match[2])), path) for match, path in matches if match]

    def _check_manifest(self) -> None:
        path = self._path / _MANIFEST
        has_chunks = bool(self._chunks())  # First: a writer at work saves the manifest before any chunk.
        if not path.exists():
            if has_chunks:
                raise ValueError(f"{self._path} has chunks but no {_MANIFEST}. Restore it, or use another.")
            return
        try:
            saved = json.loads(path.read_bytes())
            is_ours, version = saved["format"] == _FORMAT, saved["version"]
            if is_ours and version in _READABLE:
                found, self._manifest = differences(saved, self._description), saved
                is_ours = isinstance(saved["id"], str)
        except (ValueError, KeyError, TypeError, AttributeError):
            is_ours = False
        if not is_ours:
            raise ValueError(f"{path} is damaged or is not a study's. Restore it, or use another directory.")
        if version not in _READABLE:
            raise ValueError(
                f"{path} has format version {version!r}, but this release reads up to {_VERSION}. Upgrade it."
            )
        if found:
            raise ValueError(
                f"{self._path} holds a different study: {'; '.join(found)}. Use another directory, or the "
                "same arguments as before."
            )

    def _read_chunk(self, path: Path, size: int, like: Outcomes) -> Outcomes | None:
        """None if the file is damaged, or was written under another name."""
        content = path.read_bytes()
        arrays = archive.unpack(content) or {}
        if arrays.keys() == _ARRAYS - {"estimator"}:  # Version 1, which has only the zip's own checksums
            arrays["estimator"] = np.ones(size, np.int32)
        elif arrays.keys() != _ARRAYS or not archive.is_sealed(content):
            return None
        owner, rows = str(arrays.pop("id")), Outcomes(**arrays)
        if owner != self._manifest["id"]:
            raise ValueError(f"{path} belongs to another study. Move it out of the directory.")
        is_whole = all(part.shape == (size, *whole.shape[1:]) for part, whole in zip(rows, like, strict=True))
        if name := archive.label_of(content):
            return rows if is_whole and name == path.name else None
        # An older chunk does not hold its name. But no two draw the same series, so a twin is a copy.
        is_random = np.any((rows.detection_p_value > 0) & (rows.detection_p_value < 1))
        if is_random and len(twins := self._by_content.get(hashlib.sha256(content).digest(), [])) > 1:
            self._damaged += twins  # All of them, or the last one left would pass.
            return None
        return rows if is_whole else None

    @functools.cached_property
    def _by_content(self) -> dict[bytes, list[Path]]:
        paths: dict[bytes, list[Path]] = {}
        for _, path in self._chunks():
            paths.setdefault(hashlib.sha256(path.read_bytes()).digest(), []).append(path)
        return paths

    def read(self, records: Outcomes, is_done: Bool[np.ndarray, " replications"]) -> None:
        """Fill in the replications that are saved, and mark them as done."""
        with self._explained("read"):
            chunks = self._chunks()
            self._check_manifest()
            for span, path in chunks:
                if span.start >= len(is_done):
                    break
                if (rows := self._read_chunk(path, len(span), records)) is None:
                    self._damaged.append(path)
                else:
                    records.put(span, rows)
                    is_done[span.start : span.stop] = True
        if self._damaged:
            names = sorted({path.name for path in self._damaged})
            if len(names) > _MOST_NAMED:
                names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED:,} more"]
            warn(
                f"The study in {self._path} has damaged chunks, which are computed again: "
                f"{tables.listing(names)}.",
                DataWarning,
            )

    def claim(self) -> None:
        """Become the only writer. The system lifts the lock if this process dies."""
        with self._explained("save"):
            self._path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
            self._check_manifest()
            for path in self._damaged:
                path.unlink(missing_ok=True)

    def release(self) -> None:
        self._lock.release()

    def _write_atomically(self, name: str, content: bytes) -> None:
        archive.write_atomically(self._path / name, content, self._path / _PARTIAL)

    def _write_manifest(self) -> None:
        head = {"format": _FORMAT, "version": _VERSION, "id": uuid.uuid4().hex, "jax": jax.__version__}
        manifest = (self._manifest or head | self._description) | {"version": _VERSION}
        self._write_atomically(_MANIFEST, (json.dumps(manifest, indent=1, allow_nan=False) + "\n").encode())
        self._manifest = manifest

    def write(self, span: range, rows: Outcomes) -> None:
        with self._explained("save"):
            # Not before the first chunk, so that a study that never ran does not hold the directory.
            # Not after it, or a release that knows only version 1 would take the chunk for one of its own.
            if self._manifest.get("version") != _VERSION:
                self._write_manifest()
            # The estimator goes first: damage that cut it off the end would leave a chunk of version 1.
            arrays = {"estimator": rows.estimator, "id": self._manifest["id"]} | rows._asdict()
            name = f"chunk-{span.start:010d}-{span.stop:010d}.npz"
            self._write_atomically(name, archive.pack(arrays, label=name))
