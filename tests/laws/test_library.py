"""Every function of the library, on models with a law."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxmisspec as jm
from benchmarks.shared.latent import CASES, PHI, SIGMA, latent_ar1
from jaxmisspec import laws

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow
COUNTS = CASES["Poisson, mean 3"]
MODEL, TRUTH = COUNTS.model, COUNTS.truth
REGRESSION = jm.StateSpaceModel(
    lambda p, x, u: x,
    lambda p, x, u: p["a"] + p["b"] * u,
    0.0,
    initial_mean=0.0,
    initial_cov=0.0,
    observation_law=laws.Poisson(),
)
MIXED = jm.StateSpaceModel(
    jm.discretize(lambda p, x, u: u["push"] - p["rate"] * x, 0.5, hold="linear"),
    lambda p, x, u: jnp.stack([1 + x[0], x[0] - x[1], x[1], x[0] + x[1]]),
    0.1,
    initial_mean=[0.0, 0.0],
    initial_cov=0.3,
    observation_law=[
        laws.Poisson(),
        laws.Poisson(),
        laws.Binomial(lambda p, u: u["tested"]),
        laws.Normal(0.3),
    ],
)
INPUTS = pd.DataFrame({"tested": 5.0 + np.arange(40) % 7, "push": np.sin(np.arange(40))})
READINGS = 1.0 * np.random.default_rng(0).integers(0, 4, (40, 4))


def words(result):
    return " ".join(str(result).split())


def counts(rows=80, level=COUNTS.level):
    rng, x = np.random.default_rng(0), 0.0
    return 1.0 * rng.poisson(np.exp([level + (x := PHI * x + SIGMA * rng.normal()) for _ in range(rows)]))


def with_law(model, law):
    return dataclasses.replace(model, observation_cov=None, observation_law=law)


def test_a_normal_law_is_the_kalman_filter_and_smoother():
    model = dataclasses.replace(with_law(jm.models.local_level(), laws.Normal(0.5)), method=jm.UKF())
    params, y = {"level_var": 0.1, "observation_var": 0.5}, np.random.default_rng(0).normal(size=15).cumsum()
    y[9] = np.nan
    peer = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).smooth([0.5, 0.1])
    density = jm.log_density(model, params, y, free="level_var")
    assert_allclose(density(density.start), peer.llf)
    ours = jm.smooth(model, params, y, disturbances=True)
    assert_allclose(np.ravel(ours.means), peer.smoothed_state[0])
    assert_allclose(np.ravel(ours.covs), peer.smoothed_state_cov[0, 0])
    assert_allclose(np.ravel(ours.state_disturbances)[1:], peer.smoothed_state_disturbance[0, :-1])
    assert ours.observation_disturbances is None and "state_disturbance" in ours.to_frame()
    paths = np.asarray(jm.draw_states(model, params, y, key=jax.random.key(0), draws=2000))[..., 0]
    assert_allclose(paths.mean(axis=0), peer.smoothed_state[0], atol=4 * (0.2 / 2000) ** 0.5)
    assert_allclose(paths.var(axis=0), peer.smoothed_state_cov[0, 0], 4 * (2 / 2000) ** 0.5)


def test_a_diffuse_start_takes_a_count_of_zero_and_waits_out_a_censored_reading():
    law = [laws.Poisson(), laws.Censored(0.5, upper=2.0)]
    model = jm.StateSpaceModel(
        lambda p, x, u: x, lambda p, x, u: x, 0.0, None, [0, 0], "diffuse", observation_law=law
    )
    y = np.array([[0, 2, 1, 3, 0, 1, 2, 4, 1, 2], [2.0, 2.0, *[1.5] * 8]]).T
    result = jm.filter(model, {}, y)
    means, covs = np.asarray(result.means), np.asarray(result.covs)
    # With a constant rate and Jeffreys's prior, the posterior is a gamma law.
    assert_allclose([means[0, 0], covs[0, 0, 0]], [special.digamma(0.5), np.pi**2 / 2])
    assert_allclose(means[-1, 0], special.digamma(16.5) - np.log(10), atol=0.05)
    assert_allclose(covs[:3, 1, 1], [np.inf, np.inf, 0.5])
    assert result.status.ok and result.standardized[0, 0] == 0 and means[2, 1] == pytest.approx(1.5)


@slow
def test_a_saved_state_changes_no_draw_and_keeps_the_last_input(tmp_path):
    y, params = READINGS.copy(), {"rate": 0.4}
    y[5, 2] = y[20] = np.nan
    whole, first = (jm.filter(MIXED, params, y[:rows], INPUTS[:rows]) for rows in (40, 33))
    jm.save_state(tmp_path / "state", first.state)
    state = jm.load_state(tmp_path / "state")
    second = jm.filter(MIXED, params, y[33:], INPUTS[33:], state=state)
    assert_allclose(np.concatenate([first.standardized, second.standardized]), whole.standardized, atol=1e-9)
    assert_allclose(first.log_likelihood + second.log_likelihood, whole.log_likelihood)
    assert state.version == second.state.version == 3
    with pytest.raises(ValueError, match=r"version 2.*3 with a law"):
        jm.filter(MIXED, params, y[33:], INPUTS[33:], state=dataclasses.replace(state, version=2))
    other = with_law(MIXED, [*MIXED.observation_law[:3], laws.Normal(0.4)])
    with pytest.raises(ValueError, match="another model"):
        jm.filter(other, params, y[33:], INPUTS[33:], state=state)


@slow
def test_the_covariance_of_two_counts_is_the_log_normals():
    ahead = jm.forecast(MIXED, {"rate": 0.4}, READINGS, INPUTS, steps=2, future_inputs=INPUTS[:2])
    slope = np.array([[1.0, 0], [1, -1], [0, 1], [1, 1]])
    cov, means = slope @ np.asarray(ahead.covs)[1] @ slope.T, np.asarray(ahead.observation_means)[1]
    expected = [means[0] * means[1] * np.expm1(cov[0, 1]), means[0] * cov[0, 3]]
    assert_allclose(np.asarray(ahead.observation_covs)[1, 0, [1, 3]], expected, 1e-8)


def test_with_no_state_a_fit_is_a_poisson_regression_and_names_what_is_wrong():
    rng = np.random.default_rng(0)
    u, start = rng.normal(size=300), {"a": 0.0, "b": 0.0}
    means = np.exp(1.5 + 0.5 * u)
    y, spread = 1.0 * rng.poisson(means), rng.negative_binomial(3, 3 / (3 + means))
    fit, peer = (
        jm.correct(REGRESSION, start, y, u),
        sm.GLM(y, sm.add_constant(u), sm.families.Poisson()).fit(),
    )
    assert_allclose([*fit.params.values(), fit.log_likelihood], [*peer.params, peer.llf], 1e-5)
    ratios = np.array(list(fit.stderr.values())) / peer.bse  # A sandwich may widen them.
    assert np.all((ratios > 0.999) & (ratios < 1.15)) and fit.objective == "likelihood"
    limits = jm.profile(REGRESSION, start, y, u)
    assert_allclose([limits.lower["b"], limits.upper["b"]], peer.conf_int()[1], atol=1e-3)

    assert "main suspect is b, which looks too low" in words(
        jm.detect(REGRESSION, {"a": 1.5, "b": 0.3}, y, u)
    )
    for call in (jm.detect, jm.correct):
        assert "(overdispersion). Try laws.NegativeBinomial" in words(call(REGRESSION, fit.params, spread, u))
    y[40] = 999
    bent = jm.correct(REGRESSION, start, y, u)
    assert np.flatnonzero(bent.outliers).tolist() == [40] and "without outliers" in str(bent)
    assert "EKF(outliers" not in str(bent)


@slow
def test_validate_scores_the_readings_own_band():
    y = counts(200)
    y[3] = np.nan
    result = jm.validate(MODEL, TRUTH, y)
    lower, upper = (np.asarray(limit)[:, 0] for limit in result.interval())
    assert lower.min() == 0 and result.coverage[0] > 0.95
    assert_allclose(result.coverage[0], np.sum((lower <= y) & (y <= upper)) / 199)


@slow
def test_records_run_free_at_the_stationary_mean():
    records = jm.Records([counts(10), counts(15)])
    assert_allclose(jm.validate(MODEL, TRUTH, records, horizon=None).predictions, 3)


@slow
def test_a_monitor_of_counts_finds_a_change_however_the_rows_are_cut():
    y = np.concatenate([counts(100), counts(100, COUNTS.level + 2)])
    options = {"free": "level", "false_alarm_every": 150}
    whole, first = (jm.monitor(MODEL, TRUTH, rows, **options) for rows in (y, y[:23]))
    second = jm.monitor(MODEL, TRUTH, y[23:], state=first.state, **options)
    assert_allclose(np.concatenate([first.statistic, second.statistic]), whole.statistic)
    assert any(100 <= event.row < 130 and event.parameter == "level" for event in whole.events)
    with pytest.raises(ValueError, match="another model"):
        jm.monitor(latent_ar1(laws.NegativeBinomial(5)), TRUTH, y, state=first.state, **options)


@slow
def test_a_study_knows_its_law(tmp_path):
    def run(variance):
        options = {"steps": 40, "replications": 8, "key": jax.random.key(0), "directory": tmp_path}
        return jm.monte_carlo(latent_ar1(laws.Normal(variance)), TRUTH, TRUTH, free="level", **options)

    assert abs(np.mean(run(0.5).estimates["level"]) - TRUTH["level"]) < 4 * 0.4 / 8**0.5
    with pytest.raises(ValueError, match="observation_law"):
        run(0.6)


def test_a_gaussian_model_of_counts_is_told_of_laws():
    model = jm.StateSpaceModel(lambda p, x, u: 0 * x, lambda p, x, u: x + p["mean"], 0.0, 0.4, 0.0, 0.0)
    y = np.random.default_rng(0).negative_binomial(0.5, 0.5 / 0.8, 500).astype(float)
    for call in (jm.detect, jm.correct):
        result = call(model, {"mean": 0.3}, y)
        assert "observation_law" in str(result) and not result.outliers.any()
    assert jm.detect(model, {"mean": 0.4}, y + 0.1).outliers.any()
    assert "observation_law" not in str(jm.detect(model, {"mean": 0.4}, y + 0.1))
    y[100] = 999
    assert np.flatnonzero(jm.detect(model, {"mean": 0.3}, y).outliers).tolist() == [100]


@pytest.mark.parametrize("bad", [-1, 2.5])
def test_a_bad_count_is_named(bad):
    y = pd.Series(counts(), pd.date_range("2020", periods=80), name="cases")
    y.iloc[7] = bad
    for call in (jm.filter, jm.correct, jm.monitor, lambda *given: jm.validate(*given, horizon=None)):
        with pytest.raises(ValueError, match=r"row 7 \(2020-01-08.*'cases'.*whole numbers.*NaN"):
            call(MODEL, TRUTH, y)


def test_under_a_transform_a_bad_count_is_a_status():
    y = np.stack([counts(), counts()])
    y[1, 7] = 2.5
    status = jax.jit(jax.vmap(lambda y: jm.filter(MODEL, TRUTH, y).status))(y)
    assert status.code.tolist() == [0, jm.StatusCode.BAD_READING] and status.step[1] == 7


@pytest.mark.parametrize(
    ("law", "y", "message"),
    [
        (laws.Binomial(lambda p, u: u), [1, 4, 1], "row 1.*trials, here 2"),
        (laws.Binomial(lambda p, u: u / 2), [0, 0, 0], "trials is 0.5 at row 0.*whole number"),
        (laws.Censored(1.0, lower=0.5), [1, 1, 0], "row 2.*np.clip"),
        ([laws.Poisson()] * 2, [1, 1, 1], "lists 2 law.*1 channel"),
        (laws.Normal([1.0, 2.0]), [1, 1, 1], r"variance has shape \(2,\)"),
    ],
)
def test_a_law_that_does_not_fit_the_data_is_named(law, y, message):
    with pytest.raises(ValueError, match=message):
        jm.filter(latent_ar1(law), TRUTH, y, np.array([1.0, 2.0, 3.0]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dataclasses.replace(MODEL, observation_cov=1.0), "Leave observation_cov out"),
        (lambda: dataclasses.replace(MODEL, observation_law=None), "needs an observation_cov"),
        (lambda: dataclasses.replace(MODEL, initial_cov=None), "needs an initial_cov"),
        (lambda: dataclasses.replace(MODEL, residual=jnp.subtract), "residual cannot"),
        (lambda: dataclasses.replace(MODEL, method=jm.UKF(outliers=0.01)), "outliers=0.01 cannot"),
        (lambda: jm.filter(MODEL, TRUTH, counts(), method=jm.EKF(outliers=0.01)), "outliers=0.01 cannot"),
        (lambda: latent_ar1(laws.Poisson), "Call it"),
        (lambda: laws.NegativeBinomial(0), "dispersion must be finite and above 0"),
        (lambda: laws.Binomial("ten"), "trials must be a number"),
        (lambda: laws.Censored(1.0, 2.0, 1.0), "lower must be below"),
        (lambda: jm.loss(MODEL, TRUTH, counts(), objective="paper"), 'objective="paper" needs Gaussian'),
        (lambda: jm.correct(MODEL, TRUTH, counts(), objective="simulation"), "needs Gaussian"),
        (lambda: jm.theory.moments(MODEL, TRUTH, TRUTH, steps=10), "Gaussian noise only"),
        (lambda: jm.influence(MODEL, TRUTH, counts()), "observation_law"),
        (lambda: jm.models.sir(-5), "population must be"),
    ],
)
def test_what_cannot_work_says_so(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_epidemic_follows_its_recursion():
    params = {
        "transmission": 0.4,
        "recovery": 0.2,
        "reporting": 0.3,
        "infectious": 20.0,
        "transmission_var": 0.0,
    }
    susceptible, infectious, cases = 1e5 - 20, 20.0, []
    for _ in range(100):
        new = susceptible * -np.expm1(-0.4 * infectious / 1e5)
        susceptible, infectious = susceptible - new, infectious * np.exp(-0.2) + new
        cases.append(0.3 * new)
    y = np.round(cases)
    loss = jm.loss(jm.models.sir(1e5), params, y, objective="likelihood")
    assert_allclose(-loss, stats.poisson.logpmf(y, cases).sum())


@slow
def test_stochastic_volatility_is_recovered_in_any_units():
    model, truth, rng = (
        jm.models.stochastic_volatility(),
        {"phi": 0.95, "sigma": 0.3, "beta": 0.7},
        np.random.default_rng(0),
    )
    h = 0.0
    y = np.array([0.7 * np.exp((h := 0.95 * h + 0.3 * rng.normal()) / 2) * rng.normal() for _ in range(1000)])
    fit, small = (
        jm.correct(model, {"phi": 0.8, "sigma": 0.5, "beta": unit}, unit * y) for unit in (1.0, 1e-6)
    )
    assert all(abs(fit.params[name] - truth[name]) < 3.5 * fit.stderr[name] for name in truth)
    assert_allclose([small.params["beta"] * 1e6, small.p_value], [fit.params["beta"], fit.p_value], 1e-3)
    # Only the sizes of the residuals can show that the memory is missing.
    assert jm.detect(model, truth | {"phi": 0.0, "sigma": 0.96}, y).misspecified


@slow
def test_lowers_for_cuda_with_no_host_call():
    def calls(y):
        particles = jm.filter(MODEL, TRUTH, y, method=jm.Particles(500, key=jax.random.key(0)))
        return jax.tree.leaves((particles, jm.detect(MODEL, TRUTH, y, simulations=19)))

    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(calls), platforms=["cuda"])(np.zeros(50, np.float32)).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*(callback|lapack)|xla_cpu_small_call", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
