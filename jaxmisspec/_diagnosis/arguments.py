"""Reads the arguments of `diagnose` that name equations, kinds and the caller's own terms."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._model.parameters import is_number
from .._model.system import System
from .._terms.augment import augment
from .._terms.kinds import NAMES
from .._terms.kinds.custom import Custom
from .._terms.term import Number, Term
from .._terms.vocabulary import Vocabulary, quoted
from .setting import Setting, shared_layout

_FORM = 'a dict such as {"sin(angle)": ("x[1]", lambda p, x, u: jnp.sin(x[0]))}, or a list of `Term`s'


def read_equations(argument: str, where: Any, words: Vocabulary) -> list[int]:
    found = []
    for one in where if isinstance(where, Iterable) and not isinstance(where, str) else [where]:
        one = checks.one_of(argument, one, list(dict.fromkeys([*words.codes, *words.equations])))
        if one not in words.codes and words.equations.count(one) > 1:
            raise ValueError(
                f'{argument} is {one!r}, which names a state and a channel. Write "x[i]" or "y[i]".'
            )
        found.append((words.codes if one in words.codes else words.equations).index(one))
    return sorted(set(found))


def read_kinds(kinds: Any, custom: Iterable[Term]) -> set[str]:
    known = list(dict.fromkeys([*NAMES, *(term.kind for term in custom)]))
    if kinds is None:
        return set(known)
    listed = kinds if isinstance(kinds, Iterable) and not isinstance(kinds, str) else [kinds]
    return {checks.one_of("kind in `kinds`", kind, known) for kind in listed}


def _of_instance(term: Term, words: Vocabulary) -> list[tuple[Term, bool]]:
    name = type(term).__name__
    numbers = term.parameters()
    if not (isinstance(numbers, Mapping) and all(isinstance(one, Number) for one in numbers.values())):
        raise TypeError(f"{name}.parameters must give a dict of Term.Number(start, lower, upper).")
    if not term._count:
        raise ValueError(f"{name} has no parameter to fit. Give it one: the first is its size.")
    for key, number in numbers.items():
        if (
            not np.all((number.lower < np.asarray(number.start)) & (np.asarray(number.start) < number.upper))
            and not number.is_fixed
        ):
            raise ValueError(
                f"{name}'s parameter {key!r} starts at {number.start}. Start it strictly inside its bounds."
            )
    is_position = isinstance(term.equation, int) and 0 <= term.equation < len(words.codes)
    places = [term.equation] if is_position else read_equations(f"equation of {name}", term.equation, words)
    return [(term._with(equation=place), True) for place in places]


def read_terms(terms: Any, words: Vocabulary) -> list[tuple[Term, bool]]:
    """Each term in each of its equations, and whether the caller put it there."""
    terms = [terms] if isinstance(terms, Term) else {} if terms is None else terms
    if isinstance(terms, list | tuple) and all(isinstance(term, Term) for term in terms):
        terms = dict(enumerate(terms))
    if not isinstance(terms, Mapping):
        raise TypeError(f"terms must be {_FORM}, not a {type(terms).__name__} of anything else.")
    found = []
    for name, value in terms.items():
        if isinstance(value, Term):
            found += _of_instance(value, words)
            continue
        pair = (words.codes, value) if callable(value) else value
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and callable(pair[1])):
            raise TypeError(f"terms[{name!r}] is {value!r}, but terms must be {_FORM}.")
        code = f"terms[{quoted(str(name))}]{'' if callable(value) else '[1]'}(p, x, u)"
        places = read_equations(f"equation of terms[{name!r}]", pair[0], words)
        found += [(Custom(place, pair[1], str(name), code), not callable(value)) for place in places]
    return found


def check_terms(terms: Iterable[Term], setting: Setting) -> None:
    """A fault in a caller's term is raised here, before anything is compiled."""
    series, layout = setting.series, shared_layout(setting.series.layout)
    for term in {
        term._with(equation=0) if isinstance(term, Custom) else term: term for term in terms
    }.values():
        starts = {name: number.start for name, number in term.parameters().items()}
        model, params, _ = augment(
            series.model, layout.tree(np.ones(len(layout.names))), [(term, starts)], setting.extension
        )

        def trace(inputs: Any, model: Any = model, params: Any = params) -> None:
            system = System(
                model,
                jax.tree.map(lambda leaf: jnp.asarray(leaf) if is_number(leaf) else leaf, params),
                inputs,
                series.y.dtype,
            )
            system.transition(system.initial_mean, system.first_input)
            system.status_of_noises()

        jax.eval_shape(trace, series.inputs)
