import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxmisspec as jm
from benchmarks.shared.van_loan import van_loan

VARIANCES = {"observation_var": 1.0, "level_var": 0.2, "trend_var": 0.01, "season_var": 0.05}


def seasonal_case(trend, season, rows=60):
    """The model, a series with gaps, and statsmodels' model of it."""
    rng, t = np.random.default_rng(0), np.arange(rows)
    y = np.cumsum(np.cumsum(0.1 * rng.normal(size=rows)) + 0.5 * rng.normal(size=rows)) + rng.normal(
        size=rows
    )
    y += np.sin(t * np.pi / 2) * (3 + np.cumsum(0.3 * rng.normal(size=rows)))
    y[[2, 30, 31]] = np.nan
    twin = UnobservedComponents(y, "lltrend" if trend else "llevel", seasonal=season, use_exact_diffuse=True)
    return jm.models.structural(trend=trend, season=season), y, twin


@pytest.mark.parametrize(
    ("trend", "season"),
    [(True, 4), (False, 2)]
    + [pytest.param(*case, marks=pytest.mark.slow) for case in [(False, None), (True, None), (True, 12)]],
)
def test_structural_equals_statsmodels(trend, season):
    model, y, twin = seasonal_case(trend, season)
    params = {name: VARIANCES[name] for name in model.bounds}
    ours, theirs = jm.filter(model, params, y), twin.filter(list(params.values()))
    known = theirs.nobs_diffuse
    assert ours.log_likelihood == pytest.approx(theirs.llf_obs.sum(), rel=1e-9)
    assert_allclose(ours.means[known:], theirs.filtered_state.T[known:], atol=1e-8)
    assert_allclose(ours.covs[known:], theirs.filtered_state_cov.T[known:], atol=1e-8)


@pytest.mark.slow
def test_structural_fits_and_smooths_as_statsmodels_does():
    model, y, twin = seasonal_case(True, 4, rows=300)
    fit = jm.correct(model, VARIANCES, y, objective="likelihood")
    theirs = twin.fit(disp=False, method="nm", maxiter=5000, xtol=1e-7, ftol=1e-12)
    params = dict(zip(VARIANCES, theirs.params, strict=True))
    assert all(abs(fit.params[name] - value) < 0.01 * fit.stderr[name] for name, value in params.items())
    assert_allclose(jm.smooth(model, params, y).means, theirs.smoothed_state.T, atol=1e-6)


@pytest.mark.parametrize("dimensions", [1, 3])
def test_constant_velocity_is_an_integrated_random_walk(dimensions):
    model, variances = jm.models.constant_velocity(dimensions, 0.7), np.arange(1.0, dimensions + 1)
    slope, cov = van_loan(np.eye(2 * dimensions, k=dimensions), np.diag(np.r_[0 * variances, variances]), 0.7)
    arguments = ({"velocity_var": variances}, np.arange(1.0, 2 * dimensions + 1), None)
    assert_allclose(jax.jit(model.transition)(*arguments), slope @ arguments[1])
    assert_allclose(jax.jit(model.transition_cov)(*arguments), cov, atol=1e-14)


@pytest.mark.parametrize(
    ("estimate", "rows"), [(jm.filter, -1), pytest.param(jm.smooth, slice(None), marks=pytest.mark.slow)]
)
def test_a_track_at_uneven_and_tied_times_is_the_cubic_smoothing_spline(estimate, rows):
    rng = np.random.default_rng(0)
    distinct, counts = np.cumsum(rng.exponential(size=12)), np.array([2, 1, 1, 3, 1, 1, 1, 2, 1, 1, 1, 2])
    times = np.repeat(distinct, counts)
    y = rng.normal(size=(len(times), 2))
    model, params = (
        jm.models.constant_velocity(2, lambda dt: dt),
        {"velocity_var": 0.5, "observation_var": 0.2},
    )
    track = estimate(model, params, y, np.diff(times, prepend=times[0])).means
    for axis in range(2):
        means = [y[times == time, axis].mean() for time in distinct]
        spline = make_smoothing_spline(distinct, means, counts, lam=0.2 / 0.5)
        assert_allclose(track[rows, axis::2], np.c_[spline(times), spline(times, 1)][rows], atol=1e-7)


@pytest.mark.parametrize(
    ("build", "options", "error", "message"),
    [
        (jm.models.structural, {"season": 1}, ValueError, "rows in a cycle, must be at least 2"),
        (jm.models.structural, {"season": True}, TypeError, "integer"),
        (jm.models.structural, {"trend": 0.1}, TypeError, "trend_var"),
        (jm.models.constant_velocity, {"dimensions": 0}, ValueError, "at least 1"),
        (jm.models.constant_velocity, {"dt": np.ones(5)}, ValueError, "put it in `inputs`"),
        (jm.models.constant_velocity, {}, ValueError, "one for each of 2 axes"),
    ],
)
def test_bad_arguments(build, options, error, message):
    with pytest.raises(error, match=message):
        jm.filter(build(**options), {"velocity_var": np.ones(3), "observation_var": 1.0}, np.eye(5, 2))


def test_ready_models_name_their_states():
    positions, velocities = ("position[0]", "position[1]"), ("velocity[0]", "velocity[1]")
    assert jm.models.constant_velocity(2).state_names == positions + velocities
    seasons = ("season", "season[-1]", "season[-2]")
    assert jm.models.structural(trend=True, season=4).state_names == ("level", "trend", *seasons)
    assert jm.models.structural().state_names == ("level",)
