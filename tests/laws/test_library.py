"""Every function of the library, on models with a law."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxmisspec as jm
from benchmarks.shared.latent import CASES, draw, latent_ar1
from jaxmisspec import laws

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
    lambda p, x, u: p["phi"] * x,
    lambda p, x, u: jnp.stack([1 + x[0], x[0] - x[1], x[1], x[0] + x[1]]),
    0.1,
    initial_mean=[0.0, 0.0],
    initial_cov="stationary",
    observation_law=[
        laws.Poisson(),
        laws.Poisson(),
        laws.Binomial(lambda p, u: u["tested"]),
        laws.Normal(0.3),
    ],
)
TESTED = pd.DataFrame({"tested": 5 + np.arange(80) % 7})


def words(result):
    return " ".join(str(result).split())


def counts(rows=80, seed=0):
    return np.random.default_rng(seed).poisson(3, rows).astype(float)


def with_law(model, law):
    return dataclasses.replace(model, observation_cov=None, observation_law=law)


@slow
@pytest.mark.parametrize("method", [jm.EKF(), jm.EKF(iterations=2), jm.UKF()], ids=["ekf", "iterated", "ukf"])
def test_a_normal_law_is_the_kalman_filter_from_a_diffuse_start(method):
    gaussian = dataclasses.replace(
        jm.models.constant_velocity(2), observation=lambda p, x, u: jnp.stack([x[0], x[0] + x[1]])
    )
    model = with_law(gaussian, laws.Normal(lambda p, u: p["observation_var"]))
    params = {"velocity_var": 0.1, "observation_var": np.array([0.5, 2.0])}
    y = np.random.default_rng(0).normal(size=(30, 2)).cumsum(0)
    y[0, 1] = y[9] = np.nan
    calls = {
        jm.filter: "means covs log_likelihood standardized innovations interpolations innovation_covs",
        jm.smooth: "means covs",
        lambda *given, method: jm.forecast(
            *given, steps=3, method=method
        ): "observation_means observation_covs",
    }
    for call, fields in calls.items():
        ours, kalman = (call(one, params, y, method=method) for one in (model, gaussian))
        for field in fields.split():
            rows = slice(3, None) if field == "innovation_covs" else ...  # Beside an infinite variance, none.
            assert_allclose(
                getattr(ours, field)[rows], getattr(kalman, field)[rows], 1e-6, 1e-8, err_msg=field
            )
    assert_allclose(ours.interval(0.9), kalman.interval(0.9), 1e-6)


@slow
def test_a_diffuse_start_takes_a_first_count_of_zero():
    model = with_law(jm.models.local_level(), laws.Poisson())
    result = jm.filter(model, {"level_var": 0.0, "observation_var": 1.0}, [0, 2, 1, 3, 0, 1, 2, 4, 1, 2])
    # With a constant rate and Jeffreys's prior, the posterior is a gamma law.
    assert_allclose([result.means[0, 0], result.covs[0, 0, 0]], [special.digamma(0.5), np.pi**2 / 2])
    assert_allclose(result.means[-1, 0], special.digamma(16.5) - np.log(10), atol=0.05)
    assert result.standardized[0, 0] == 0


@slow
def test_a_censored_reading_leaves_a_start_diffuse():
    model = with_law(jm.models.local_level(), laws.Censored(0.5, upper=2.0))
    result = jm.filter(model, {"level_var": 0.1, "observation_var": 1.0}, [2.0, 2.0, 1.5])
    assert_array_equal(result.covs[:, 0, 0], [np.inf, np.inf, 0.5])
    assert result.status.ok and result.means[-1, 0] == 1.5


@slow
def test_splits_saved_states_and_transforms_change_no_draw(tmp_path):
    y, params = (
        np.array(jm.simulate(MIXED, {"phi": 0.8}, 80, key=jax.random.key(0), inputs=TESTED).observations),
        {"phi": 0.8},
    )
    inputs = TESTED.astype(float)
    y[5, 2] = y[20] = inputs.loc[5, "tested"] = np.nan
    inputs = inputs.fillna(0)
    whole = jm.filter(MIXED, params, y, inputs)
    first = jm.filter(MIXED, params, y[:39], inputs[:39])
    jm.save_state(tmp_path / "state", first.state)
    second = jm.filter(MIXED, params, y[39:], inputs[39:], state=jm.load_state(tmp_path / "state"))
    assert_allclose(np.concatenate([first.standardized, second.standardized]), whole.standardized, atol=1e-9)
    assert_allclose(first.log_likelihood + second.log_likelihood, whole.log_likelihood)
    records = jm.filter(MIXED, params, jm.Records([y[:39], y], [inputs[:39], inputs]))
    assert_allclose(records[1].standardized, whole.standardized, atol=1e-9)
    assert_allclose(records[0].innovation_covs, whole.innovation_covs[:39])
    batch = jax.vmap(lambda y: jm.filter(MIXED, params, y, inputs).standardized)(np.stack([y, y]))
    assert_allclose(batch[1], whole.standardized, atol=1e-9)
    other = with_law(MIXED, [*MIXED.observation_law[:3], laws.Normal(0.4)])
    with pytest.raises(ValueError, match="another model"):
        jm.filter(other, params, y[39:], inputs[39:], state=first.state)


def test_series_do_not_share_their_draws():
    y, other = np.zeros(80), np.append(1.0, np.zeros(79))
    params = TRUTH | {"level": -8.0}  # A zero is all but sure, so its residual is the draw alone.
    first, second = (np.asarray(jm.filter(MODEL, params, own).standardized)[1:, 0] for own in (y, other))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.4 and stats.kstest(first, "norm").pvalue > 1e-3


@slow
def test_the_covariance_of_two_counts_is_the_log_normals():
    y = np.array(jm.simulate(MIXED, {"phi": 0.8}, 80, key=jax.random.key(0), inputs=TESTED).observations)
    ahead = jm.forecast(MIXED, {"phi": 0.8}, y, TESTED, steps=2, future_inputs=TESTED[:2])
    slope = np.array([[1.0, 0], [1, -1], [0, 1], [1, 1]])
    cov, means = slope @ np.asarray(ahead.covs[1]) @ slope.T, np.asarray(ahead.observation_means[1])
    expected = [means[0] * means[1] * np.expm1(cov[0, 1]), means[0] * cov[0, 3]]
    assert_allclose(np.asarray(ahead.observation_covs)[1, 0, [1, 3]], expected, 1e-8)
    assert ahead.to_frame()["observation_upper"].iloc[1, 2] <= 6 and "97.5%" in str(ahead)


@slow
@pytest.mark.parametrize(
    "name", ["NegativeBinomial(5), mean 0.3", "StudentT(4, 0.5)", "Censored(0.5, lower=0)"]
)
def test_gradients_match_differences(name):
    case = CASES[name]
    model = latent_ar1(
        case.law._with_each(lambda own, value: value if own == "lower" else lambda p, u: value * p["k"])
    )
    model, params, y = (
        dataclasses.replace(model, initial_cov="diffuse"),
        case.truth | {"k": 1.0},
        draw(case, 40),
    )
    y[7] = np.nan

    def loss(params):
        return jm.loss(model, params, y, objective="likelihood")

    for key, slope in jax.grad(loss)(params).items():
        ends = [loss(params | {key: params[key] + step}) for step in (1e-5, -1e-5)]
        assert_allclose(slope, (ends[0] - ends[1]) / 2e-5, 1e-4, 1e-5, err_msg=key)


@slow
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
@pytest.mark.parametrize("name", ["Poisson, mean 0.3", "Volatility()"])
def test_detect_keeps_its_level_and_sees_wrong_dynamics(name):
    case, keys = CASES[name], jax.random.split(jax.random.key(0), 400)
    batch = jax.vmap(lambda key: jm.simulate(case.model, case.truth, 300, key=key).observations)(keys)
    test = jax.jit(jax.vmap(lambda params, y: jm.detect(case.model, params, y).misspecified, (None, 0)))
    assert abs(test(case.truth, batch).mean() - 0.05) < 3 * (0.05 * 0.95 / 400) ** 0.5
    # The same variance of the signal, with no memory.
    assert test(case.truth | {"phi": 0.0, "sigma": 0.5 / 0.6}, batch).mean() > 0.25


@slow
def test_validate_scores_the_readings_own_band():
    y = draw(COUNTS, 400)
    y[3] = np.nan
    result = jm.validate(MODEL, TRUTH, y)
    lower, upper = (np.asarray(limit)[:, 0] for limit in result.interval())
    assert lower.min() == 0 and result.coverage[0] > 0.95
    assert_allclose(result.coverage[0], np.sum((lower <= y) & (y <= upper)) / 399)
    assert_allclose(result.errors, jm.filter(MODEL, TRUTH, y).innovations)
    free_run = jm.validate(MODEL, TRUTH, jm.Records([y[:100], y[100:]]), horizon=None)
    assert_allclose(free_run.predictions, 3)
    assert (free_run.to_frame()["lower"] == 0).all().all()


@slow
def test_a_monitor_of_counts_finds_a_change_however_the_rows_are_cut():
    y = np.concatenate([draw(COUNTS, 300), draw(COUNTS._replace(level=COUNTS.level + 1.5), 150, seed=1)])
    options = {"free": "level", "false_alarm_every": 3000}
    whole, first = (jm.monitor(MODEL, TRUTH, rows, **options) for rows in (y, y[:123]))
    second = jm.monitor(MODEL, TRUTH, y[123:], state=first.state, **options)
    assert_allclose(np.concatenate([first.statistic, second.statistic]), whole.statistic)
    assert 300 <= whole.events[0].row < 380 and whole.events[0].parameter == "level"
    with pytest.raises(ValueError, match="another model"):
        jm.monitor(latent_ar1(laws.NegativeBinomial(5)), TRUTH, y, state=first.state, **options)


@slow
def test_a_study_knows_its_law(tmp_path):
    def run(variance):
        options = {"steps": 100, "replications": 8, "key": jax.random.key(0), "directory": tmp_path}
        return jm.monte_carlo(latent_ar1(laws.Normal(variance)), TRUTH, TRUTH, free="level", **options)

    assert abs(np.mean(run(0.5).estimates["level"]) - TRUTH["level"]) < 4 * 0.26 / 8**0.5
    with pytest.raises(ValueError, match="observation_law"):
        run(0.6)


@slow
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


@slow
def test_under_a_transform_a_bad_count_is_a_status():
    y = np.stack([counts(), counts()])
    y[1, 7] = 2.5
    status = jax.vmap(lambda y: jm.filter(MODEL, TRUTH, y).status)(y)
    assert status.code.tolist() == [0, jm.StatusCode.BAD_READING] and status.step[1] == 7
    losses = jax.vmap(lambda y: jm.loss(MODEL, TRUTH, y, objective="likelihood"))(y)
    assert np.isinf(losses).tolist() == [False, True]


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
        (lambda: jm.diagnose(MODEL, TRUTH, counts()), "observation_law"),
        (lambda: jm.models.sir(-5), "population must be"),
    ],
)
def test_what_cannot_work_says_so(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@slow
def test_the_epidemic_follows_its_recursion_and_is_recovered():
    model = jm.models.sir(1e5)
    truth = {
        "transmission": 0.4,
        "recovery": 0.2,
        "reporting": 0.3,
        "infectious": 20.0,
        "transmission_var": 0.02,
    }
    susceptible, infectious, cases = 1e5 - 20, 20.0, []
    for _ in range(100):
        new = susceptible * -np.expm1(-0.4 * infectious / 1e5)
        susceptible, infectious, cases = (
            susceptible - new,
            infectious * np.exp(-0.2) + new,
            [*cases, 0.3 * new],
        )
    y = jm.simulate(model, truth, 100, key=jax.random.key(0)).observations
    assert_allclose(jm.validate(model, truth | {"transmission_var": 0.0}, y).predictions[:, 0], cases)
    start = truth | {"transmission": 0.6, "reporting": 0.5, "infectious": 5.0}
    fit = jm.correct(model, start, y, free=["transmission", "reporting", "infectious"])
    assert all(abs(fit.params[name] - truth[name]) < 3.5 * fit.stderr[name] for name in fit.names)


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


@slow
@pytest.mark.parametrize("name", ["correct", "forecast", "particles", "simulations"])
def test_lowers_for_cuda_with_no_host_call(name):
    every = [
        laws.Poisson(),
        laws.NegativeBinomial(2),
        laws.Binomial(9),
        laws.StudentT(4, 1),
        laws.Censored(1, 0),
        laws.Volatility(),
    ]
    model = dataclasses.replace(MODEL, observation=lambda p, x, u: jnp.tile(x, 6), observation_law=every)
    calls = {
        "correct": lambda y: jm.correct(MODEL, TRUTH, y[:, 0]),
        "forecast": lambda y: jm.forecast(model, TRUTH, y, steps=2).interval(),
        "particles": lambda y: jm.filter(model, TRUTH, y, method=jm.Particles(500, key=jax.random.key(0))),
        "simulations": lambda y: jm.detect(model, TRUTH, y, simulations=19),
    }
    with jax.enable_x64(False):
        leaves = jax.jit(lambda y: jax.tree.leaves(calls[name](y)))
        text = jax.export.export(leaves, platforms=["cuda"])(np.zeros((50, 6), np.float32)).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*(callback|lapack)|xla_cpu_small_call", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
