"""A study's directory: one manifest, and one file for each finished chunk. See docs/studies.md."""

import contextlib
import io
import json
import os
import re
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np
from jaxtyping import Bool

from .identity import Description, differences
from .records import Records

_FORMAT, _VERSION = "jaxmisspec-study", 1
_MANIFEST, _LOCK = "study.json", "study.lock"
_CHUNK = re.compile(r"chunk-(\d{10})-(\d{10})\.npz")
_PARTIAL = "study.partial"


class Store:
    """Reading takes no lock, so a finished study opens in a read-only place. `claim` comes before `write`."""

    def __init__(self, directory: Any, description: Description) -> None:
        if not isinstance(directory, (str, os.PathLike)) or directory == "":
            raise TypeError(f"directory must be a path, not {directory!r}.")
        self._path, self._description = Path(directory).expanduser().absolute(), description
        self._lock = filelock.FileLock(self._path / _LOCK, timeout=0)
        self._id: str | None = None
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
            if is_ours and version == _VERSION:
                found, self._id = differences(saved, self._description), saved["id"]
        except (ValueError, KeyError, TypeError, AttributeError):
            is_ours = False
        if not is_ours:
            raise ValueError(f"{path} is damaged or is not a study's. Restore it, or use another directory.")
        if version != _VERSION:
            raise ValueError(
                f"{path} has format version {version!r}, but this release reads {_VERSION}. Upgrade it."
            )
        if found:
            raise ValueError(
                f"{self._path} holds a different study: {'; '.join(found)}. Use another directory, or the "
                "same arguments as before."
            )

    def _read_chunk(self, path: Path, size: int, like: Records) -> Records | None:
        """None if the file is damaged. The archive's checksums cover every array."""
        content = io.BytesIO(path.read_bytes())
        try:
            with np.load(content, allow_pickle=False) as archive:
                owner, rows = str(archive["id"]), Records(*(archive[name] for name in Records._fields))
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError, TypeError, OSError, RuntimeError):
            return None
        if owner != self._id:
            raise ValueError(f"{path} belongs to another study. Move it out of the directory.")
        is_whole = all(part.shape == (size, *whole.shape[1:]) for part, whole in zip(rows, like, strict=True))
        return rows if is_whole else None

    def read(self, records: Records, is_done: Bool[np.ndarray, " replications"]) -> None:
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
        partial = self._path / _PARTIAL
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._path / name)
        finally:
            partial.unlink(missing_ok=True)

    def write(self, span: range, rows: Records) -> None:
        with self._explained("save"):
            # Not before the first chunk, so that a study that never ran does not hold the directory.
            if self._id is None:
                self._id = uuid.uuid4().hex
                head = {"format": _FORMAT, "version": _VERSION, "id": self._id, "jax": jax.__version__}
                manifest = json.dumps(head | self._description, indent=1, allow_nan=False) + "\n"
                self._write_atomically(_MANIFEST, manifest.encode())
            content = io.BytesIO()
            np.savez(content, id=self._id, **rows._asdict())
            self._write_atomically(f"chunk-{span.start:010d}-{span.stop:010d}.npz", content.getvalue())
