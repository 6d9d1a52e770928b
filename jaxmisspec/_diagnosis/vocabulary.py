"""What the users call their states, channels and inputs, and how their own terms are read."""

import json
import keyword
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._base import checks
from .._base.columns import is_columns
from .._data.labels import Labels
from .terms import Term, Variables

# A wider array describes the observations, as the strikes of an option chain do.
_WIDEST_INPUT, _MOST_INPUTS = 8, 24


class Name(NamedTuple):
    text: str
    code: str  # As a model's function reads it


def _key(key: Any) -> Name:
    if isinstance(key, jax.tree_util.GetAttrKey):
        return Name(key.name, f".{key.name}")
    value = key.idx if isinstance(key, jax.tree_util.SequenceKey) else key.key
    return (
        Name(value, f"[{json.dumps(value, ensure_ascii=False)}]")
        if isinstance(value, str)
        else Name("", f"[{value}]")
    )


def input_columns(inputs: PyTree, title: Any) -> dict[tuple[int, int], Name]:
    """The entries of a row of `inputs` that terms may use. `title` is the name of a lone column."""
    columns = {}
    for leaf, (path, node) in enumerate(jax.tree.leaves_with_path(inputs, is_leaf=is_columns)):
        keys, shape = [_key(key) for key in path], node.shape[1:]
        code, headers = "u" + "".join(key.code for key in keys), getattr(node, "names", None)
        text = (keys[-1].text if keys else isinstance(title, str) and title) or code
        for entry, index in enumerate(
            np.ndindex(shape) if np.prod(shape) <= _WIDEST_INPUT or headers else []
        ):
            place = f"[{', '.join(map(str, index))}]" if index else ""
            columns[leaf, entry] = Name(text + place, code + place)
            if headers and headers[entry] is not None and headers.count(headers[entry]) == 1:
                columns[leaf, entry] = Name(
                    headers[entry], code + _key(jax.tree_util.DictKey(headers[entry])).code
                )
    return dict(list(columns.items())[:_MOST_INPUTS])


class Vocabulary:
    def __init__(self, labels: Labels, states: int, channels: int, inputs: list[Name]) -> None:
        self.labels, self.states = labels, states
        self.equations = [*labels.state_names(states), *labels.channels(channels)]
        self.codes = [*(f"x[{i}]" for i in range(states)), *(f"y[{i}]" for i in range(channels))]
        self.variables = [*map(Name, self.equations[:states], self.codes[:states]), *inputs]
        self.variables += [
            Name(f"(previous({_operand(t)}) - {_operand(t)})", f"({_previous(c)} - {c})") for t, c in inputs
        ]

    def _equations_of(self, name: str, where: Any) -> list[int]:
        found = []
        for one in [where] if isinstance(where, str) or not np.ndim(where) else where:
            argument = f"The equation of terms[{name!r}]"
            one = checks.one_of(argument, one, list(dict.fromkeys([*self.codes, *self.equations])))
            if one not in self.codes and self.equations.count(one) > 1:
                raise ValueError(
                    f'{argument} is {one!r}, which names a state and a channel. Write "x[i]" or "y[i]".'
                )
            found.append((self.codes if one in self.codes else self.equations).index(one))
        return sorted(set(found))

    def read_terms(self, terms: Any) -> tuple[tuple[Callable[..., Any], ...], list[list[int]]]:
        """The caller's functions, and the equations in which each is tried."""
        form = 'a dict such as {"sin(angle)": ("x[1]", lambda p, x, u: jnp.sin(x[0]))}'
        if not isinstance(terms, Mapping | None):
            raise TypeError(f"terms must be {form}, not a {type(terms).__name__}.")
        functions, equations = [], []
        for name, value in (terms or {}).items():
            pair = (self.codes, value) if callable(value) else value
            if not (isinstance(pair, tuple | list) and len(pair) == 2 and callable(pair[1])):
                raise TypeError(f"terms[{name!r}] is {value!r}, but terms must be {form}.")
            functions.append(pair[1])
            equations.append(self._equations_of(name, pair[0]))
            self.variables.append(
                Name(str(name), f"terms[{json.dumps(str(name), ensure_ascii=False)}](p, x, u)")
            )
            if not callable(value):
                self.variables[-1] = Name(
                    str(name), self.variables[-1].code.replace("](p, x, u)", "][1](p, x, u)")
                )
        return tuple(functions), equations

    def variable(self, place: int) -> Name:
        return Name("1", "1") if place < 0 else [*self.variables, Name("row", "row")][place]

    def expression(self, term: Term, shape: float, as_code: bool = False) -> str:
        """A term without its coefficient."""

        def operand(place: int) -> str:
            name = self.variable(place)
            is_bare = term.kind in ("delay", "offset", "custom")
            return name.code if as_code else name.text if is_bare else _operand(name.text)

        a, b, xp, digits = operand(term.first), operand(term.second), "jnp." * as_code, 10 if as_code else 4
        number = f"{shape:.{digits}g}"
        less = f"{a} {'+' if shape < 0 else '-'} {abs(shape):.{digits}g}"
        if term.kind == "saturation":
            beyond, rounding = less if term.form == "above" else f"{number} - {a}", f"{term.rounding:.6g}"
            return (
                f"{rounding} * jax.nn.softplus(({beyond}) / {rounding})" if as_code else f"max({beyond}, 0)"
            )
        centred = f"({less})" if shape else a
        return {
            "product": a if term.second < 0 else f"{a} * {b}",
            "square": f"{centred}**2",
            "cubic": f"{centred}**3",
            "friction": f"{xp}tanh({a} / {number})",
            "drag": f"{a} * {xp}abs({a})",
            "step": f"({a} >= {shape:.0f})",
            "shock": f"({a} == {shape:.0f})",
            "factor": "its noise variance",
            "added": "a noise variance",
            "coloured": f"the variance of AR(1) noise with coefficient {shape:.3g}",
        }[term.form]


def _operand(text: str) -> str:
    is_plain = text.partition("[")[0].isidentifier() and not keyword.iskeyword(text)
    return text if is_plain else f"`{text}`"


def _previous(code: str) -> str:
    return code.replace("u", "previous_u", 1)


def check_custom(variables: Variables, vocabulary: Vocabulary, p: PyTree, x: Any, u: PyTree) -> None:
    for place, function in zip(variables.of_custom, variables.custom, strict=True):
        shape = jax.numpy.shape(function(p, x, u))
        if np.prod(shape) != 1:
            raise ValueError(
                f"terms[{vocabulary.variable(place).text!r}] gives shape {shape}, but must give one number: "
                "the term without its coefficient."
            )
