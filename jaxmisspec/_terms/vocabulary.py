"""What the users call their states, channels and inputs, in words and in code."""

import json
import keyword
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.columns import REAL, is_columns
from .._data.labels import Labels

# A wider array describes the observations, as the strikes of an option chain do.
_WIDEST_INPUT, _MOST_INPUTS = 8, 24


class Name(NamedTuple):
    text: str
    code: str  # As a model's function reads it
    is_real: bool = True

    @property
    def operand(self) -> str:
        is_plain = self.text.partition("[")[0].isidentifier() and not keyword.iskeyword(self.text)
        return self.text if is_plain else f"`{self.text}`"

    @property
    def as_float(self) -> str:
        """Whole numbers would overflow, and flags cannot be subtracted."""
        return self.code if self.is_real else f"jnp.asarray({self.code}, float)"


def _key(key: Any) -> Name:
    if isinstance(key, jax.tree_util.GetAttrKey):
        return Name(key.name, f".{key.name}")
    value = key.idx if isinstance(key, jax.tree_util.SequenceKey) else key.key
    return Name(value, f"[{quoted(value)}]") if isinstance(value, str) else Name("", f"[{value!r}]")


def quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _index(index: tuple[int, ...]) -> str:
    return f"[{', '.join(map(str, index))}]" if index else ""


def input_names(inputs: PyTree, title: Any) -> dict[tuple[int, int], Name]:
    """The entries of a row of `inputs` that terms may use, by leaf and position. `title` names a lone one."""
    columns = {}
    for leaf, (path, node) in enumerate(jax.tree.leaves_with_path(inputs, is_leaf=is_columns)):
        keys, shape = [_key(key) for key in path], node.shape[1:]
        code, headers = "u" + "".join(key.code for key in keys), getattr(node, "names", None)
        text = (keys[-1].text if keys else isinstance(title, str) and title) or code
        for entry, index in enumerate(
            np.ndindex(shape) if np.prod(shape) <= _WIDEST_INPUT or headers else []
        ):
            is_real = node.kinds[entry] == REAL if is_columns(node) else node.dtype.kind == "f"
            columns[leaf, entry] = Name(text + _index(index), code + _index(index), is_real)
            if headers and headers[entry] is not None and headers.count(headers[entry]) == 1:
                columns[leaf, entry] = Name(headers[entry], f"{code}[{quoted(headers[entry])}]", is_real)
    return dict(list(columns.items())[:_MOST_INPUTS])


def parameter_codes(params: PyTree) -> list[str]:
    """How a model's function reads each entry."""
    return [
        "p" + "".join(_key(key).code for key in path) + _index(index)
        for path, leaf in jax.tree.leaves_with_path(params)
        if isinstance(leaf, (np.ndarray, np.generic))
        for index in np.ndindex(leaf.shape)
    ]


class Vocabulary:
    def __init__(
        self,
        labels: Labels,
        states: int,
        channels: int,
        inputs: list[Name],
        parameters: list[Name],
        is_continuous: bool,
        laws: tuple[type, ...] = (),
    ) -> None:
        self.laws = laws
        self.labels, self.states, self.parameters, self.is_continuous = (
            labels,
            states,
            parameters,
            is_continuous,
        )
        self.equations = [*labels.state_names(states)[:states], *labels.channels(channels)]
        sensor = "signal" if laws else "y" if labels.residuals is None else "residual"
        self.codes = [*(f"x[{i}]" for i in range(states)), *(f"{sensor}[{i}]" for i in range(channels))]
        self.variables = [*map(Name, self.equations[:states], self.codes[:states]), *inputs]
        self.channels = self.equations[states:]

    def place(self, equation: int) -> str:
        what = "equation for" if equation < self.states else "signal of" if self.laws else "reading of"
        return f"the {what} {self.equations[equation]}"

    def subject(self, equation: int) -> str:
        return f"T{self.place(equation)[1:]}"

    def adding(self, port: str, place: int, code: str) -> str:
        """The statement that adds `code` there."""
        if port == "input":
            return f"{self.variables[self.states + place].code} += {code}"
        if place >= self.states and self.labels.residuals is not None:
            return f"{self.codes[place]} -= {code}"  # More in the prediction is less in the residual.
        prefix = "" if place >= self.states else "d" if self.is_continuous and port == "equation" else "next_"
        return f"{prefix}{self.codes[place]} += {code}"

    def noise(self, equation: int) -> str:
        """The code of an equation's noise variance."""
        own = equation < self.states
        return f"transition_cov[{equation}]" if own else f"observation_cov[{equation - self.states}]"

    def row(self, age: int) -> str:
        return f"row {age} of each record" if hasattr(self.labels, "each") else self.labels.row(age)


def rounded(value: float, error: float = 0.0) -> str:
    """With the digits that its error supports, and at least three."""
    digits = 2 + math.floor(math.log10(abs(value) / error)) if 0 < error < abs(value) < math.inf else 3
    return f"{value:.{min(max(digits, 3), 12)}g}"


def literal(value: Any, scale: float | None = None) -> str:
    """A number or a vector as code, to ten digits: of `scale`, if given, as for a place on an axis."""
    if np.ndim(value):
        return f"jnp.array([{', '.join(literal(entry, scale) for entry in value)}])"
    more = math.ceil(math.log10(abs(value) / scale)) if scale and abs(value) > scale else 0
    return f"{float(value):.{min(10 + more, 17)}g}"


def less(operand: str, number: str) -> str:
    return f"{operand} + {number[1:]}" if number.startswith("-") else f"{operand} - {number}"
