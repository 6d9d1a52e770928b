"""`prior_sd`: how far each given value can be trusted."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import arrow
from .._base.backend import Array, namespace
from .._model.coordinates import Coordinates, Vector
from .._model.parameters import Entries, Layout
from .._residuals.objectives import Quadratic


def read_prior(layout: Layout, free: Entries, prior_sd: Any, dtype: Any) -> Float[Any, " free"] | None:
    """Each free entry's prior standard deviation: infinite where there is none."""
    if prior_sd is None:
        return None
    if not isinstance(prior_sd, Mapping):
        raise TypeError(f"prior_sd must map names to standard deviations, not be {prior_sd!r}.")
    is_traced = any(isinstance(sd, jax.core.Tracer) for sd in jax.tree.leaves(dict(prior_sd)))
    xp: Any = jnp if is_traced else np
    sds = [xp.asarray(np.inf, dtype)] * len(layout.names)
    for entries, value in layout.by_entry(prior_sd, "prior_sd"):
        sd, name = xp.asarray(value, dtype).ravel(), layout.names[entries[0]]
        if any(np.isin(matrix, entries).any() for matrix in layout.covariances):
            raise ValueError(
                f"prior_sd cannot hold {name!r}, an entry of a covariance. Remove it, or freeze the matrix."
            )
        if len(sd) not in (1, len(entries)):
            raise ValueError(f"prior_sd for {name!r} has {len(sd)} values. Give 1, or all {len(entries)}.")
        if not is_traced and not (sd > 0).all():
            raise ValueError(
                f"prior_sd for {name!r} must be positive, not {value}. To fix a value, use `free`."
            )
        for position, entry in enumerate(entries):
            sds[entry] = sd[position % len(sd)]
    return xp.stack([sds[entry] for entry in free])


class Prior(NamedTuple):
    """The terms (θ − given) / sd at one point, and their derivatives in the coordinates."""

    terms: Vector
    slopes: Vector

    @classmethod
    def at(cls, point: Vector, coordinates: Coordinates, sds: Vector) -> "Prior":
        sds = namespace(sds).where(sds > 0, sds, np.nan)
        return cls((coordinates.natural(point) - coordinates.given) / sds, coordinates.slope(point) / sds)

    def added_to(self, local: Quadratic, rows: Float[Array, ""]) -> Quadratic:
        return local._replace(
            anchor=None if local.anchor is None else self.added_to(local.anchor, rows),
            value=local.value + (self.terms**2).sum() / rows,
            gradient=local.gradient + 2 * self.terms * self.slopes / rows,
            curvature=arrow.add_diagonal(local.curvature, 2 * self.slopes**2 / rows),
        )
