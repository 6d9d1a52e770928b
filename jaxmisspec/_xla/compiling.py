"""Compiles the public functions once per model and shape."""

import contextlib
import contextvars
import functools
import inspect
import operator
import threading
from collections.abc import Callable, Sequence
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from . import fusion, jax_settings, shards, switch, takeover
from .cache import Clearable

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_ARRAYS = (jax.Array, np.ndarray, np.generic)
_has_transform = contextvars.ContextVar("has_transform", default=False)
# Two threads that trace one cached `custom_jvp` at once can fail inside JAX. Compilation still overlaps.
_tracing = threading.RLock()


@functools.cache
def _trace_states() -> tuple[Callable[[], Any], Any]:
    """What gives the present state of tracing, and that state when nothing traces."""
    from jax.extend.core import get_opaque_trace_state

    with jax.core.eval_context():
        return get_opaque_trace_state, get_opaque_trace_state()


def is_plain_call() -> bool:
    """Whether no JAX transform is tracing the caller, so that values can be checked."""
    if switch.is_tuned():
        try:
            current, plain = _trace_states()
            return bool(current() == plain)
        except Exception as error:
            switch.give_up(error)
    return not _is_called_by_jax()


def _is_called_by_jax() -> bool:
    """No public function says whether a transform is active. But a transform calls what it traces."""
    frame = inspect.currentframe()
    while frame is not None and not str(frame.f_globals.get("__name__")).startswith("jax."):
        frame = frame.f_back
    return frame is not None


def is_under_transform() -> bool:
    """Inside a `compiled` function: whether a transform is tracing its caller."""
    return _has_transform.get()


@functools.singledispatch
def as_given(argument: Any) -> Any:
    """An argument as the user gave it, so that an error quotes their shapes. Padded types register here."""
    return argument


class compiled(Generic[Arguments, Result]):
    """`jax.jit` that traces array leaves, treats all others as static, and fuses loops on JAX 0.10."""

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        def call(arrays: list[Any], structure: Any, others: list[Any]) -> Result:
            leaves = [other if array is None else array for array, other in zip(arrays, others, strict=True)]
            args, kwargs = jax.tree.unflatten(structure, leaves)
            return function(*args, **kwargs)

        @functools.wraps(function)
        def run(arrays: list[Any], static: tuple[Any, ...], permit: Any) -> Result:
            is_plain, path, structure, *others = static
            token = _has_transform.set(not is_plain)
            alone = _tracing if is_plain else contextlib.nullcontext()
            offer = None if path == "fastest" else takeover.Offer()
            try:
                with alone, fusion.allowed(permit), takeover.collecting(offer), jax_settings.own_settings():
                    if is_plain or path == "plain":
                        result = call(arrays, structure, others)
                        if offer and offer.seconds:
                            self._offers.entries[_program(arrays, static)] = offer
                        return result
                    return shards.on_own_shard(lambda arrays: call(arrays, structure, others), arrays)
            finally:
                _has_transform.reset(token)

        del run.__wrapped__
        self._jitted = jax.jit(run, static_argnums=1)
        self._run = run
        # The programs that could not be fused, and those that failed on the tuned path.
        self._refused, self._failed = Clearable(), Clearable()
        self._offers = Clearable()

    @functools.cached_property
    def _fused(self) -> Callable[..., Result]:
        return jax.jit(self._run, static_argnums=1, compiler_options=fusion.COMPILER_OPTIONS)

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        arrays, rest = _arrays_and_rest(args, kwargs)
        if not is_plain_call():
            return shards.off_explicit_axes(lambda arrays: self._call(arrays, rest, False), arrays)
        try:
            return self._call(arrays, rest, True)
        except ValueError as error:
            raise self._in_given_shapes(error, args, kwargs) from error.__cause__

    def _in_given_shapes(self, error: ValueError, args: Sequence[Any], kwargs: Any) -> ValueError:
        given = tuple(map(as_given, args))
        if all(map(operator.is_, given, args)):
            return error
        arrays, rest = _arrays_and_rest(given, kwargs)
        try:
            with switch.plain():
                self._jitted.eval_shape(arrays, (True, "plain", *rest), None)
        except ValueError as own:
            return own
        error.add_note("That counts the rows that are added as padding. JAXMISSPEC_PLAIN=1 adds none.")
        return error

    def for_other(self, changing: Sequence[Any], *args: Any) -> Callable[..., Result]:
        """A plain call with these arguments, as a function of some arrays among them."""
        arrays, rest = _arrays_and_rest(args, {})
        places = [next(i for i, array in enumerate(arrays) if array is own) for own in changing]
        # A scalar cannot change, so it is sent once.
        arrays = [jax.device_put(array) if isinstance(array, np.generic) else array for array in arrays]
        static, has_run = (True, "tuned", *rest), False
        usual, permit = (self._fused, _permit()) if fusion.needed() else (self._jitted, None)

        def call(*others: Any) -> Result:
            nonlocal has_run
            filled = arrays.copy()
            for place, other in zip(places, others, strict=True):
                filled[place] = other
            # The choices in `_call` take as long as a short series. It still sorts out any failure.
            if has_run and switch.is_tuned() and not (self._failed or self._refused or self._offers):
                with contextlib.suppress(Exception):
                    return usual(filled, static, permit)
            has_run = True
            return self._call(filled, rest, True)

        return call

    def _call(self, arrays: list[Any], rest: tuple[Any, ...], is_plain: bool) -> Result:
        failure, static = None, (is_plain, "tuned", *rest)
        if switch.is_tuned() and not (self._failed and _program(arrays, static) in self._failed.entries):
            try:
                return self._call_tuned(arrays, static)
            except Exception as error:
                failure = error
        # A fault of the caller's is raised here too. If this call works, the fault was the tuned path's.
        with switch.plain(), jax_settings.explained():
            result = self._jitted(arrays, (is_plain, "plain", *rest), None)
        if failure is not None:
            self._failed.entries[_program(arrays, static)] = None
            switch.report(failure)
        return result

    def _call_tuned(self, arrays: list[Any], static: tuple[Any, ...]) -> Result:
        if self._offers and (offer := self._offers.entries.get(_program(arrays, static))) and offer.is_due():
            static = (static[0], "fastest", *static[2:])
        fuses = static[0] and fusion.needed()
        if fuses and not (self._refused and _program(arrays, static) in self._refused.entries):
            try:
                return self._fused(arrays, static, _permit())
            except (jax.errors.JaxRuntimeError, fusion.Declined) as error:
                if any(option in str(error) for option in fusion.COMPILER_OPTIONS):
                    raise
                self._refused.entries[_program(arrays, static)] = None
        return self._jitted(arrays, static, None)


@functools.cache
def _permit() -> jax.Array:
    return jax.device_put(np.True_)


def _arrays_and_rest(args: Any, kwargs: Any) -> tuple[list[Any], tuple[Any, ...]]:
    leaves, structure = jax.tree.flatten((args, kwargs))
    arrays = [leaf if isinstance(leaf, _ARRAYS) else None for leaf in leaves]
    return arrays, (structure, *(None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves))


def _program(arrays: list[Any], static: tuple[Any, ...]) -> tuple[Any, ...]:
    return static, *((array.shape, array.dtype) for array in arrays if array is not None)
