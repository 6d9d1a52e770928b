"""Gives a minimum its derivatives, by the implicit function theorem: the gradient there stays zero."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool

from .._base import arrow, linalg
from .._base.backend import Array
from .._data.pool import Series
from .._model.coordinates import Vector
from .._xla import jax_settings
from .landscape import Landscape
from .multistart import Found, search
from .options import FitOptions


def _constant(tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, tree
    )


@eqx.filter_custom_jvp
def follow(fit: tuple[Series, FitOptions], point: Vector, fell_back: Array, at_bound: Array) -> Vector:
    """`point`, which must be the minimum of `fit`, with its derivatives in `fit`."""
    return point


@follow.def_jvp
@jax_settings.own_settings()  # JAX calls this after the compiled function has returned.
def _follow_with_slope(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    fit, point, fell_back, at_bound = primals
    landscape = Landscape.of(*fit)

    def gradient(fit: tuple[Series, FitOptions], point: Vector) -> Vector:
        return jnp.where(at_bound, 0, Landscape.of(*fit).evaluate(point, fell_back).gradient)

    _, push = eqx.filter_jvp(lambda fit: gradient(fit, point), (fit,), (tangents[0],))
    # Through `follow` again, so that higher derivatives see the point move too.
    point = follow(*primals)
    if push is None:
        return point, jnp.zeros_like(point)
    return point, -_solve(landscape, lambda at: gradient(fit, at), point, at_bound, push)


def _solve(
    landscape: Landscape,
    gradient: Callable[[Vector], Vector],
    point: Vector,
    at_bound: Bool[Array, " free"],
    push: Vector,
) -> Vector:
    def bend(move: Vector) -> Vector:
        return jnp.where(at_bound, move, jax.jvp(gradient, (point,), (jnp.where(at_bound, 0, move),))[1])

    if not landscape.is_compact:
        hessian = jax.vmap(bend)(jnp.eye(len(point), dtype=point.dtype))
        return arrow.solve(linalg.symmetrize(hessian), push)
    guess = landscape.evaluate(point).curvature
    tolerance = linalg.epsilon(point) ** 0.6
    return jax.scipy.sparse.linalg.cg(
        bend, push, tol=tolerance, maxiter=200, M=lambda x: arrow.solve(guess, x)
    )[0]


def differentiable_search(series: Series, options: FitOptions, start: Array) -> Found:
    """`search`, whose loops are never differentiated."""
    fixed = _constant((series, options))
    found = search(Landscape.of(*fixed), fixed[0], fixed[1], _constant(start))
    minimum = found.minimum
    point = follow((series, options), minimum.point, found.fell_back, minimum.at_bound)
    return found._replace(minimum=minimum._replace(point=point))
