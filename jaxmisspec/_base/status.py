"""How a computation ended, as a code that survives `jit` and `vmap`."""

import enum
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from .backend import namespace, select
from .results import replaced


class NumericalWarning(RuntimeWarning):
    """A computation failed or lost precision. The result's `status` says the same."""


class DataWarning(UserWarning):
    """The data were accepted, but may not mean what the library takes them to mean."""


class StatusCode(enum.IntEnum):
    """The values of `Status.code`. From 10 on, a result must not be used."""

    # Saved studies hold these numbers: never reuse one.
    OK = 0
    AT_BOUND = 1
    UNIDENTIFIED = 2
    LOW_PRECISION = 3
    STEP_TOO_LONG = 4
    UNSEEN_STATE = 5
    FEW_PARTICLES = 6
    STEP_LIMIT = 10
    STALLED = 11
    NO_MINIMUM = 12
    NOT_FINITE = 13
    NOT_STATIONARY = 14
    TOO_LITTLE_DATA = 15
    NEGATIVE_STEP = 16
    CONTRADICTION = 17
    DIVERGED = 18
    FAILED_SIMULATIONS = 19
    INFINITE_DATA = 20
    BAD_PARAMETERS = 21
    BAD_INITIAL_COV = 22
    BAD_TRANSITION_COV = 23
    BAD_OBSERVATION_COV = 24
    OTHER_MODEL = 25
    BAD_LAW = 26
    BAD_READING = 27

    @property
    def message(self) -> str:
        """What the code means, and what to do."""
        return _message(self, -1, None)


_FIRST_FAILURE = StatusCode.STEP_LIMIT
_FIRST_BAD_ARGUMENT = StatusCode.INFINITE_DATA
NOT_A_COVARIANCE = (
    "is not a covariance: it must be finite, symmetric and positive semidefinite. Give variances, "
    "not standard deviations or a Cholesky factor, and keep parameters in range with `bounds`."
)
_SHORTEN = (
    "Raise `substeps` in `discretize` until the results stop changing. For a stiff system, use `stiff=True` "
    "if it is linear, and else an implicit solver with error control."
)
_MESSAGES = {
    StatusCode.OK: "OK.",
    StatusCode.AT_BOUND: (
        "The objective is lowest with a parameter at its bound, where its standard error is only a guide. "
        "Freeze it there, or widen the bound."
    ),
    StatusCode.UNIDENTIFIED: (
        "Some parameters are unidentified: the data cannot fix them. Freeze one with `free=`, or give it a "
        "`prior_sd`."
    ),
    StatusCode.LOW_PRECISION: (
        "Rounding is not small beside the noise in the data, so the result is rough. Use float64, with "
        'jax.config.update("jax_enable_x64", True), or subtract the level of the data.'
    ),
    StatusCode.STEP_TOO_LONG: (
        "The time step{what}{row} is too long for the system, so its integration is far off. " + _SHORTEN
    ),
    StatusCode.UNSEEN_STATE: (
        "The state{what} sets a noise's variance, but no reading's mean depends on it. This filter cannot "
        "learn a state from a variance, so the readings never move that state. Make the log variance the "
        "signal of observation_law=laws.Volatility(), or pass method=Particles(...)."
    ),
    StatusCode.FEW_PARTICLES: (
        "The particles collapsed{where}: next to none of them explained the reading, so the result is rough, "
        "and the log-likelihood is likely too low. Check that reading, or use more particles. If the "
        "readings are far more precise than their predictions, use EKF() or UKF()."
    ),
    StatusCode.STEP_LIMIT: (
        "The optimiser did not converge within `max_steps`. Raise it, change the learning rate, or use the "
        "default optimiser."
    ),
    StatusCode.STALLED: (
        "The optimiser stalled away from a minimum: no step lowered the objective. Check that the model is "
        "smooth and finite in its parameters, set `bounds`, or try another start."
    ),
    StatusCode.NO_MINIMUM: (
        "No minimum was found: the objective keeps falling as a parameter runs to its bound or grows without "
        "limit. Try another start, give that parameter a `prior_sd`, or freeze it."
    ),
    StatusCode.NOT_FINITE: (
        "The model failed{where}: a value or derivative was not finite, or a variance was negative, or an "
        "observation was predicted with no variance. Check the model's functions and noise there, or give it "
        "a `constraint`. With `discretize`, check too that the time step is positive and not too long."
    ),
    StatusCode.NOT_STATIONARY: (
        'initial_cov="stationary" needs a stable transition, and at these parameters it is not. Use '
        '"diffuse", or keep the parameters stable with `bounds`.'
    ),
    StatusCode.TOO_LITTLE_DATA: "Too few values were observed, or they do not vary. Give more data.",
    StatusCode.NEGATIVE_STEP: (
        "The model failed{where}: the time step{what}{row} is negative. It is the time since the row before, "
        "so sort the rows by time. To run backward, give positive steps and change the derivative's sign."
    ),
    StatusCode.CONTRADICTION: (
        "The model failed{where}: the reading{what}{row} contradicts what the row's other channels, the "
        "earlier rows or the start fix exactly, and has no noise to differ by. Correct it, mark it with NaN, "
        "or give it a variance in `observation_cov`."
    ),
    StatusCode.DIVERGED: (
        "The integration diverged, and the model failed{where}: the time step{what} is too long for the "
        "system. " + _SHORTEN
    ),
    StatusCode.FAILED_SIMULATIONS: (
        "Most series that were simulated from the model were not finite, or made the filter fail, so the "
        "data cannot be ranked among them. Look at one with `simulate`, or leave `simulations` out."
    ),
    StatusCode.INFINITE_DATA: "y is infinite{where}. Mark a missing value with NaN.",
    StatusCode.BAD_PARAMETERS: "A parameter is not finite or is outside its bounds. Move it inside them.",
    StatusCode.BAD_INITIAL_COV: f"initial_cov {NOT_A_COVARIANCE}",
    StatusCode.BAD_TRANSITION_COV: f"transition_cov {NOT_A_COVARIANCE}",
    StatusCode.BAD_OBSERVATION_COV: f"observation_cov {NOT_A_COVARIANCE}",
    StatusCode.BAD_LAW: (
        "An argument of observation_law is out of its range{where}. Keep parameters in range with `bounds`."
    ),
    StatusCode.BAD_READING: (
        "y holds a reading{where} that observation_law cannot give, such as a negative or fractional count. "
        "Correct it, or mark it with NaN."
    ),
    StatusCode.OTHER_MODEL: (
        "state was made with another model: its functions or noises differ. Pass the same as when it was "
        "made, or start again with state=None."
    ),
}


