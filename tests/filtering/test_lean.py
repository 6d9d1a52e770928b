"""The lean blocks in a fit, and when a call takes them. `test_fast_paths.py` has the naive filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxmisspec as jm
from benchmarks.shared import problems
from jaxmisspec._data.pool import read_series
from jaxmisspec._filtering import lean
from jaxmisspec._xla import switch, takeover

pytestmark = pytest.mark.slow


@pytest.fixture
def traces(monkeypatch):
    """Grows with each program that has lean blocks."""
    seen, scan = [], lean.scan_to_end
    monkeypatch.setattr(lean, "scan_to_end", lambda *arguments: seen.append(1) or scan(*arguments))
    return seen


def test_a_diffuse_fit_ends_at_the_maximum_of_statsmodels_likelihood(traces, monkeypatch):
    monkeypatch.setattr(takeover, "_ADDED_SECONDS", 0)
    model, rng = jm.models.structural(trend=True, season=12), np.random.default_rng(0)
    guess = {"observation_var": 1.0, "level_var": 1.0, "trend_var": 0.01, "season_var": 1.0}
    y = problems.monthly_series(rng, 230)
    y[[3, 15, 27, 100, 101]] = np.nan  # One month stays unknown for three blocks.
    fit = jm.correct(model, guess, y, objective="likelihood")
    assert traces and fit.converged

    peer = UnobservedComponents(y, "local linear trend", seasonal=12, use_exact_diffuse=True)
    found = np.array([fit.params[name] for name in guess])
    assert_allclose(fit.log_likelihood, peer.loglike(found), rtol=1e-9)
    for factors in 1 + 0.01 * np.concatenate([np.eye(4), -np.eye(4)]):
        assert peer.loglike(found * factors) < fit.log_likelihood + 1e-7


def _ring(transition=None):
    case = problems.ring(18)
    case = case._replace(transition=lambda *arguments, own=transition or case.transition: own(*arguments))
    return case.model(), case.params, np.random.default_rng(0).normal(size=(128, 9))


def test_short_calls_take_them_only_once_enough_time_is_lost(traces, monkeypatch):
    model, params, y = _ring()
    monkeypatch.setattr(takeover, "_ADDED_SECONDS", 1.75 * 128 * 18**2 * lean._SECONDS_SAVED_ON_AN_ENTRY)
    values, programs = [], []
    for _ in range(7):
        values.append(jm.loss(model, params, y, objective="likelihood"))
        programs.append(len(traces))
    assert programs == [0, 0, 0, 0, 1, 1, 1]
    assert_allclose(values, values[0], rtol=1e-13)


def test_the_switch_turns_them_off(traces, monkeypatch):
    monkeypatch.setattr(takeover, "_ADDED_SECONDS", 0)
    monkeypatch.setenv(switch.VARIABLE, "1")
    assert np.isfinite(jm.loss(*_ring(), objective="likelihood")) and not traces


def test_a_fast_growing_state_gives_the_full_steps_result(traces, monkeypatch):
    """Rounding between the covariance's halves grows 16 times a row here."""
    monkeypatch.setattr(takeover, "_ADDED_SECONDS", 0)
    functions = lambda p, x, u: 4 * x + 0.1 * jnp.sin(jnp.roll(x, 1)), lambda p, x, u: x
    model, y = jm.StateSpaceModel(*functions, 0.1, 1.0, np.zeros(17), 1.0), np.ones((128, 17))
    ours = jm.filter(model, {}, y)
    with switch.plain():
        assert_allclose(ours.covs, jm.filter(model, {}, y).covs, atol=1e-10)
    assert traces


def test_they_lower_for_cuda():
    series = read_series(*_ring(), None, None)[0]

    def log_likelihoods(y):
        problem = series._replace(y=y)
        system = problem.system()
        patterns = lean.patterns_if_it_pays(system, problem)
        return lean.scan_to_end(system, problem, lambda step: step.log_likelihood, patterns)[1]

    text = jax.jit(log_likelihoods).trace(series.y).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text
