"""Turns the words of a command line into models and parameters."""

import functools
import importlib
import json
import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base import checks
from .._model.model import StateSpaceModel
from .presets import PRESETS


def imported(reference: str) -> Any:
    """The object that `module:attribute` names. The working directory is searched first."""
    name, _, attribute = reference.partition(":")
    if not all(part.isidentifier() for part in (*name.split("."), *attribute.split("."))) or name.endswith(
        ".py"
    ):
        raise ValueError(
            f"{reference!r} is not module:attribute. For `model` in my_file.py, write my_file:model."
        )
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        module = importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise  # One of the module's own imports
        raise ValueError(f"There is no module {name!r}. Run from its directory, or install it.") from None
    try:
        return functools.reduce(getattr, attribute.split("."), module)
    except AttributeError:
        known = [known for known in vars(module) if not known.startswith("_")]
        raise ValueError(
            f"Module {name!r} has no {attribute!r}. {checks.suggestion(attribute, known)}"
        ) from None


def read_model(word: str) -> StateSpaceModel:
    if word in PRESETS:
        return PRESETS[word].model()
    if ":" not in word:
        hint = checks.suggestion(word, list(PRESETS))
        raise ValueError(f"Unknown model {word!r}. {hint} Or name your own as module:attribute.")
    found = imported(word)
    model = found() if callable(found) else found
    if not isinstance(model, StateSpaceModel):
        raise TypeError(
            f"{word} must be a StateSpaceModel or a function that gives one, not {type(model).__name__}."
        )
    return model


def _numbers(option: str, name: str, text: str) -> Any:
    try:
        return np.array(json.loads(text), float) if text.lstrip().startswith("[") else float(text)
    except (ValueError, TypeError):
        raise ValueError(
            f"{option} gives {name!r} the value {text!r}. Write a number, or a list such as [1,2]."
        ) from None


def read_values(option: str, words: Sequence[str], base: Any = None) -> Any:
    """One module:attribute, or NAME=VALUE words that replace entries of `base`."""
    if len(words) == 1 and "=" not in words[0] and ":" in words[0]:
        return imported(words[0])
    values = {}
    for word in words:
        name, _, text = word.rpartition("=")
        if not name:
            raise ValueError(f"{option} takes NAME=VALUE words or one module:attribute, not {word!r}.")
        if name in values:
            raise ValueError(f"{option} gives {name!r} twice. Keep one.")
        values[name] = _numbers(option, name, text)
    if base is None or not values:
        return values or base
    if not isinstance(base, Mapping):
        raise TypeError(f"The parameters are not a dict, so give {option} as module:attribute too.")
    for name in values.keys() - base.keys():
        raise ValueError(
            f"{option} names {name!r}, which is no parameter. {checks.suggestion(name, list(base))}"
        )
    return {**base, **values}