Names = Mapping[StatusCode, Sequence[Any] | None] | None  # The user's, for the number in that code's clue
# What a code's `Clue.value` is. All others hold a time step.
_NAMED = {StatusCode.CONTRADICTION: " of channel {}", StatusCode.UNSEEN_STATE: " {}"}
_CAVEATS = (StatusCode.UNSEEN_STATE, StatusCode.STEP_TOO_LONG)


def _message(code: StatusCode, step: int, what: str | None) -> str:
    where, row = (f" at step {step} (rows count from 0)", f" in row {step}") if step >= 0 else ("", "")
    return _MESSAGES[code].format(where=where, row=row, what=what or "")


class Clue(NamedTuple):
    """What compiled code found out about one cause."""

    row: Int[Array, ""]  # -1 if it found nothing
    value: Any  # The time step, or the number of the channel or the state


class Status(eqx.Module):
    """How a computation ended.

    Attributes:
        code: A `StatusCode`; 0 when there is nothing to report.
        step: The first bad row, counted from 0, or -1 if no row is to blame.
    """

    code: Int[Array, "*batch"]
    step: Int[Array, "*batch"]
    # By code. They ride beside `code`, so that a caveat hides no failure and costs an optimiser nothing.
    # `settle` reads and drops them before a user sees the status.
    _clues: dict[int, Clue] | None = eqx.field(default=None, repr=False)
    _what: str | None = eqx.field(default=None, static=True, repr=False)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether there is nothing to report."""
        return self.code == 0

    @property
    def failed(self) -> Bool[Array, "*batch"]:
        """Whether the result must not be used."""
        return self.code >= int(_FIRST_FAILURE)

    @property
    def _failure(self) -> "Status":
        """Without a mere caveat, which in `first_of` would hide a later failure."""
        xp = namespace(self.code)
        return Status(
            xp.where(self.failed, self.code, np.int32(0)), xp.where(self.failed, self.step, np.int32(-1))
        )

    @property
    def message(self) -> str:
        """What happened and what to do. For a batch, the count of each code."""
        codes = np.asarray(self.code)
        if codes.ndim:
            counts = zip(*np.unique(codes, return_counts=True), strict=True)
            return ", ".join(f"{count} {StatusCode(code).name}" for code, count in counts)
        code = StatusCode(int(codes))
        return _message(code, int(self.step), self._what or _words(self, code))

    def __int__(self) -> int:
        return int(self.code)

    def __str__(self) -> str:
        return self.message


_OK = Status(np.int32(0), np.int32(-1))  # type: ignore[arg-type]


def status_if(condition: ArrayLike, code: StatusCode, step: ArrayLike = -1) -> Status:
    """`code` where the condition holds, and OK elsewhere."""
    xp = namespace(condition, step)
    if xp is np and not np.ndim(condition) and not condition:
        return _OK
    return Status(
        xp.where(condition, np.int32(code), np.int32(0)),
        xp.where(condition, xp.asarray(step, np.int32), np.int32(-1)),
    )


def status_of_rows(bad: Bool[Array, " rows"], code: StatusCode) -> Status:
    """`code` with the first bad row, if there is one."""
    xp, rows = namespace(bad), len(bad)
    first = xp.min(xp.where(bad, xp.arange(rows, dtype=np.int32), rows))
    return status_if(first < rows, code, first)


def with_clue(status: Status, code: StatusCode, clue: Clue) -> Status:
    return Status(status.code, status.step, (status._clues or {}) | {int(code): clue})


def first_of(*statuses: Status) -> Status:
    """The first status that is not OK, with the clues of all."""
    clues: dict[int, Clue] = {}
    for cause, clue in (item for status in statuses for item in (status._clues or {}).items()):
        clues[cause] = select(clues[cause].row >= 0, clues[cause], clue) if cause in clues else clue
    if namespace(*(status.code for status in statuses)) is np and not any(s.code.ndim for s in statuses):
        first = next((status for status in statuses if status.code), _OK)
        return Status(first.code, first.step, clues) if clues else first
    code, step = statuses[-1].code, statuses[-1].step
    for status in reversed(statuses[:-1]):
        code, step = jnp.where(status.ok, code, status.code), jnp.where(status.ok, step, status.step)
    return Status(code, step, clues or None)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _words(status: Status, code: StatusCode, names: Names = None) -> str | None:
    clue = (status._clues or {}).get(StatusCode.STEP_TOO_LONG if code == StatusCode.DIVERGED else code)
    if clue is None:
        return None
    if code not in _NAMED:
        return f" of {float(clue.value):g}"
    number, known = int(clue.value), (names or {}).get(code)
    unnamed = f"x[{number}]" if code == StatusCode.UNSEEN_STATE else number
    return _NAMED[code].format(unnamed if known is None else repr(str(known[number])))


def settle(status: Status) -> Status:
    """With the code that its clues call for, and without them."""
    code, step, clues = status.code, status.step, status._clues or {}
    xp = namespace(code)
    for caveat in (caveat for caveat in _CAVEATS if caveat in clues):
        row = clues[caveat].row
        if caveat == StatusCode.STEP_TOO_LONG:
            has_diverged = (code == int(StatusCode.NOT_FINITE)) & (row >= 0) & (row <= step)
            code = xp.where(has_diverged, np.int32(StatusCode.DIVERGED), code)
        applies = (row >= 0) & (code < int(_FIRST_FAILURE))
        code = xp.where(applies, np.int32(caveat), code)
        step = xp.where(applies, row if caveat == StatusCode.STEP_TOO_LONG else np.int32(-1), step)
    return Status(code, step)


def announce(status: Status, names: Names = None, is_rough: bool = False) -> Status:
    """Raise for a bad argument and warn for a numerical failure, and give the status as users see it.

    The status must be concrete. `is_rough` says that the user has been told of low precision.
    """
    if status._clues and all(int(clue.row) < 0 for clue in status._clues.values()):
        status = replaced(status, _clues=None)
    if status._clues:
        found = jax.tree.map(np.asarray, status)
        settled = settle(found)
        code = StatusCode(int(settled.code))
        told = StatusCode.STEP_TOO_LONG if code == StatusCode.DIVERGED else code
        for caveat in (caveat for caveat in _CAVEATS if caveat != told and caveat in found._clues):
            if code < _FIRST_BAD_ARGUMENT and (row := int(found._clues[caveat].row)) >= 0:
                warn(_message(caveat, row, _words(found, caveat, names)), NumericalWarning)
        leaves = (
            (status.code, status.step) if code == found.code else jax.device_put((settled.code, settled.step))
        )
        status = Status(leaves[0], leaves[1], _what=_words(found, code, names))
    number = int(status.code)
    if number >= _FIRST_BAD_ARGUMENT:
        raise ValueError(status.message)
    if number >= StatusCode.LOW_PRECISION + is_rough:
        warn(status.message, NumericalWarning)
    return status
