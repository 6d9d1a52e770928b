import numpy as np
import pytest
import scipy.optimize
import scipy.signal

import jaxmisspec as jm
from benchmarks.shared.experiments import LAG, LAG_TRUTH, lag_series
from benchmarks.shared.systems import words
from tests.reference import sampling_error

GUESS = {**LAG_TRUTH, "keep": 0.7, "gain": 2.0, "q": 0.5}


@pytest.mark.slow
def test_fit_is_least_squares_on_the_free_run_and_its_start():
    y, u = lag_series(0)

    def errors(x):
        keep, gain, offset, start = x
        return y - offset - scipy.signal.lfilter([gain], [1, -keep], u) - start * keep ** np.arange(len(y))

    best, fit = (
        scipy.optimize.least_squares(errors, [0.8, 1, 0, 0]),
        jm.correct(LAG, GUESS, y, u, objective="simulation"),
    )
    assert [fit.params[name] for name in ("keep", "gain", "offset")] == pytest.approx(best.x[:3], abs=1e-5)
    assert fit.params["r"] == pytest.approx(np.mean(best.fun**2), rel=1e-4)
    assert fit.status.ok and (fit.params["q"], fit.stderr["q"]) == (0.5, 0)
    assert np.isnan(fit.p_value) and "not tested" in words(fit)
    assert fit.log_likelihood == pytest.approx(-float(jm.loss(LAG, fit.params, y, u, objective="likelihood")))


@pytest.mark.slow
@pytest.mark.parametrize("is_gap", [np.arange(600) < 0, np.arange(600) >= 300, np.arange(600) % 3 > 0])
def test_intervals_allow_for_coloured_errors(is_gap):
    fits = [
        jm.correct(LAG, GUESS, np.where(is_gap, np.nan, y), u, objective="simulation")
        for y, u in map(lag_series, range(300))
    ]
    for name in ("keep", "gain", "offset"):
        covered = np.mean([abs(fit.params[name] - LAG_TRUTH[name]) < 1.96 * fit.stderr[name] for fit in fits])
        assert covered == pytest.approx(0.95, abs=3.5 * sampling_error(0.05, 300))


@pytest.mark.slow
def test_one_row_is_fitted_by_likelihood_and_said_to_be_untested():
    x = np.linspace(0, 1, 12)
    line = jm.StateSpaceModel(lambda p, s, u: s, lambda p, s, u: p["a"] + p["b"] * x + s, 0.0, 0.04, 0.0, 0.0)
    y = 1 + 2 * x + 0.2 * np.random.default_rng(0).normal(size=12)
    fit, design = jm.correct(line, {"a": 0.0, "b": 1.0}, y[None], objective="likelihood"), np.c_[x**0, x]
    assert list(fit.params.values()) == pytest.approx(np.linalg.lstsq(design, y)[0], abs=1e-5)
    assert list(fit.stderr.values()) == pytest.approx(0.2 * np.diag(np.linalg.inv(design.T @ design)) ** 0.5)
    assert fit.status.ok and np.isnan(fit.p_value) and "not tested" in words(fit)
