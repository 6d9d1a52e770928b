"""Changes a field of a result. `dataclasses.replace` would cost a small call a tenth of its time."""

from typing import Any, TypeVar

Result = TypeVar("Result")


def replaced(result: Result, **fields: Any) -> Result:
    """For an Equinox module with no converters and no checks."""
    other = object.__new__(type(result))
    other.__dict__.update(result.__dict__, **fields)
    return other
