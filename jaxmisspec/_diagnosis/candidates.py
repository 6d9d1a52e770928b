"""Which terms are tried, and the share of the level that each is tested at."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float

from .._data.pool import Pool
from .._xla.compiling import compiled
from .fitter import Fit
from .passes import Setting
from .screen import MEMORIES, Disturbances
from .terms import CURVES, Term, Variables

# Simple stories get more of the level. "unlikely" is any term in an equation with no noise and no parameter.
_SHARES = {"plain": 0.5, "custom": 0.3, "saturation": 0.08, "jump": 0.2, "noise": 0.1, "unlikely": 0.04}
_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)
# A knot must leave this share of the rows on each side, or its term would rest on a tail that no row reaches.
_LEAST_BEYOND_KNOT = 0.02
# In standard deviations of the variable.
_ROUNDING, _FRICTION_WIDTH, _FRICTION_LIMITS = 0.05, 0.1, (0.002, 0.5)
_MOST_PRODUCTS = 2000
# A step needs this many rows on each side, to be told from outliers and from a wrong start.
_EDGE = 3


class Candidate(NamedTuple):
    term: Term
    share: float  # Of the level
    score: float = 0.0

    @property
    def degrees(self) -> int:
        return 1 + (self.term.limits is not None)

    def threshold(self, level: float) -> float:
        """The gain in deviance that it needs."""
        return float(scipy.special.chdtri(self.degrees, level * self.share))


@compiled
def _has_parameter(setting: Setting, states: Float[Any, "rows states"], rows: Any) -> Bool[Array, " states"]:
    """Whether each state's own equation reads any parameter."""
    series = setting.series
    given = series.model.transition
    equation = getattr(given, "derivative", given)
    inputs = jax.tree.map(lambda leaf: leaf[rows], series.inputs)

    def values(entries: Array) -> Array:
        params = series.layout.tree(entries)
        params = series.layout.of_record(params, jnp.int32(0)) if isinstance(series, Pool) else params
        p = params if series.model.prepare is None else series.model.prepare(params)
        return jax.vmap(lambda x, u: jnp.asarray(equation(p, x, u), x.dtype).reshape(-1))(states, inputs)

    direction = np.random.default_rng(0).uniform(1, 2, len(series.values)).astype(series.values.dtype)
    return (jax.jvp(values, (series.values,), (direction,))[1] != 0).any(axis=0)


def _curves(variables: Variables, rows: Float[np.ndarray, "rows variables"]) -> Iterator[Term]:
    """Every curve that the data can tell from the simpler ones, in no equation yet."""
    yield Term("offset", "product", 0)
    yield Term("drift", "product", 0, variables.row)
    moving = [i for i in range(variables.of_inputs.stop) if np.ptp(rows[:, i]) > 0]
    for place in moving:
        values, is_state = rows[:, place], place < variables.states
        mean, sd = values.mean(), values.std()
        yield Term("linear", "product", 0, place)
        if not is_state:
            yield Term("delay", "product", 0, place + len(variables.columns))
        if len(np.unique(values)) < 4:
            continue
        # Far from zero a power is nearly a straight line, so it is tried about the mean too.
        for centre, form in itertools.product(
            [0.0, mean][: 1 + int(abs(mean) > 2 * sd)], ("square", "cubic")
        ):
            yield Term(form, form, 0, place, shape=float(centre))
        low, high = np.quantile(values, [_LEAST_BEYOND_KNOT, 1 - _LEAST_BEYOND_KNOT])
        if is_state and low < 0 < high:
            yield Term("friction", "friction", 0, place, shape=_FRICTION_WIDTH * sd)
            yield Term("drag", "drag", 0, place)
        knots = np.unique(
            np.clip(np.quantile(values, _KNOTS), *(np.array([[49, 1], [1, 49]]) @ [low, high] / 50))
        )
        for knot, form in itertools.product(knots if low < high else [], ("above", "below")):
            yield Term("saturation", form, 0, place, -1, float(knot), (low, high), _ROUNDING * sd)
    for first, second in itertools.combinations(moving, 2):
        if first < variables.states:
            yield Term("product", "product", 0, first, second)


def _in_units_of(term: Term, rows: Float[np.ndarray, "rows variables"]) -> Term | None:
    """With a unit that brings its values near 1. None if they are all zero, or not all finite."""
    if term.form in ("above", "below", "friction"):
        size = 1.0 if term.form == "friction" else term.rounding / _ROUNDING
    else:
        a, b = rows[:, term.first], rows[:, term.second]
        size = float(np.abs(a * a if term.form == "drag" else CURVES[term.form](a, b, term.shape, 1)).mean())
    return dataclasses.replace(term, unit=1 / size) if 0 < size < np.inf else None


