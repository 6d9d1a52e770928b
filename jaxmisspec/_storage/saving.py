"""`save_state` and `load_state`: one checked file for any kind of state. See docs/monitoring.md."""

import dataclasses
import json
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from . import archive

_FORMAT, _VERSION = "jaxmisspec-state", 1

# Loading builds these classes and no others.
_CLASSES: dict[str, type] = {}
_STATES: list[type] = []
_OPTIONAL: dict[type, str] = {}


def register(
    name: str, state: type, parts: Mapping[str, type], optional: Mapping[type, str] | None = None
) -> None:
    """Let a kind of state be saved, with the named tuples and dataclasses inside it.

    Files hold these names and those of the classes' fields: never change one. `optional` names a named
    tuple's field that is left out while it is None.
    """
    _CLASSES.update({name: state, **parts})
    _STATES.append(state)
    _OPTIONAL.update(optional or {})


def _encode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The tree as JSON. Its arrays go into `arrays`."""
    if node is None or type(node) in (str, bool, int, float):
        return node
    for name, cls in _CLASSES.items():
        if type(node) is cls:
            fields = getattr(cls, "_fields", None) or [
                field.name
                for field in dataclasses.fields(cls)
                # Left out while it is unused, so that a release that does not know it can read the file.
                if not (field.metadata.get("optional") and getattr(node, field.name) is field.default)
            ]
            fields = [key for key in fields if key != _OPTIONAL.get(cls) or getattr(node, key) is not None]
            return {"class": name, "fields": {key: _encode(getattr(node, key), arrays) for key in fields}}
    if type(node) is dict and all(type(key) is str for key in node):
        return {"dict": {key: _encode(value, arrays) for key, value in node.items()}}
    if type(node) in (list, tuple):
        return {type(node).__name__: [_encode(item, arrays) for item in node]}
    if not jax.tree_util.all_leaves([node]):
        # A user's own container cannot be built without running their code. Resuming gives it back.
        return _encode(jax.tree.leaves(node), arrays)
    name = str(len(arrays))
    arrays[name] = np.asarray(node)
    return {"array": name}


def _decode(node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    match node:
        case {"array": name}:
            return arrays[name]
        case {"class": name, "fields": fields}:
            return _CLASSES[name](**_decode({"dict": fields}, arrays))
        case {"dict": items}:
            return {key: _decode(value, arrays) for key, value in items.items()}
        case {"list": items}:
            return [_decode(item, arrays) for item in items]
        case {"tuple": items}:
            return tuple(_decode(item, arrays) for item in items)
    return node


def _read_path(path: Any) -> Path:
    if not isinstance(path, (str, os.PathLike)) or path == "":
        raise TypeError(f"path must be a file's path, not {type(path).__name__} {path!r:.40}.")
    return Path(path).expanduser().resolve()


def save_state(path: str | os.PathLike[str], state: Any) -> None:
    """Save a state to one file, with a checksum and a format version.

    The file is replaced in one step, so a crash or a full disk leaves the earlier one whole. It keeps
    its mode.

    Args:
        path: The file. No suffix is added.
        state: The `state` of a result of `filter` or `monitor`.

    Raises:
        TypeError: `state` is not the `.state` of a result.
        OSError: The file cannot be written.
    """
    path = _read_path(path)
    if type(state) not in _STATES:
        raise TypeError(f"state must be the `.state` of a result, not {type(state).__name__}.")
    arrays: dict[str, np.ndarray] = {}
    head = {"format": _FORMAT, "version": _VERSION, "state": _encode(state, arrays)}
    content = archive.pack({"head": np.array(json.dumps(head).encode()), **arrays})
    try:
        archive.write_atomically(path, content, path.parent / f".{uuid.uuid4().hex}.partial")
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot save the state to {path}: {error.strerror or error}. An earlier file is kept. Free some "
            "space, or check the path and its permissions.",
        ) from error


def load_state(path: str | os.PathLike[str]) -> Any:
    """Load the state that `save_state` saved. It needs no template, and nothing is unpickled.

    Args:
        path: The file.

    Returns:
        The `FilterState` or `MonitorState`, to pass as `state=`.

    Raises:
        ValueError: The file is corrupt, is no saved state, or needs a later release.
    """
    path = _read_path(path)
    content = path.read_bytes()
    if content.startswith(np.lib.format.MAGIC_PREFIX):
        raise ValueError(
            f"{path} was not written by save_state. If equinox.tree_serialise_leaves wrote it, load it with "
            "equinox.tree_deserialise_leaves(path, like), where `like` is any state of the same model."
        )
    arrays = archive.unpack(content) if archive.is_sealed(content) else None
    if arrays is None or "head" not in arrays:
        raise ValueError(
            f"{path} is corrupt, or was not written by save_state: it has no matching checksum. Restore it "
            "from a copy, or start again with state=None."
        )
    head = json.loads(arrays["head"].item())
    if (head["format"], head["version"]) != (_FORMAT, _VERSION):
        raise ValueError(
            f"{path} has format version {head['version']!r}, but this release reads {_VERSION}. Upgrade it."
        )
    try:
        return _decode(head["state"], arrays)
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} holds a state that this release does not know. Upgrade it.") from error
