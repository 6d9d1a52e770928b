"""The one linear model that every peer's becomes, with the peer's own timing.

Most peers give the start at the first row, where ours is a step earlier, and some apply a row's input after
its reading. Where that matters, states without noise follow the peer's own: the last row's inputs, and a
count of the rows.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.csgraph
from jaxtyping import Array, Bool, Float, PyTree

from .._base import linalg
from .._model.function import ModelFunction
from .._model.matrix_exponential import linear_flow
from .._model.model import StateSpaceModel, _covariance
from .._model.system import State, _stationary_cov

Prepared = dict[str, Any]

# Of a matrix of correlations. Below this a fit could not move it.
_LEAST_EIGENVALUE = 1e-8
_TIED = 1e-10


def _entry(name: str, index: Any) -> str:
    return f"{name}[{','.join(map(str, index))}]"


def _ties(values: Float[np.ndarray, " k"], moved: Float[np.ndarray, " k"]) -> Bool[np.ndarray, "k k"]:
    """Which entries have moved by one factor, as those do that the peer makes from one parameter."""
    factors = np.where((values != 0) & (moved != values), moved, np.nan) / np.where(values == 0, 1, values)
    return (np.abs(factors[:, None] - factors[None]) < _TIED) | np.eye(len(values), dtype=bool)


class Matrices:
    """Gathers the parameters. Each has the peer's name, and a role: its key in the prepared `p`.

    `moved` is a matrix at other values of the peer's own parameters, if it has such.
    """

    def __init__(self) -> None:
        self.params: dict[str, np.ndarray] = {}
        self.roles: dict[str, str] = {}
        self.bounds: dict[str, Any] = {}
        self.frozen: list[str] = []
        self.blocks: list[tuple[str, tuple[int, ...]]] = []  # A role, and each of its rows' variance
        self.scales: list[tuple[str, str, tuple[int, ...]]] = []  # A role, a factor's name, and its entries

    def _keep(self, name: str, values: np.ndarray, is_free: Any) -> None:
        self.params[name], is_free = np.array(values, float), np.broadcast_to(is_free, np.shape(values))
        self.frozen += [_entry(name, index) for index in np.argwhere(~is_free)] if is_free.any() else [name]

    def add(
        self, role: str, name: str, values: np.ndarray, moved: np.ndarray | None = None, is_held: Any = False
    ) -> None:
        """Without `moved`, all entries are free but zeros, ones of either sign, and those held."""
        self.roles[role], is_free = name, ~np.isin(values, (0, 1, -1)) if moved is None else moved != values
        if moved is not None and is_free.any():
            places, is_tied = np.flatnonzero(is_free), _ties(values[is_free], moved[is_free])
            for entries in (places[row] for row in np.unique(is_tied, axis=0) if row.sum() > 1):
                factor = f"scale of {_entry(name, np.unravel_index(entries[0], values.shape))}"
                self._keep(factor, np.ones(()), True)
                self.scales.append((role, factor, tuple(entries.tolist())))
                is_free.flat[entries] = False
        self._keep(name, values, is_free & ~np.asarray(is_held))

    def add_covariance(
        self, role: str, name: str, cov: Float[np.ndarray, "n n"], moved: np.ndarray | None = None
    ) -> None:
        """In a form that no fit can make indefinite, or give a correlation that it did not have."""
        _covariance(name, cov, "of p")
        self.roles[role], self.bounds[name], variances = name, (0, None), np.diag(cov)
        is_free, is_linked = (cov != 0) & (moved != cov), cov != 0
        if moved is not None:
            is_linked |= _ties(variances, np.diag(moved))
        count, blocks = scipy.sparse.csgraph.connected_components(is_linked)
        sds = np.sqrt(np.where(variances > 0, variances, 1))
        if count == len(cov):
            self._keep(name, variances, np.diag(is_free))
        elif not is_free.any() or (
            is_free.all() and np.linalg.eigvalsh(cov / np.outer(sds, sds))[0] > _LEAST_EIGENVALUE
        ):
            self._keep(name, (cov + cov.T) / 2, is_free)
            self.bounds[name] = "covariance"
        else:  # Each block keeps its shape, and has its first variance as its one parameter.
            first = np.unique(blocks, return_index=True)[1]
            shape = cov / sds[first][blocks, None] ** 2 + np.diag(variances == 0)
            self._keep(name, variances[first], np.bincount(blocks, is_free.any(axis=1)) > 0)
            self._keep(f"{name}_shape", shape if np.any(cov - np.diag(variances)) else np.diag(shape), False)
            self.blocks.append((role, tuple(blocks.tolist())))


class Start(NamedTuple):
    """A state that is neither diffuse nor stationary has the parameters `start_mean` and `start_cov`."""

    diffuse: tuple[int, ...] = ()
    stationary: tuple[tuple[int, ...], ...] = ()  # Independent blocks
    # Whether the first row's state must be set to it. Otherwise it is the state a step earlier.
    is_at_first_row: bool = False
    # The inputs and the time in the intercept that gives the stationary states their mean.
    inputs: tuple[float, ...] = ()
    time: float = 0.0


def _polynomial(coefficients: Float[Array, "rows powers"], time: Any) -> Float[Any, " rows"]:
    return sum(coefficients[:, power] * time ** (power + 1) for power in range(coefficients.shape[1]))


def _intercept(p: Prepared, side: str, inputs: Any, time: Any) -> Any:
    total = p.get(f"{side}_offset", 0)
    if f"{side}_gain" in p:
        total += linalg.matvec(p[f"{side}_gain"], inputs)
    return total + _polynomial(p[f"{side}_time"], time) if f"{side}_time" in p else total


class _Form(eqx.Module):
    """All that is not a parameter. Every field is static, so equal forms share compiled code."""

    roles: tuple[tuple[str, str], ...] = eqx.field(static=True)
    blocks: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    scales: tuple[tuple[str, str, tuple[int, ...]], ...] = eqx.field(static=True)
    start: Start = eqx.field(static=True)
    states: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)
    holds_inputs: bool = eqx.field(static=True)  # Whether a row's input moves the state only in the next
    # The time in the state's and in the observation's intercept at the first row.
    times: tuple[float, float] = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)  # For a continuous system

    @property
    def has_clock(self) -> bool:
        return self.start.is_at_first_row or any(role.endswith("_time") for role, _ in self.roles)

    @property
    def added(self) -> int:
        return self.inputs * self.holds_inputs + self.has_clock

    def read(self, u: PyTree, dtype: Any) -> Float[Array, " inputs"] | None:
        if not self.inputs:
            return None
        if u is None or isinstance(u, dict) or jnp.asarray(u).size != self.inputs:
            given = (
                "None"
                if u is None
                else "a dict"
                if isinstance(u, dict)
                else f"{jnp.asarray(u).size} column(s)"
            )
            raise ValueError(
                f"The converted model needs `inputs` with {self.inputs} column(s): the regressors or "
                f"controls of the original, in its order, as an array or a frame. It got {given}."
            )
        return jnp.asarray(u, dtype).ravel()


class _Part(ModelFunction):
    form: _Form


class _Prepare(_Part):
    def __call__(self, params: PyTree) -> Prepared:
        form, names = self.form, dict(self.form.roles)
        p = {role: jnp.asarray(params[name]) for role, name in form.roles}
        for role, blocks in form.blocks:
            shape = params[f"{names[role]}_shape"]
            p[role] = shape * p[role][np.array(blocks)].reshape(-1, *[1] * (shape.ndim - 1))
        for role, factor, entries in form.scales:
            is_scaled = np.isin(np.arange(p[role].size), entries).reshape(p[role].shape)
            p[role] *= jnp.where(is_scaled, params[factor], 1)
        if "loading" in p:
            p["state_noise"] = linalg.congruence(p.pop("loading"), p["state_noise"])
        if form.dt is not None:
            p |= self._held_over_a_step(p)
        return {**params, **p, **self._start(p)}

    def _held_over_a_step(self, p: Prepared) -> Prepared:
        slope, dt = p["state_map"], jnp.asarray(self.form.dt, p["state_map"].dtype)
        drifts = p["state_gain"].T if "state_gain" in p else jnp.zeros_like(slope[:1])
        flow = jax.vmap(lambda drift: linear_flow(slope, drift, p["state_noise"], dt))(drifts)
        step = {"state_map": flow.growth[0] + jnp.eye(len(slope), dtype=slope.dtype)}
        step["state_noise"] = linalg.symmetrize(flow.cov[0])
        return step | ({"state_gain": flow.shift.T} if "state_gain" in p else {})

    def _start(self, p: Prepared) -> Prepared:
        start, slope = self.form.start, p["state_map"]
        mean, cov = (
            p.get("start_mean", jnp.zeros_like(slope[0])),
            p.get("start_cov", jnp.zeros_like(slope[0])),
        )
        inputs = np.array(start.inputs or [0] * self.form.inputs, slope.dtype)
        for states in map(np.array, start.stationary):
            block = np.ix_(states, states)
            if start.inputs or "state_offset" in p or "state_time" in p:
                shift = _intercept(p, "state", inputs, start.time)[states]
                left = jnp.eye(len(states), dtype=slope.dtype) - slope[block]
                mean = mean.at[states].set(jnp.linalg.solve(left, shift))
            if start.is_at_first_row:
                long_run, is_stable = _stationary_cov(slope[block], linalg.dense(p["state_noise"])[block])
                cov = linalg.dense(cov).at[block].set(jnp.where(is_stable, long_run, jnp.nan))
        return {"start_mean": mean, "start_cov": cov}


class _Transition(_Part):
    def __call__(self, p: Prepared, x: State, u: PyTree) -> State:
        form, n = self.form, self.form.states
        inputs = form.read(u, x.dtype)
        acting = x[n : n + form.inputs] if form.holds_inputs else inputs
        own = linalg.matvec(p["state_map"], x[:n]) + _intercept(p, "state", acting, x[-1] + form.times[0])
        if form.start.is_at_first_row:
            own = jnp.where(x[-1] < 0.5, p["start_mean"], own)
        return jnp.concatenate([own, *[inputs] * form.holds_inputs, *[x[-1:] + 1] * form.has_clock])  # type: ignore[list-item]


class _Observation(_Part):
    def __call__(self, p: Prepared, x: State, u: PyTree) -> Float[Array, " channels"]:
        form, slope = self.form, p["reading_map"]
        inputs = form.read(u, x.dtype)
        if "reading_map_gain" in p:
            slope += jnp.sum(p["reading_map_gain"] * inputs[None, None], axis=2)  # type: ignore[index]
        return linalg.matvec(slope, x[: form.states]) + _intercept(
            p, "reading", inputs, x[-1] - 1 + form.times[1]
        )


class _StateNoise(_Part):
    def __call__(self, p: Prepared, x: State, u: PyTree) -> Array:
        noise, first = p["state_noise"], p["start_cov"]
        if self.form.start.is_at_first_row:
            if noise.ndim != first.ndim:
                noise, first = linalg.dense(noise), linalg.dense(first)
            noise = jnp.where(x[-1] < 0.5, first, noise)
        return jnp.pad(noise, (0, self.form.added))


class _StartMean(_Part):
    def __call__(self, p: Prepared) -> State:
        return jnp.pad(p["start_mean"], (0, self.form.added))


def _reading_noise(p: Prepared, x: State, u: PyTree) -> Array:
    return p["reading_noise"]


def _start_cov(p: Prepared) -> Array:
    return p["start_cov"]


def build(
    matrices: Matrices,
    start: Start,
    *,
    state_names: Sequence[str] | None = None,
    input_names: Sequence[str] = (),
    holds_inputs: bool = False,
    times: tuple[float, float] = (0.0, 0.0),
    dt: float | None = None,
) -> tuple[StateSpaceModel, dict[str, np.ndarray]]:
    """The model and its parameters. The roles are, for the "state" and for the "reading":

    `_map`, the matrix on the state; `_offset`; `_gain`, on the inputs; `_time`, on the powers of the time;
    and `_noise`. Also `loading`, which carries the state's noise, and `reading_map_gain`, by which the inputs
    change `reading_map`.
    """
    states, roles = len(matrices.params[matrices.roles["state_map"]]), tuple(matrices.roles.items())
    holds_inputs &= "state_gain" in matrices.roles
    ties = tuple(matrices.blocks), tuple(matrices.scales)
    form = _Form(roles, *ties, start, states, len(input_names), holds_inputs, times, dt)
    kinds: list[Any] = ["diffuse" if state in start.diffuse else 0.0 for state in range(states + form.added)]
    for state in () if start.is_at_first_row else sum(start.stationary, ()):
        kinds[state] = "stationary"
    is_given = "start_cov" in matrices.roles and not start.is_at_first_row

    names = list(map(str, state_names or ()))
    added = [f"last {name}" for name in input_names] * holds_inputs + ["row count"] * form.has_clock
    if len(names) != states or len({*names, *added}) != states + form.added:
        names = [f"x[{state}]" for state in range(states)]
        added = [f"last u[{place}]" for place in range(form.inputs)] * holds_inputs + added[
            -1:
        ] * form.has_clock
    model = StateSpaceModel(
        _Transition(form),
        _Observation(form),
        _StateNoise(form),
        _reading_noise,
        _StartMean(form),
        _start_cov if is_given else kinds,
        matrices.bounds,
        matrices.frozen,
        prepare=_Prepare(form),
        state_names=names + added,
    )
    return model, matrices.params
