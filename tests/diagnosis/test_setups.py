"""Other models, data and purposes, each of which compiles a search of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.signal
from statsmodels.datasets import nile

import jaxmisspec as jm
from benchmarks.shared.oscillator import MODEL, TRUTH, mends, record

pytestmark = pytest.mark.slow

LAG = jm.StateSpaceModel(
    transition=lambda p, x, u: p["a"] * x + p["b"] * u["push"],
    observation=lambda p, x, u: x,
    transition_cov=0.04,
    observation_cov=0.01,
    initial_mean=0.0,
    initial_cov="stationary",
    bounds={"a": (-1, 1)},
    state_names="level",
)
VALUES, ROWS = {"a": 0.7, "b": 1.0}, 600


def lagged(seed, extra=lambda x, u, last, row: 0.0, sensor_sd=0.1, rows=ROWS):
    rng, x, states = np.random.default_rng(seed), 0.0, []
    push = rng.normal(size=rows)
    for row, u in enumerate(push):
        x = 0.7 * x + u + extra(x, u, push[max(row - 1, 0)], row) + 0.2 * rng.normal()
        states.append(x)
    return np.array(states) + sensor_sd * rng.normal(size=rows), pd.DataFrame({"push": push})


def assert_filters_as_the_search_did(report, y, inputs):
    expected = report._outcome.final.run.residuals.standardized
    found = jm.filter(report.model, report.params, y, inputs).standardized
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "size", "extra"),
    [
        ("product", 0.06, lambda x, u, last, row: 0.06 * x * u),
        ("saturation", -0.6, lambda x, u, last, row: -0.6 * max(u - 0.5, 0)),
        ("jump", 3.0, lambda x, u, last, row: 3.0 * (row == 300)),
    ],
)
def test_terms_in_discrete_time(kind, size, extra):
    y, inputs = lagged(0, extra)
    report = jm.diagnose(LAG, VALUES, y, inputs)
    (repair,) = report.repairs
    assert (report.verdict, repair.kind, repair.equation) == ("repaired", kind, "x[0]")
    assert abs(repair.coefficient - size) < 3.5 * repair.stderr
    assert repair.row == (300 if kind == "jump" else None)
    assert kind == "jump" or ("push" in repair.term and 'u["push"]' in repair.code)
    assert_filters_as_the_search_did(report, y, inputs)


def test_a_fixed_variance_that_is_wrong():
    y, inputs = lagged(0, sensor_sd=0.4)
    report = jm.diagnose(LAG, VALUES, y, inputs)
    (repair,) = report.repairs
    assert (repair.kind, repair.equation) == ("noise", "y[0]")
    assert abs(repair.coefficient - 16) < 3 * repair.stderr
    assert_filters_as_the_search_did(report, y, inputs)


def test_coloured_noise():
    y, inputs = lagged(0)
    y += scipy.signal.lfilter(
        [0.5 * np.sqrt(1 - 0.9**2)], [1, -0.9], np.random.default_rng(1).normal(size=ROWS)
    )
    report = jm.diagnose(LAG, VALUES, y, inputs)
    (repair,) = report.repairs
    (true,) = (one for one in (repair, *repair.rivals) if (one.kind, one.equation) == ("coloured", "y[0]"))
    assert abs(true.coefficient - 0.25) < 3 * true.stderr and abs(true.shape["memory"] - 0.9) < 0.07
    assert_filters_as_the_search_did(report, y, inputs)


def test_a_term_is_weighed_against_a_noise_when_no_repair_is_left():
    y, inputs = lagged(0)
    y += scipy.signal.lfilter([0.2], [1, -0.9], np.random.default_rng(1).normal(size=ROWS))
    report = jm.diagnose(LAG, VALUES, y, inputs, max_repairs=0)
    assert report.verdict == "unexplained" and "AR(1) noise" in report.misfit


def test_noise_that_changes_is_unexplained_and_located():
    y, inputs = lagged(0)
    y[2:] += 0.25 * np.convolve(
        np.random.default_rng(1).normal(size=ROWS + 5), [1, 0, 0, 0, 0, 0, 0, 1], "valid"
    )
    report = jm.diagnose(LAG, VALUES, y, inputs)
    assert report.verdict == "unexplained" and "at lag 7" in report.misfit


def test_a_repaired_model_with_memory_works_in_every_function():
    y, inputs = record("delay", 1)
    y += 1e-3 * np.arange(1000)
    report = jm.diagnose(MODEL, TRUTH, y, inputs)
    model, params, head = report.model, report.params, slice(900)
    assert {repair.kind for repair in report.repairs} == {"delay", "drift"}
    assert_filters_as_the_search_did(report, y, inputs)
    assert not jm.detect(model, params, y, inputs, level=0.01).misspecified
    assert jm.correct(model, params, y, inputs, objective="likelihood").params == pytest.approx(
        params, rel=1e-2
    )
    assert np.abs(jm.smooth(model, params, y, inputs).means[:, 2] - np.arange(1.0, 1001)).max() < 1e-9
    assert not jm.monitor(model, params, y, inputs).alarms.any()
    gradient = jax.grad(lambda p: jm.loss(model, p, y, inputs, objective="likelihood"))(params)
    assert all(abs(gradient[r.name]) * r.stderr < 0.05 for r in report.repairs)

    ahead = jm.forecast(model, params, y[head], inputs[head], steps=100, future_inputs=inputs[900:])
    assert abs(np.mean(ahead.observation_means[:, 0] - y[900:])) < 0.1  # The drift has reached 0.9.
    free_run = jm.validate(model, params, y, inputs, horizon=None, burn_in=50)
    np.testing.assert_allclose(free_run.rmse, report.errors["repaired"]["free run"], rtol=1e-6)
    study = jm.monte_carlo(
        model, params, params, steps=1000, replications=4, key=jax.random.key(0), inputs=inputs
    )
    assert study.converged.all()

    plain, values = report.without("drift")
    assert set(values) == {*TRUTH, "delay_1"}
    assert (
        abs(jm.simulate(plain, values, 1000, key=jax.random.key(0), inputs=inputs).observations[600:].mean())
        < 0.3
    )


def test_the_callers_terms_on_records_with_their_own_values_in_a_tuple():
    model = jm.StateSpaceModel(
        lambda p, x, u: p[0] * x + p[1] * u["push"],
        LAG.observation,
        0.04,
        0.01,
        0.0,
        1.0,
        {"params[0]": (-1, 1)},
    )
    ys, inputs = zip(
        *(lagged(s, lambda x, *_: 0.2 * np.sin(3 * x), rows=200 + 50 * s) for s in range(3)), strict=True
    )
    terms = {"wave": ("x[0]", lambda p, x, u: jnp.sin(3 * x[0])), "root": lambda p, x, u: jnp.sqrt(x[0])}
    data = jm.Records(ys, inputs)
    report = jm.diagnose(model, (0.5, 0.8), data, terms=terms)
    (repair,) = report.repairs
    assert (repair.kind, repair.term) == ("custom", "wave") and abs(repair.coefficient - 0.2) < 0.05
    assert not jm.detect(report.model, report.params, data, level=0.001).misspecified


def test_records_with_their_own_values():
    made = [lagged(s, lambda x, u, *_, s=s: 0.5 * s * u + 0.1 * u**2, rows=150 + 50 * s) for s in range(3)]
    data = jm.Records(*zip(*made, strict=True), own="b")
    report = jm.diagnose(LAG, VALUES, data)
    assert [repair.term for repair in report.repairs] == ["push**2"] and report.verdict == "repaired"
    np.testing.assert_allclose(report.params["b"], [1, 1.5, 2], atol=0.07)
    assert not jm.detect(report.model, report.params, data, level=0.01).misspecified


@pytest.mark.parametrize("method", [jm.UKF(), jm.EKF(outliers=0.01)], ids=["unscented", "robust"])
def test_two_channels_with_gaps_under_other_filters(method):
    model = jm.StateSpaceModel(LAG.transition, lambda p, x, u: jnp.tile(x, 2), 0.04, 0.01, 0.0, "diffuse")
    first, inputs = lagged(0)
    second = lagged(0, sensor_sd=0)[0] + 0.1 * np.random.default_rng(1).normal(size=ROWS)
    y = pd.DataFrame({"near": first, "far": second + 0.4 * (np.arange(ROWS) >= 250)})
    y.loc[1::3, "near"], y.loc[90, "far"] = np.nan, 9.0
    report = jm.diagnose(model, VALUES, y, inputs, method=method, kinds=["offset", "drift", "jump", "change"])
    (repair,) = report.repairs
    assert (repair.kind, repair.equation) == ("jump", "y[1]") and abs(repair.row - 250) <= 1
    assert np.argwhere(report.outliers).tolist() == [[90, 1]]
    assert not jm.detect(report.model, report.params, y, inputs, level=0.01).misspecified


def test_the_nile_fell_in_1899():
    flow = nile.load_pandas().data.astype({"year": int}).set_index("year")["volume"]
    report = jm.diagnose(jm.models.local_level(), {"observation_var": 1e4, "level_var": 1e3}, flow)
    (repair,) = report.repairs
    assert (repair.kind, repair.row) == ("jump", 28) and "1899" in str(repair)
    assert repair.coefficient == pytest.approx(flow[28:].mean() - flow[:28].mean(), rel=1e-3)
    # Durbin and Koopman (2012).
    assert report.fit.params == pytest.approx({"observation_var": 15099, "level_var": 1469.1}, rel=1e-3)


def test_for_simulation_the_forecast_is_the_free_run_that_was_fitted():
    y, force = record("spring", 1)
    report = jm.diagnose(MODEL, TRUTH, y, force, purpose="simulation")
    (repair,) = report.repairs
    assert any(mends(one, "spring") for one in (repair, *repair.rivals)) and np.isnan(repair.p_value)
    assert report.params["speed_var"] == TRUTH["speed_var"]
    run = jm.forecast(report.model, report.params, y[:50], force[:50], steps=950, future_inputs=force[50:])
    error = np.sqrt(np.mean((run.observation_means[:, 0] - y[50:]) ** 2))
    assert error == pytest.approx(report.errors["repaired"]["free run"][0], rel=1e-6)
    assert not jm.diagnose(MODEL, TRUTH, *record(None, 1), purpose="simulation").repairs


def test_float32_with_no_free_parameter_and_no_rank_promotion():
    y, inputs = lagged(0, lambda x, u, *_: 0.1 * u**2)
    model = jm.StateSpaceModel(LAG.transition, LAG.observation, 0.04, 0.01, 0.0, 1.0)
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        report = jm.diagnose(
            model, VALUES, y.astype("float32"), inputs.astype("float32"), free=[], max_repairs=1
        )
    assert [repair.term for repair in report.repairs] == ["push**2"] and report.fit is None
    assert abs(report.repairs[0].coefficient - 0.1) < 0.02 and "push**2" in str(report)


def test_a_filter_that_fails_is_inconclusive():
    model = jm.StateSpaceModel(
        lambda p, x, u: jnp.log(-(x**2) - p["a"] ** 2), LAG.observation, 1.0, 1.0, 1.0, 1.0
    )
    with pytest.warns(jm.NumericalWarning, match="failed"):
        report = jm.diagnose(model, {"a": 1.0}, np.sin(np.arange(50)))
    assert (report.verdict, report.params) == ("inconclusive", {"a": 1.0}) and "failed" in str(report)
