"""What a term may know of a row."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._screening.survey import Survey

ONE = -1  # The place of a variable that is always 1


@dataclasses.dataclass(frozen=True)
class Now:
    """In a transition the states are the last row's, or those within the step. On the host, each value is a
    column of rows.
    """

    variables: Float[Any, "variables *rows"]  # The model's states, and then its input columns
    states: int
    p: Any = None
    u: Any = None
    z: Any = None
    dt: Any = 1.0
    steps: Any = 1.0  # The row's length, in typical steps
    count: Any = None  # Of the rows before this one
    time: Any = None  # In typical steps since the first row
    past: Any = None  # See `Term._delay`
    of_slots: Any = None
    of_block: Any = None
    parameters: Any = None  # On the host: the model's own, by their entry
    is_continuous: bool = False
    in_reading: bool = False

    @classmethod
    def of_survey(cls, survey: Survey) -> "Now":
        clock = survey.clock
        return cls(
            np.moveaxis(survey.values, 2, 0), survey.states, count=clock.ages.astype(float), time=clock.time
        )

    @property
    def x(self) -> Float[Any, " states"]:
        return self.variables[: self.states]

    @property
    def row(self) -> Any:
        if self.count is None:
            raise ValueError(
                "A term reads now.row, but keeps no count. Set `counts_rows = True` in its class."
            )
        return self.count

    def variable(self, place: Any) -> Any:
        if not isinstance(place, jax.Array):
            return 1.0 if place == ONE else self.variables[place]
        return jnp.where(place == ONE, 1, pick(self.variables, jnp.maximum(place, 0)))

    def replace(self, **fields: Any) -> "Now":
        return dataclasses.replace(self, **fields)


def pick(values: Any, place: Any) -> Any:
    """`values[place]`. A gather would keep a loop from fusing."""
    if not isinstance(place, jax.Array):
        return values[place]
    return jax.lax.dynamic_index_in_dim(values, place, keepdims=False, allow_negative_indices=False)
