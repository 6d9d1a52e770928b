"""The values that each parameter may take."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

COVARIANCE = "covariance"
Bound = tuple[float, float] | str


class Bounds(Mapping[str, Bound]):
    """An immutable, hashable mapping from names to (lower, upper) or "covariance"."""

    def __init__(self, bounds: Mapping[str, Any]) -> None:
        if not isinstance(bounds, Mapping):
            raise TypeError(f"bounds must map names to (lower, upper), not be {bounds!r}.")
        self._bounds = {name: _read(name, bound) for name, bound in bounds.items()}

    def __getitem__(self, name: str) -> Bound:
        return self._bounds[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._bounds)

    def __len__(self) -> int:
        return len(self._bounds)

    def __hash__(self) -> int:
        return hash(frozenset(self._bounds.items()))

    def __repr__(self) -> str:
        return repr(self._bounds)


def _read(name: str, bound: Any) -> Bound:
    if isinstance(bound, str) and bound == COVARIANCE:
        return COVARIANCE
    try:
        lower, upper = bound
        lower = -math.inf if lower is None else float(lower)
        upper = math.inf if upper is None else float(upper)
    except (TypeError, ValueError):
        raise TypeError(
            f'bounds[{name!r}] must be (lower, upper), each a number or None, or "covariance", not {bound!r}.'
        ) from None
    if not lower < upper:
        raise ValueError(f"bounds[{name!r}] = {bound!r}: the lower bound must be below the upper.")
    return lower, upper