def with_free_width(term: Term) -> Term:
    """Friction is tested at one width, which is then fitted."""
    if term.form != "friction" or term.limits is not None:
        return term
    low, high = (limit * term.shape / _FRICTION_WIDTH for limit in _FRICTION_LIMITS)
    return dataclasses.replace(term, limits=(low, high))


class Catalogue:
    """`custom` has the equations in which each of the caller's terms is tried."""

    def __init__(self, fit: Fit, custom: Sequence[Sequence[int]]) -> None:
        setting, trace = fit.fitter.setting, fit.trace
        self.variables, self._custom = setting.variables, custom
        states = self.variables.states
        self.has_noise = (trace.noises > 0).any(axis=0)
        rows = np.linspace(0, len(trace.after) - 1, 16).astype(np.int32)
        has_parameter = np.asarray(_has_parameter(setting.padded(), trace.after[rows, :states], rows))
        self.is_likely = self.has_noise | np.append(has_parameter, [True] * self.variables.channels)
        self._shares = {name: share for name, share in _SHARES.items() if custom or name != "custom"}

    def _family(self, term: Term) -> str:
        if term.kind in ("custom", "jump"):
            return term.kind
        if term.kind in ("noise", "coloured"):
            return "noise"
        if not self.is_likely[term.equation]:
            return "unlikely"
        return "saturation" if term.kind == "saturation" else "plain"

    def _shared_out(self, terms: list[Term]) -> list[Candidate]:
        # Terms that differ only in where their fit starts are one test.
        tests = {(self._family(t), t.story, t.shape if t.limits is None else None) for t in terms}
        counts, total = collections.Counter(test[0] for test in tests), sum(self._shares.values())
        return [Candidate(t, self._shares[self._family(t)] / total / counts[self._family(t)]) for t in terms]

    def terms(self, fit: Fit, found: Disturbances) -> list[Candidate]:
        """All but the jumps."""
        trace, variables, setting = fit.trace, self.variables, fit.fitter.setting
        # A filter that has yet to find the state says nothing of its spread.
        is_used = fit.run.coverage.scored.any(axis=1)
        rows, equations = trace.after[is_used].astype(float), range(len(self.is_likely))
        curves = list(filter(None, (_in_units_of(term, rows) for term in _curves(variables, rows))))
        is_thinned = sum(term.kind == "product" for term in curves) * len(equations) > _MOST_PRODUCTS

        stories = {term.story for term in fit.terms}

        def belongs(term: Term, equation: int) -> bool:
            if term.kind == "product" and is_thinned:
                return equation in (term.first, term.second)
            # A friction's width is fitted, and a second would only share out its size.
            if term.kind == "friction" and ("friction", equation, term.first, -1) in stories:
                return False
            return equation < variables.states or term.kind not in ("friction", "drag")

        terms = [dataclasses.replace(t, equation=e) for e in equations for t in curves if belongs(t, e)]
        for place, own in zip(variables.of_custom, self._custom, strict=True):
            terms += filter(None, (_in_units_of(Term("custom", "product", e, place), rows) for e in own))
        for equation in [] if setting.scoring.runs_free else equations:
            precision = np.median(found.precisions[is_used, equation])
            if self.has_noise[equation]:
                terms.append(Term("noise", "factor", equation))
                unit = 0.3 * float(trace.noises[is_used, equation].mean())
                limits = (-0.999, 0.999)
                terms += [
                    Term("coloured", "coloured", equation, -1, -1, m, limits, unit=unit) for m in MEMORIES
                ]
            elif precision > 0 and equation < variables.states:
                terms.append(Term("noise", "added", equation, unit=0.01 / float(precision)))
        return self._shared_out(terms)

    def jumps(self, found: Disturbances) -> list[Candidate]:
        """The likeliest row in each equation."""
        states, (rows, count) = self.variables.states, found.jumps.shape
        equations = [e for e in range(count) if e >= states or self.has_noise[e]]
        share, candidates = self._shares["jump"] / sum(self._shares.values()) / (rows * len(equations)), []
        for equation in equations if rows > 2 * _EDGE else []:
            first = _EDGE if equation >= states else 0
            row = first + int(np.argmax(np.abs(found.jumps[first:-_EDGE, equation])))
            if score := float(found.jumps[row, equation]) ** 2:
                unit = float(found.precisions[row, equation]) ** -0.5
                form = "shock" if equation < states else "step"
                term = Term("jump", form, equation, self.variables.row, shape=row, unit=unit)
                candidates.append(Candidate(term, share, score))
        return candidates
