import dataclasses

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure

import jaxmisspec as jm
from benchmarks.shared.ar1 import NINE_STRONG_CHANNELS, STRONG_LOADINGS, ar1_rows, with_gaps
from benchmarks.shared.values import HESTON_TRUTH, TRUTH
from jaxmisspec._monitoring import calibration, monitor

AR1 = jm.models.ar1()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def watch(y, **options):
    return monitor(AR1, TRUTH, y, **{"false_alarm_every": 1000} | options)


def assert_rate(alarms, every):
    """Within four standard errors, of this count and of the calibration's 250 alarms."""
    expected = len(alarms) / every
    assert abs(np.log(alarms.sum() / expected)) < 4 * np.sqrt(1 / expected + 1 / 250)


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0, 0.5])
@pytest.mark.parametrize(
    ("model", "loadings", "every"), [(AR1, 1.0, 1000), (NINE_STRONG_CHANNELS, STRONG_LOADINGS, 200)]
)
def test_false_alarms_come_at_the_rate_asked_for(rng, model, loadings, every, missing):
    y = with_gaps(rng, ar1_rows(rng, (300 * every, 0.9), loadings=loadings), missing)
    assert_rate(monitor(model, TRUTH, y, false_alarm_every=every).alarms, every)


def test_a_rare_rate_is_scaled_from_a_simulation_of_bounded_length(monkeypatch):
    draws, draw = [], calibration._draw
    monkeypatch.setattr(calibration, "_draw", lambda *arguments: draws.append(1) or draw(*arguments))
    rare = watch([0.0], false_alarm_every=1e15)
    assert 0 < len(draws) <= 300
    # The mean run of the Shiryaev-Roberts statistic is its threshold times a modest overshoot.
    assert 1 < 1e15 / np.exp(rare.threshold) < 2


@pytest.mark.slow
@pytest.mark.parametrize("change", [0, 300])
def test_a_fall_in_gamma_is_found_named_and_dated(rng, change):
    found = []
    for _ in range(100):
        events = watch(ar1_rows(rng, (change, 0.9), (600, 0.5))).events
        found.append(next(event for event in events if event.row >= change))
    assert np.median([event.row + 1 - change for event in found]) <= 70
    assert np.mean([event.cause == "gamma fell" and event.parameter == "gamma" for event in found]) > 0.8
    assert np.median([abs(event.onset - change) for event in found]) < 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stretches", "count"),
    [([(8000, 0.5)], 1), ([(8000, 0.8)], 1), ([(400, 0.5), (500, 0.9), (400, 0.5)], 2)],
    ids=["strong", "weak", "two"],
)
def test_each_lasting_fault_is_one_episode(rng, stretches, count):
    results = [watch(ar1_rows(rng, *stretches), false_alarm_every=10_000) for _ in range(20)]
    # At a true share of 90%, fewer than 14 come once in 400 seeds.
    assert sum(len(result.episodes) == count for result in results) >= 14
    assert all(sum(e.alarms for e in result.episodes) == len(result.events) for result in results)


@pytest.mark.slow
def test_false_alarms_stay_apart(rng):
    result = watch(ar1_rows(rng, (200_000, 0.9)))
    assert len(result.episodes) > 0.85 * len(result.events) > 100


def test_a_flood_with_a_long_gap_in_the_data_is_one_line_and_one_band(rng):
    y = ar1_rows(rng, (6000, 0.0))
    y[2000:4000] = np.nan
    first = watch(y)
    assert len(first.events) > 100 and "in 1 episode." in str(first) and len(str(first).splitlines()) == 4
    figure = jm.plot.monitor([first, watch(y[:500], state=first.state)], axes=Figure().subplots())
    assert len(figure.axes[0].patches) == 1 and [t.get_text() for t in figure.axes[0].texts] == ["gamma fell"]
    assert watch([0.0]).episodes == []


