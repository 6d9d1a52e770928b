import json
from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxmisspec as jm
from benchmarks.shared.ar1 import ar1_rows, coloured_rows
from benchmarks.shared.values import TRUTH
from jaxmisspec._monitoring import baseline, baseline_fit

AR1 = jm.models.ar1()
DRIVEN = jm.StateSpaceModel(
    lambda p, x, u: 0.9 * x + p["gain"] * u[0],
    lambda p, x, u: 3 * x * np.ones(2),
    0.1,
    0.2,
    0.0,
    "stationary",
)
SAVED = Path(__file__).with_name("baseline_state.npz")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def watch(y, **options):
    return jm.monitor(AR1, TRUTH, y, **{"false_alarm_every": 1000} | options)


def driven_frames(rng, rows, gain=1.0):
    """The model lacks a bias, an input that leaks into one sensor, and a noise that both share."""
    u = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["push", "heat"])
    y = ar1_rows(rng, (rows, 0.9), loadings=np.ones(2), push=gain * u["push"].to_numpy())
    y += np.outer(rng.normal(size=rows), [1, -0.5]) + np.outer(2 + u["heat"], [0, 1])
    return pd.DataFrame(np.where(rng.random(y.shape) < 0.05, np.nan, y), columns=["a", "b"]), u


def test_the_fit_finds_a_known_law(rng):
    rows, u = 20_000, rng.normal(size=(20_000, 2))
    normal = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], rows)
    first = scipy.signal.lfilter([1], [1, -0.5, 0.2], 1 + 0.7 * np.roll(u[:, 1], 1) + 2 * normal[:, 0])
    residuals = np.stack([first, 0.3 * np.sinh(0.8 * normal[:, 1]) / 0.8], axis=1)
    blank = baseline.unlearnt(1, 2, 2, 1, float)[0]
    found = baseline_fit.fit(blank, residuals, np.zeros(rows, bool), u, 0.0)
    # Four standard errors are about 0.03 for a lag, and 0.06 for the others.
    assert_allclose(found.of_lags[:3].T, [[0.5, -0.2, 0], [0, 0, 0]], atol=0.03)
    assert_allclose(found.of_inputs[:2, :, 0], [[0, 0], [0, 0.7]], atol=0.06)
    assert not found.of_inputs[..., 1].any()
    assert_allclose([*found.scale, found.tails[1], found.correlation[0, 1]], [2, 0.3, 0.8, 0.6], rtol=0.06)


def test_the_map_to_normal_values_gives_johnsons_density():
    errors = np.linspace(-9, 9, 7)
    values, log_slopes = baseline.as_normal(errors, 0.8)
    expected = scipy.stats.johnsonsu.logpdf(errors, 0, 1 / 0.8, scale=1 / 0.8)
    assert_allclose(scipy.stats.norm.logpdf(values) + log_slopes, expected)


@pytest.mark.slow
def test_false_alarms_stay_near_the_rate_and_a_change_is_caught(rng):
    alarms, events = 0, []
    for _ in range(10):
        healthy, later = coloured_rows(rng, (2000, 0.9)), coloured_rows(rng, (5000, 0.9))
        alarms += watch(later, baseline=healthy).alarms.sum()
        events.append(watch(coloured_rows(rng, (4000, 0.5)), baseline=healthy).events[0])
    assert alarms <= 2 * 50 and watch(later).alarms.sum() > 10 * 5
    # The coloured noise hides most of this change. With no change, the first alarm comes after 1,000 rows or
    # more.
    assert np.median([event.row for event in events]) < 700
    assert sum(event.parameter == "gamma" for event in events) >= 7


@pytest.mark.slow
def test_inputs_and_channels_are_learnt_and_matched_by_name(rng):
    (healthy, drive), later, worn = (driven_frames(rng, *own) for own in ((3000,), (3000,), (300, 1.5)))
    options = {"false_alarm_every": 1000, "baseline": healthy, "baseline_inputs": drive}
    result = jm.monitor(DRIVEN, {"gain": 1.0}, *later, **options)
    assert result.alarms.sum() <= scipy.stats.poisson.ppf(0.999, 2 * 3)
    assert jm.monitor(DRIVEN, {"gain": 1.0}, *worn, **options).episodes[0].cause == "gain rose"
    options |= {"baseline": healthy[["b", "a"]], "baseline_inputs": drive[["heat", "push"]]}
    assert_allclose(
        jm.monitor(DRIVEN, {"gain": 1.0}, *later, **options).statistic, result.statistic, atol=1e-4
    )
    with pytest.raises(ValueError, match="baseline_inputs must be like inputs"):
        jm.monitor(DRIVEN, {"gain": 1.0}, *later, baseline=healthy)


