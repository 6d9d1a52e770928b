"""Named arrays as an `.npz` file whose every byte is under one checksum, written atomically."""

import contextlib
import hashlib
import io
import os
import stat
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

# The zip's comment ends the file, and holds the SHA-256 of all bytes before it in hexadecimal.
_SEAL_BYTES = 64


def _seal(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


def pack(arrays: Mapping[str, Any], label: str = "") -> bytes:
    """The label stands before the seal, where a reader that knows of none passes it over."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.comment = label.encode() + bytes(_SEAL_BYTES)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    body = content.getvalue()[:-_SEAL_BYTES]
    return body + _seal(body)


def is_sealed(content: bytes) -> bool:
    """Whether these are the very bytes that `pack` gave."""
    return content[-_SEAL_BYTES:] == _seal(content[:-_SEAL_BYTES])


def label_of(content: bytes) -> str:
    """Of a file that `unpack` can read. Empty if it has none."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return archive.comment[:-_SEAL_BYTES].decode(errors="replace")


def unpack(content: bytes) -> dict[str, np.ndarray] | None:
    """The arrays of any `.npz`, sealed or not. None if it cannot be read or an array fails the zip's CRC."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # Read whole, so that the CRC is checked before NumPy believes a header.
            members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
        return {name: np.lib.format.read_array(io.BytesIO(data)) for name, data in members.items()}
    except MemoryError:
        raise
    except Exception:  # Damage surfaces as nearly any error, of zipfile or of a decompressor.
        return None


def _copy_access(earlier: os.stat_result, path: Path) -> None:
    """As far as this user and this file system allow."""
    if hasattr(os, "chown"):
        for owner in ((-1, earlier.st_gid), (earlier.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(path, *owner)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(earlier.st_mode))


def write_atomically(path: Path, content: bytes, partial: Path) -> None:
    """Write by way of `partial`, in the same directory, so that a failure leaves `path` as it was."""
    try:
        earlier = path.stat() if path.exists() else None
        # Private at first, or another user could open it before it has the earlier file's mode.
        mode = 0o666 if earlier is None else 0o600
        with open(partial, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if earlier is not None:
                _copy_access(earlier, partial)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
