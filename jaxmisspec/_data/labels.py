"""Column names and dates, which travel beside the numbers and never enter compiled code."""

import dataclasses
import importlib
from types import ModuleType
from typing import Any

import numpy as np


def optional_import(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which comes with the extra jaxmisspec[{extra}]. Install that extra, or "
            f"run: pip install {package}"
        ) from error


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """The names of the channels and the pandas index of the rows, where the data had them."""

    columns: tuple[Any, ...] | None = None
    index: Any = None
    was_rounded: bool = False  # To float32, which the user has been warned of
    states: tuple[str, ...] | None = dataclasses.field(
        default=None, kw_only=True
    )  # The model's `state_names`
    input_index: Any = dataclasses.field(default=None, kw_only=True)  # Only where y has no index
    # If a residual has fewer entries than y has columns: the column that each stands for, or None
    residuals: tuple[int | None, ...] | None = dataclasses.field(default=None, kw_only=True)

    @property
    def clock(self) -> Any:
        """The index that may say when the rows were."""
        return self.input_index if self.index is None else self.index

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels) or (self.columns, self.states) != (other.columns, other.states):
            return False
        if self.residuals != other.residuals:
            return False
        if self.index is None or other.index is None:
            return self.index is other.index
        return bool(self.index.equals(other.index))

    def __hash__(self) -> int:
        return hash(self.columns)

    def channels(self, count: int) -> list[str]:
        if self.residuals is not None and count == len(self.residuals):
            return [
                f"residual[{k}]"
                if own is None
                else f"y[{own}]"
                if self.columns is None
                else str(self.columns[own])
                for k, own in enumerate(self.residuals)
            ]
        if self.columns is not None:
            return [str(column) for column in self.columns]
        return ["y"] if count == 1 else [f"y[{channel}]" for channel in range(count)]

    def state_names(self, count: int) -> list[str]:
        if self.states is not None:
            return list(self.states)
        return ["x"] if count == 1 else [f"x[{state}]" for state in range(count)]

    def row(self, position: int) -> str:
        label = position if self.index is None else self.index[position]
        return f"row {position}" + ("" if str(label) == str(position) else f" ({label})")

    def frame(self, blocks: dict[str, tuple[Any, list[str]]]) -> Any:
        """A pandas frame on this index, from {title: (rows-by-columns array, column names)}."""
        pandas = optional_import("pandas", "pandas")
        if any(np.ndim(values) != 2 for values, _ in blocks.values()):
            raise ValueError("This result is a batch. Take one with jax.tree.map(lambda a: a[i], result).")
        frames = {
            title: pandas.DataFrame(np.asarray(values), index=self.index, columns=names)
            for title, (values, names) in blocks.items()
        }
        return pandas.concat(frames, axis=1)


NO_LABELS = Labels()
