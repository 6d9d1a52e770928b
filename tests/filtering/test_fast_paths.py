"""Every fast path against the naive filter, on drawn models and gaps, with proof that it was taken.

A case draws its sizes once, so it compiles once, and then draws many values.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm
from jaxmisspec._filtering import batched, steady_state
from jaxmisspec._kalman import update
from jaxmisspec._xla import scalars, takeover, tracing
from tests.reference import naive_filter

DRAWS = 6
# The ranges of states, channels and batch width, then the rows, and whether the model is linear.
PATHS = {
    "settled gain": ((9, 12), (2, 6), None, 330, True),
    "scalar split": ((2, 3), (1, 2), (64, 80), 20, False),
    "shared covariances": ((1, 10), (1, 3), (2, 40), 20, True),
    "joint update": ((9, 12), (2, 6), None, 20, False),
    "fused products": ((2, 8), (1, 4), None, 20, False),
    "wide kernel": ((9, 16), (2, 6), None, 130, False),
}
SPIED = {
    "settled gain": (steady_state, "_reuse"),
    "scalar split": (scalars, "scan"),
    "joint update": (update, "_update_jointly"),
    "fused products": (tracing, "_fused_product"),
    "wide kernel": (update, "_joseph_by_rank_one"),
}


def _functions(xp, is_linear):
    def bend(x):
        return x if is_linear else x + 0.3 * xp.sin(x)

    return (
        lambda p, x, u: p["A"] @ bend(x) + u,
        lambda p, x, u: bend(p["H"] @ x),
        lambda p, x, u: p["Q"],
        lambda p, x, u: p["R"],
    )


def _draw_params(rng, states, channels, is_correlated):
    def covariance(size):
        factor = rng.normal(size=(size, size))
        return factor @ factor.T / size + 0.2 * np.eye(size)

    return {
        "A": rng.uniform(0.3, 0.7) * np.linalg.qr(rng.normal(size=(states, states)))[0],
        "H": rng.normal(size=(channels, states)) / np.sqrt(states),
        "Q": covariance(states),
        "R": covariance(channels) if is_correlated else rng.uniform(0.2, 1, channels),
        "mean": rng.normal(size=states),
        "cov": covariance(states),
    }


def _draw_series(rng, shape, has_gaps):
    y = rng.normal(size=shape)
    if has_gaps:
        for series in y:
            first, second, third = rng.integers(0, shape[1] // 2, 3)
            series[first : first + 3] = np.nan
            series[second:, rng.integers(shape[2])][: rng.choice([5, shape[1]])] = np.nan
            series[third : third + 8][rng.random((8, shape[2])) < 0.4] = np.nan
    return y


def _watch(path, monkeypatch):
    """A list that grows whenever the path's code runs, and not when it is only traced."""
    runs = []

    def counted(function):
        def call(*arguments):
            jax.debug.callback(lambda: runs.append(path))
            return function(*arguments)

        return call

    if path in SPIED:
        module, name = SPIED[path]
        monkeypatch.setattr(module, name, counted(getattr(module, name)))
        return runs
    cond = jax.lax.cond

    def watched_cond(has_gaps, separate, shared, *operands):
        if shared.__module__ == batched.__name__:
            loop = next(e for e in jax.make_jaxpr(shared)().eqns if e.primitive.name == "scan")
            mean, cov = (variable.aval for variable in loop.outvars[:2])
            assert (mean.ndim, cov.ndim) == (2, 2), "Only the means may have an axis for the batch."
            shared = counted(shared)
        return cond(has_gaps, separate, shared, *operands)

    monkeypatch.setattr(jax.lax, "cond", watched_cond)
    return runs


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
@pytest.mark.parametrize("path", PATHS)
def test_a_fast_path_is_taken_and_equals_the_naive_filter(path, dtype, monkeypatch):
    rng = np.random.default_rng([list(PATHS).index(path), np.dtype(dtype).itemsize])
    *ranges, rows, is_linear = PATHS[path]
    states, channels, width = (span and rng.integers(*span, endpoint=True) for span in ranges)
    is_correlated, runs = rng.random() < 0.5 and path != "wide kernel", _watch(path, monkeypatch)
    model = jm.StateSpaceModel(*_functions(jnp, is_linear), lambda p: p["mean"], lambda p: p["cov"])
    each = jax.jit(jax.vmap(lambda p, y, inputs: jm.filter(model, p, y, inputs), (None, 0, None)))
    tolerance = 1e-7 if dtype == np.float64 else 2e-4

    for draw in range(DRAWS):
        p, has_gaps = _draw_params(rng, states, channels, is_correlated), draw % 3 > 0
        y, inputs = _draw_series(rng, (width or 1, rows, channels), has_gaps), rng.normal(size=rows)
        index = rng.integers(len(y))
        typed_p, typed_y, typed_inputs = jax.tree.map(lambda array: array.astype(dtype), (p, y, inputs))
        runs.clear()
        if width:
            ours = jax.tree.map(lambda batch, i=index: batch[i], each(typed_p, typed_y, typed_inputs))
        else:
            ours = jm.filter(model, typed_p, typed_y[0], typed_inputs)
        assert ours.status.code == jm.StatusCode.OK and ours.means.dtype == dtype
        jax.effects_barrier()
        assert bool(runs) == (path != "shared covariances" or not has_gaps)

        dense = {**p, "R": p["R"] if is_correlated else np.diag(p["R"])}
        functions = (jax.tree_util.Partial(f, dense) for f in _functions(np, is_linear))
        for name, expected in naive_filter(*functions, p["mean"], p["cov"], y[index], inputs).items():
            assert_allclose(getattr(ours, name), expected, rtol=tolerance, atol=tolerance, err_msg=name)


