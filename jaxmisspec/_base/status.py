"""How a computation ended, as a code that survives `jit` and `vmap`."""

import enum
import os
import sys
import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from .backend import namespace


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
    STEP_LIMIT = 10
    STALLED = 11
    NO_MINIMUM = 12
    NOT_FINITE = 13
    NOT_STATIONARY = 14
    TOO_LITTLE_DATA = 15
    INFINITE_DATA = 20
    BAD_PARAMETERS = 21
    BAD_INITIAL_COV = 22
    BAD_TRANSITION_COV = 23
    BAD_OBSERVATION_COV = 24
    OTHER_MODEL = 25

    @property
    def message(self) -> str:
        """What the code means, and what to do."""
        return _MESSAGES[self].replace("{where}", "")


_FIRST_FAILURE = StatusCode.STEP_LIMIT
_FIRST_BAD_ARGUMENT = StatusCode.INFINITE_DATA
NOT_A_COVARIANCE = (
    "is not a covariance: it must be finite, symmetric and positive semidefinite. Give variances, "
    "not standard deviations or a Cholesky factor, and keep parameters in range with `bounds`."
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
        "a `constraint`."
    ),
    StatusCode.NOT_STATIONARY: (
        'initial_cov="stationary" needs a stable transition, and at these parameters it is not. Use '
        '"diffuse", or keep the parameters stable with `bounds`.'
    ),
    StatusCode.TOO_LITTLE_DATA: "Too few values were observed, or they do not vary. Give more data.",
    StatusCode.INFINITE_DATA: "y is infinite{where}. Mark a missing value with NaN.",
    StatusCode.BAD_PARAMETERS: "A parameter is not finite or is outside its bounds. Move it inside them.",
    StatusCode.BAD_INITIAL_COV: f"initial_cov {NOT_A_COVARIANCE}",
    StatusCode.BAD_TRANSITION_COV: f"transition_cov {NOT_A_COVARIANCE}",
    StatusCode.BAD_OBSERVATION_COV: f"observation_cov {NOT_A_COVARIANCE}",
    StatusCode.OTHER_MODEL: (
        "state was made with another model: its functions or noises differ. Pass the same as when it was "
        "made, or start again with state=None."
    ),
}


class Status(eqx.Module):
    """How a computation ended.

    Attributes:
        code: A `StatusCode`; 0 when there is nothing to report.
        step: The first bad row, counted from 0, or -1 if no row is to blame.
    """

    code: Int[Array, "*batch"]
    step: Int[Array, "*batch"]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether there is nothing to report."""
        return self.code == 0

    @property
    def failed(self) -> Bool[Array, "*batch"]:
        """Whether the result must not be used."""
        return self.code >= int(_FIRST_FAILURE)

    @property
    def message(self) -> str:
        """What happened and what to do. For a batch, the count of each code."""
        codes = np.asarray(self.code)
        if codes.ndim:
            counts = zip(*np.unique(codes, return_counts=True), strict=True)
            return ", ".join(f"{count} {StatusCode(code).name}" for code, count in counts)
        step = int(self.step)
        where = f" at step {step} (rows count from 0)" if step >= 0 else ""
        return _MESSAGES[StatusCode(int(codes))].replace("{where}", where)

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


def first_of(*statuses: Status) -> Status:
    """The first status that is not OK."""
    if namespace(*(status.code for status in statuses)) is np and not any(s.code.ndim for s in statuses):
        return next((status for status in statuses if status.code), _OK)
    code, step = statuses[-1].code, statuses[-1].step
    for status in reversed(statuses[:-1]):
        code, step = jnp.where(status.ok, code, status.code), jnp.where(status.ok, step, status.step)
    return Status(code, step)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def announce(status: Status) -> None:
    """Raise for a bad argument and warn for a numerical failure. The status must be concrete."""
    code = int(status.code)
    if code >= _FIRST_BAD_ARGUMENT:
        raise ValueError(status.message)
    if code >= StatusCode.LOW_PRECISION:
        warn(status.message, NumericalWarning)