def test_the_statistic_is_the_average_of_sums_of_likelihood_ratios(rng):
    y = ar1_rows(rng, (30, 0.9))
    result = watch(y, false_alarm_every=1e15)

    def densities(params):
        # Every filter starts from the given model's stationary law.
        mean, variance, terms = 0, 0.1 / 0.19, []
        for value in y[:, 0]:
            mean, variance = params["gamma"] * mean, params["gamma"] ** 2 * variance + 0.1
            error, spread = value - params["alpha"] * mean, params["alpha"] ** 2 * variance + 0.2
            terms.append((scipy.stats.norm.pdf(error, 0, spread**0.5), error / spread**0.5))
            mean, variance = mean + variance * params["alpha"] * error / spread, variance * 0.2 / spread
        return np.array(terms).T

    given, e = densities(TRUTH)
    moves = zip(result.names, result.state._tuning.moved, strict=True)
    ratios = [densities(TRUTH | {name: value})[0] / given for name, pair in moves for value in pair]
    before = np.r_[0, e[:-1]]
    laws = [(-0.5, 1), (0.5, 1), (0, 0.5), (0, 2), (-0.4 * before, 0.84), (0.4 * before, 0.84)]
    ratios += [scipy.stats.norm.pdf(e, mean, var**0.5) / scipy.stats.norm.pdf(e) for mean, var in laws]
    sums, expected = 40, []
    for row in np.transpose(ratios):
        sums = (sums + 1) * row
        expected.append(np.log(2 / 3 * sums[:4].mean() + sums[4:].mean() / 3))
    np.testing.assert_allclose(result.statistic, expected, rtol=1e-10)


def test_pieces_give_the_same_result_with_no_new_compilation_or_calibration(rng, monkeypatch, caplog):
    y = with_gaps(rng, ar1_rows(rng, (1500, 0.9), (1500, 0.5)), 0.2)
    y[[1, 2, 700]] = 30
    options = {"skip_outliers": 1, "burn_in": 2}
    whole = watch(y, **options)
    monkeypatch.setattr(calibration, "_draw", None)
    state, pieces = None, []
    with jax.log_compiles():
        for rows in np.split(y, [1, 2, 3, 10, 700, 701, 1900, 2999]):
            pieces.append(watch(rows, state=state, **options))
            state = pieces[-1].state
    assert "Compiling" not in caplog.text
    assert len(whole.events) > 5
    assert [event for piece in pieces for event in piece.events] == whole.events
    np.testing.assert_array_equal(np.concatenate([piece.statistic for piece in pieces]), whole.statistic)
    assert eqx.tree_equal(state, whole.state)
    assert jax.tree.map(np.shape, state) == jax.tree.map(np.shape, pieces[0].state)


def test_a_saved_state_goes_on_where_it_stopped(rng, tmp_path):
    y = ar1_rows(rng, (300, 0.9), (300, 0.5))
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", watch(y[:320]).state)
    state = eqx.tree_deserialise_leaves(tmp_path / "state.eqx", watch([0.0]).state)
    later = watch(y[320:], state=state)
    assert later.events == [event for event in watch(y).events if event.row >= 320] != []
    assert "rows 320 to 599" in str(later)


def test_the_stored_format_changes_only_with_its_version():
    state = watch([0.0]).state
    leaves = " ".join(f"{leaf.dtype.kind}{leaf.shape}".replace(" ", "") for leaf in jax.tree.leaves(state))
    assert (int(state.version), leaves) == (
        1,
        "i() i() u(10,8) "
        + "f(1,) " * 9
        + "f(2,2) f() f(5,1) f(5,1,1) b() f(1,) i() f(10,) f(10,) i(10,) i()",
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": jm.models.ar1(observation_var=0.21)}, "another model"),
        ({"model": dataclasses.replace(AR1, observation=lambda p, x, u: x / p["alpha"])}, "another model"),
        ({"params": TRUTH | {"gamma": 0.89}}, "other params"),
        ({"free": "gamma"}, "`free`"),
        ({"false_alarm_every": 2000}, "`false_alarm_every`"),
        ({"skip_outliers": 1}, "`skip_outliers`"),
        ({"inputs": [1.0]}, "inputs"),
        ({"y": [[0.0, 0.0]]}, "channels"),
        ({"method": jm.EKF(2)}, "`method`"),
    ],
)
def test_a_state_from_another_monitor_is_refused(change, message):
    arguments = {"model": AR1, "params": TRUTH, "y": [0.0], "false_alarm_every": 1000}
    with pytest.raises(ValueError, match=f"state was made with.*{message}"):
        monitor(**arguments | change, state=monitor(**arguments).state)


def test_a_state_of_another_version_is_refused():
    with pytest.raises(ValueError, match="version 2"):
        watch([0.0], state=dataclasses.replace(watch([0.0]).state, version=np.array(2)))


def test_single_outliers_are_taken_as_missing_and_a_run_of_them_is_not(rng):
    y = ar1_rows(rng, (400, 0.9))
    y[[100, 200, 300, 301]] = 40
    assert watch(y).alarms[[100, 200, 300]].all()
    skipping = watch(y, skip_outliers=1)
    assert skipping.outliers[[100, 200, 300]].all()
    assert skipping.alarms[301]
    y[[100, 200, 300]] = np.nan
    np.testing.assert_array_equal(watch(y, skip_outliers=1).statistic[:301], skipping.statistic[:301])