def _sparse_functions(xp, shift, channels):
    def transition(p, x, u):
        moved = p["A"][0] * x + p["A"][1] * xp.sin(xp.roll(x, shift))
        return xp.concatenate([xp.sum(p["A"][2] * x, keepdims=True) / 3, moved[1:]]) + u

    def observation(p, x, u):
        return x[:channels] + xp.tanh(p["H"][:, 0] * x[-channels:])

    return transition, observation, lambda p, x, u: p["Q"], lambda p, x, u: p["R"]


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_lean_blocks_equal_the_naive_filter_and_leave_a_wide_start_to_the_full_step(dtype, monkeypatch):
    rng = np.random.default_rng(np.dtype(dtype).itemsize)
    states, channels, shift, rows = rng.integers(17, 22), rng.choice([9, 11]), rng.integers(1, 9), 131
    monkeypatch.setattr(takeover, "_ADDED_SECONDS", 0)
    full_steps = _watch("joint update", monkeypatch)
    functions = _sparse_functions(jnp, shift, channels)
    model = jm.StateSpaceModel(*functions, lambda p: p["mean"], lambda p: p["cov"])
    tolerance = 1e-6 if dtype == np.float64 else 2e-3

    for draw in range(4):
        p, is_wide = _draw_params(rng, states, channels, False), draw == 3
        p["cov"] *= 100 * np.finfo(dtype).eps ** -0.25 if is_wide else 1
        y, inputs = _draw_series(rng, (1, rows, channels), draw > 0)[0], rng.normal(size=rows)
        full_steps.clear()
        ours = jm.filter(model, *jax.tree.map(lambda array: array.astype(dtype), (p, y, inputs)))
        assert ours.status.code == jm.StatusCode.OK and ours.means.dtype == dtype
        jax.effects_barrier()
        assert len(full_steps) == 16 * is_wide

        dense = {**p, "R": np.diag(p["R"])}
        naive = (jax.tree_util.Partial(f, dense) for f in _sparse_functions(np, shift, channels))
        expected = naive_filter(*naive, p["mean"], p["cov"], y, inputs)
        for name, values in expected.items():
            atol = tolerance * np.nanmax(np.abs(values))
            assert_allclose(getattr(ours, name), values, rtol=tolerance, atol=atol, err_msg=name)
        assert_allclose(ours.state.mean, expected["means"][-1], atol=tolerance)


def _naive_log_likelihood(p, y, is_linear):
    dense = {**p, "R": np.diag(p["R"])}
    functions = (jax.tree_util.Partial(f, dense) for f in _functions(np, is_linear))
    return naive_filter(*functions, p["mean"], p["cov"], y, np.zeros(len(y)))["log_likelihood"]


def _model_without_inputs(is_linear):
    functions = (lambda p, x, u, f=f: f(p, x, 0.0) for f in _functions(jnp, is_linear))
    return jm.StateSpaceModel(*functions, lambda p: p["mean"], lambda p: p["cov"])


@pytest.mark.parametrize("is_linear", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_batch_summed_in_the_loop_equals_the_naive_filter(is_linear):
    rng, model = np.random.default_rng(7), _model_without_inputs(is_linear)
    each = jax.jit(jax.vmap(lambda p, y: jm.loss(model, p, y, objective="likelihood"), (None, 0)))
    for draw in range(DRAWS):
        p, y = _draw_params(rng, 2, 2, False), _draw_series(rng, (64, 20, 2), draw % 2 > 0)
        y[1, rng.integers(20), 0] = np.inf
        losses = np.asarray(each(p, y))
        assert np.flatnonzero(~np.isfinite(losses)).tolist() == [1] and losses[1] == np.inf
        assert_allclose(-losses[draw + 2], _naive_log_likelihood(p, y[draw + 2], is_linear), rtol=1e-7)