@pytest.mark.slow
def test_a_start_or_a_long_gap_raises_no_alarm_though_the_residuals_have_wandered(rng):
    def rows(count):
        return ar1_rows(rng, (count, 0.9)) + 30 * np.sin(np.arange(count) / 20 + 1.5)[:, None]

    y = rows(3000)
    y[np.arange(3000) % 200 >= 140] = np.nan
    alarms = np.flatnonzero(watch(y, baseline=rows(3000)).alarms)
    assert np.sum(alarms % 200 < 5) == 0 and len(alarms) <= scipy.stats.poisson.ppf(0.999, 2 * 3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"skip_outliers": 1}, {"method": jm.EKF(outliers=0.01)}])
def test_outliers_are_still_passed_over_and_a_jump_is_not(rng, options):
    healthy, y = coloured_rows(rng, (3000, 0.9)), coloured_rows(rng, (1100, 0.9))
    healthy[50::300] += 60
    y[50:1000:50] += 60
    y[1000:] += 60
    result = watch(y, baseline=healthy, **options)
    assert result.outliers[50:1000:50].all() and result.alarms[1000:1020].any()
    assert result.alarms[:1000].sum() <= scipy.stats.poisson.ppf(0.999, 2)


@pytest.mark.slow
def test_the_state_saves_as_version_2_and_batches_change_nothing(rng, tmp_path):
    healthy, y = coloured_rows(rng, (1000, 0.9), missing=0.1), coloured_rows(rng, (1500, 0.3), missing=0.1)
    whole, state, parts = watch(y, baseline=healthy), None, []
    for number, piece in enumerate(np.split(y, [1, 2, 700, 703])):
        parts.append(watch(piece, state=state, baseline=None if number % 2 else healthy))
        jm.save_state(tmp_path / "state", parts[-1].state)
        eqx.tree_serialise_leaves(tmp_path / "state.eqx", parts[-1].state)
        state = jm.load_state(tmp_path / "state")
    assert int(state.version) == 2 and whole.alarms.any()
    assert_array_equal(np.concatenate([part.statistic for part in parts]), whole.statistic)
    like = watch(y[:1], baseline=y).state
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(tmp_path / "state.eqx", like), state)
    with pytest.raises(ValueError, match="another baseline"):
        watch(y, state=state, baseline=healthy[1:])
    with pytest.raises(ValueError, match="no baseline"):
        watch(y, state=watch(y).state, baseline=healthy)


@pytest.mark.slow
def test_a_stored_state_of_version_2_resumes():
    """It was saved after `watch(healthy[:100], baseline=healthy)`."""
    healthy = np.sin(np.arange(1000.0) ** 2) + np.sin(np.arange(1000.0) / 3)
    first = watch(healthy[:100], baseline=healthy).state
    ours, stored = (watch(3 * healthy[:50], state=state) for state in (first, jm.load_state(SAVED)))
    assert stored.events[0].row == ours.events[0].row and stored.first_row == 100


def test_a_state_without_a_baseline_keeps_the_file_of_version_1(tmp_path):
    released = Path(__file__).parents[1] / "study" / "released" / "monitor" / "state.npz"
    jm.save_state(tmp_path / "state", jm.load_state(released))
    theirs, ours = (json.loads(np.load(path)["head"].item()) for path in (released, tmp_path / "state"))
    for part in ("_tuning", "_memory"):
        assert (
            ours["state"]["fields"][part]["fields"].keys() == theirs["state"]["fields"][part]["fields"].keys()
        )


@pytest.mark.slow
def test_a_short_or_uneven_baseline_is_pointed_out(rng):
    healthy = coloured_rows(rng, (1000, 0.9))
    with pytest.warns(jm.DataWarning, match="too few for one false alarm in 10,000"):
        assert "too few" in str(watch(healthy, baseline=healthy, false_alarm_every=10_000))
    assert "too few" not in str(watch(healthy, baseline=healthy))
    healthy[600:900] *= 8
    with pytest.warns(jm.DataWarning, match="not all alike"):
        assert not watch(healthy, baseline=healthy).alarms.any()
    with pytest.raises(ValueError, match=r"leaves 40 residual\(s\) of 'y'"):
        watch(healthy, baseline=healthy[:60], burn_in=20)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline_inputs": np.ones(5)}, "no baseline"),
        ({"baseline": np.ones((100, 2))}, "baseline must be like y"),
        ({"baseline": np.ones(100), "baseline_inputs": np.ones(100)}, "baseline_inputs must be like inputs"),
        ({"baseline": np.full(100, np.inf)}, "baseline as y.*infinite at row 0"),
        ({"baseline": np.ones(100)}, "baseline is constant"),
        ({"baseline": jm.Records([np.ones(100)] * 2)}, "not Records"),
    ],
)
def test_a_bad_baseline_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        watch([0.0], **options)