def test_a_long_gap_raises_no_alarm(rng):
    y = ar1_rows(rng, (50_020, 0.9))
    y[10:-10] = np.nan
    assert not watch(y).alarms.any()


def test_burn_in_rows_are_not_scored():
    y = np.r_[30, np.zeros(9)]
    assert watch(y).alarms[0]
    assert not watch(y, burn_in=5).alarms.any()


def test_a_fault_in_one_channel_is_named_with_its_column_and_date(rng):
    y = ar1_rows(rng, (200, 0.9), loadings=STRONG_LOADINGS)
    y[20:, 8] += 0.7
    frame = pd.DataFrame(y, pd.date_range("2024-01-01", periods=200), list("abcdefghi"))
    result = monitor(NINE_STRONG_CHANNELS, TRUTH, frame, false_alarm_every=200)
    causes = result.to_frame()["cause"].dropna()
    assert causes.mode().item() == "mean of i rose"
    assert list(causes.index) == list(frame.index[result.alarms])
    assert str(causes.index[0].date()) in str(result)


def test_a_diffuse_start_learns_the_new_level_after_an_alarm_with_no_free_parameter(rng):
    model = jm.StateSpaceModel(lambda p, x, u: x, lambda p, x, u: x, 0.0, 1.0, 0.0, "diffuse")
    y = 1e6 + rng.normal(size=300) + 10 * (np.arange(300) >= 100)
    result = monitor(model, {}, y, false_alarm_every=1e5)
    assert [(event.row, event.parameter) for event in result.events] == [(100, None)]


@pytest.mark.slow
def test_inputs_and_array_parameters(rng):
    model = jm.StateSpaceModel(
        lambda p, x, u: p["a"] * x + p["b"] * u["push"],
        lambda p, x, u: x,
        0.1,
        0.1,
        np.zeros(2),
        "stationary",
    )
    true, inputs = {"a": np.array([0.9, 0.5]), "b": np.ones(2)}, {"push": np.sin(np.arange(30_000) / 2)}
    right, worn = (
        jm.simulate(model, params, 30_000, key=jax.random.key(0), inputs=inputs).observations
        for params in (true, true | {"b": np.array([1, 0.7])})
    )
    for typical in (None, {"push": list(inputs["push"][:100])}):
        options = {"false_alarm_every": 100, "typical_inputs": typical}
        alarms = monitor(model, true, right, inputs, **options).alarms
        if typical is None:
            assert 0.5 < alarms.mean() * 100 < 1.5
        else:
            assert_rate(alarms, 100)
        assert pd.Series(monitor(model, true, worn, inputs, **options).suspects).mode().item() == "b[1]"


@pytest.mark.slow
def test_heston():
    model = jm.models.heston()
    drawn = jm.simulate(model, HESTON_TRUTH | {"rho": -0.51}, 200, key=jax.random.key(0))
    result = monitor(
        model, HESTON_TRUTH, drawn.observations, drawn.inputs, false_alarm_every=60, free=["rho", "sigma"]
    )
    assert result.alarms.sum() > scipy.stats.poisson.isf(1e-4, 200 / 60)
    assert pd.Series([event.cause for event in result.events]).mode().item() == "rho fell"


def test_a_row_where_the_filter_fails_is_reported_and_passed_over(rng):
    model = jm.StateSpaceModel(lambda p, x, u: 0 * x, lambda p, x, u: x, 1.0, lambda p, x, u: u, 0.0, 1.0)
    y, noise = np.float32(rng.normal(0, 2**0.5, 20)), np.ones(20, np.float32)
    noise[5], y[15] = -3, 50
    with pytest.warns(jm.NumericalWarning, match="step 5"):
        result = monitor(model, {}, y, noise, false_alarm_every=200)
    assert result.statistic.dtype == np.float32
    assert np.isfinite(result.statistic).all()
    assert result.alarms[15]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"false_alarm_every": 0.001}, ValueError, "not a rate"),
        ({"false_alarm_every": np.inf}, ValueError, "finite"),
        ({"false_alarm_every": "often"}, TypeError, "number of rows"),
        ({"skip_outliers": -1}, ValueError, "at least 0"),
        ({"state": {}}, TypeError, "earlier result"),
        ({"free": "gama"}, ValueError, "Did you mean"),
        ({"typical_inputs": [1.0]}, ValueError, "like inputs"),
        ({"y": np.zeros((3, 2))}, ValueError, "1 channel"),
        ({"params": TRUTH | {"gamma": 1.0}}, ValueError, "stable"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        monitor(**{"model": AR1, "params": TRUTH, "y": [0.0]} | options)


def test_a_transform_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(watch)(np.zeros(3))
