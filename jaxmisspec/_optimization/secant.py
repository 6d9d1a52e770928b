"""Learns the curvature that Gauss-Newton leaves out.

That term matters when the residuals stay large, as they do under a wrong structure: without it a fit crawls,
and cannot tell that it has arrived. BFGS updates recover it from gradients that were computed anyway.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .._base import arrow, linalg
from .._base.arrow import Arrow, Curvature
from .._base.backend import Array, namespace, select
from .._model.coordinates import Vector
from .._residuals.objectives import Quadratic

# Gauss-Newton has failed along a step whose true curvature is this many times its own.
_SHORTFALL = 3.0
_STEADY = 1.5


class Secant(NamedTuple):
    curvature: Any
    reference: Vector  # The diagonal of the Gauss-Newton curvature that it grew from
    distrust: Int[Array, ""]  # Accepted steps to go before Gauss-Newton is believed again

    @classmethod
    def starting_from(cls, curvature: Curvature) -> "Secant":
        return cls(curvature, arrow.diagonal(curvature), np.int32(0))

    def after(self, step: Vector, old: Quadratic, new: Quadratic, is_accepted: Array) -> "Secant":
        """The curvature at the better end of a step."""
        xp = namespace(step)
        if isinstance(new.curvature, Arrow) or isinstance(old.curvature, Arrow):  # An update would fill it.
            return select(is_accepted, self.starting_from(new.curvature), self)
        change, pushed = new.gradient - old.gradient, linalg.matvec(self.curvature, step)
        found, assumed = linalg.dot(step, change), linalg.dot(step, pushed)
        with np.errstate(all="ignore"):  # What is not finite is not used.
            updated = (
                self.curvature + linalg.outer(change, change / found) - linalg.outer(pushed, pushed / assumed)
            )
        is_usable = (found > 0.1 * assumed) & xp.isfinite(old.value + new.value + updated.sum())
        claimed = linalg.dot(step, linalg.matvec(old.curvature + new.curvature, step)) / 2
        has_failed = is_usable & (found > _SHORTFALL * claimed)
        distrust = xp.where(has_failed, len(step) + 1, xp.maximum(self.distrust - is_accepted, 0))
        own = arrow.diagonal(new.curvature)
        is_steady = ((own <= _STEADY * self.reference) & (self.reference <= _STEADY * own)).all()
        is_learning = (distrust > 0) | (is_accepted & is_steady)
        learned = Secant(select(is_usable & is_learning, updated, self.curvature), self.reference, distrust)
        return select(
            is_accepted & ~(is_learning & (is_usable | (distrust > 0))),
            self.starting_from(new.curvature),
            learned,
        )
