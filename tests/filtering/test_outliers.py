"""`outliers`: bad readings are ignored, real jumps are followed, and broken sensors stay ignored."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmisspec as jm
from benchmarks.shared.values import TRUTH
from tests.reference import ar1_series

ROBUST, ROWS = jm.EKF(outliers=0.01), 400


def _linear(start):
    return jm.StateSpaceModel(
        lambda p, x, u: p["A"] @ x,
        lambda p, x, u: p["H"] @ x,
        lambda p, x, u: p["Q"],
        lambda p, x, u: p["R"],
        lambda p: jnp.zeros(len(p["A"])),
        start,
    )


WIDE, DIFFUSE = _linear(1e4), _linear("diffuse")


def _level(q, channels, noise=None):
    noise = np.ones(channels) if noise is None else noise
    return {"A": np.eye(1), "H": np.ones((channels, 1)), "Q": np.array([q]), "R": noise}


def _moving(slope):
    return {
        "A": np.array([[1, 0.1], [0, 1]]),
        "H": np.array(slope, float),
        "Q": np.array([0, 1e-3]),
        "R": np.ones(2),
    }


def _draw(p, seed=0):
    rng, states = np.random.default_rng(seed), [np.zeros(len(p["A"]))]
    for _ in range(ROWS):
        states.append(p["A"] @ states[-1] + np.sqrt(p["Q"]) * rng.normal(size=len(p["A"])))
    root = np.linalg.cholesky(p["R"] if p["R"].ndim == 2 else np.diag(p["R"]))
    return np.array(states[1:]), np.array(states[1:]) @ p["H"].T + rng.normal(size=(ROWS, len(root))) @ root.T


def _without(y, channel, first=0):
    y = y.copy()
    y[first:, channel] = np.nan
    return y


def test_one_channel_has_the_moments_and_the_likelihood_of_the_mixture():
    p = _level(0.09, 1)
    y = _draw(p)[1]
    y[[50, 90, 200]] += [[4.5], [30], [-1e20]]
    y[70] = np.nan
    result, mean, cov, total = jm.filter(WIDE, p, y, method=ROBUST), 0.0, 1e4, 0.0
    for row, value in enumerate(y[:, 0]):
        cov, trust = cov + 0.09, 1
        if not np.isnan(value):
            v, sd = value - mean, np.sqrt(cov + 1)
            good, bad = 0.99 * stats.norm.pdf(v, scale=sd), 0.01 * stats.cauchy.pdf(v, scale=sd)
            trust, gain, total = good / (good + bad), cov / sd**2, total + np.log(good + bad)
            mean, cov = mean + trust * gain * v, cov - gain**2 * trust * (sd**2 - (1 - trust) * v**2)
            assert_allclose(result.standardized[row, 0], v / sd, atol=1e-9)
        ours = result.means[row, 0], result.covs[row, 0, 0], result.outlier_probabilities[row, 0]
        assert_allclose(ours, [mean, cov, 1 - trust], atol=1e-9)
    assert_allclose(result.log_likelihood, total)
    assert "Outliers: " in str(result) and "outlier_probability" in result.to_frame()
    assert not jm.filter(jm.models.ar1(), TRUTH, ar1_series()).outlier_probabilities.any()


@pytest.mark.parametrize("q", [0.09, 0.0])
@pytest.mark.parametrize("jump", [10, 30, 1000])
def test_a_real_jump_is_followed_within_40_rows(jump, q):
    for channels in (1, 3):
        p = _level(q, channels)
        states, y = (series + jump * (np.arange(ROWS) >= 200)[:, None] for series in _draw(p))
        assert np.abs(jm.filter(WIDE, p, y, method=ROBUST).means - states)[240:].max() < 2


def test_the_smoother_sees_the_widening():
    p = _level(0.0, 1)
    states, y = (series + 100 * (np.arange(ROWS) >= 200)[:, None] for series in _draw(p))
    errors = np.abs(jm.smooth(WIDE, p, y, method=ROBUST).means - states)
    assert errors[:200].max() < 0.3 and errors[225:].max() < 0.3


@pytest.mark.parametrize("first", [0, 100])
@pytest.mark.parametrize("q", [0.09, 1e4])
@pytest.mark.parametrize("channel", [0, 2])
def test_a_broken_sensor_stays_ignored_and_widens_nothing(channel, q, first):
    p = _level(q, 3)
    y = _draw(p)[1]
    y[first:, channel] += 30
    result, expected = (jm.filter(WIDE, p, rows, method=ROBUST) for rows in (y, _without(y, channel, first)))
    later = slice(first + 10, None)
    assert np.quantile(np.abs(result.means - expected.means)[later], 0.98) < 0.2
    assert_allclose(np.median(result.covs[later] / expected.covs[later]), 1, atol=0.01)
    assert result.outlier_probabilities[later, channel].mean() > 0.98


def test_a_jump_is_followed_beside_a_broken_and_a_dead_sensor():
    p = _level(0.01, 3)
    states, y = (series + 100 * (np.arange(ROWS) >= 200)[:, None] for series in _draw(p))
    broken = y + 50 * (np.arange(ROWS) >= 100)[:, None] * np.array([1, 0, 0])
    for rows in (broken, _without(y, 1, 150)):
        assert np.abs(jm.filter(WIDE, p, rows, method=ROBUST).means - states)[240:].max() < 2


def test_a_slow_sensor_vouches_for_the_state_between_its_readings():
    p = _level(0.01, 3)
    states, y = _draw(p)
    y[100:, 0] += 50
    y[np.arange(ROWS) % 30 > 0, 1:] = np.nan
    assert np.abs(jm.filter(WIDE, p, y, method=ROBUST).means - states).max() < 4


def test_a_position_refutes_a_broken_speedometer_but_a_speed_does_not_refute_a_jump():
    p = _moving(np.eye(2))
    states, y = _draw(p)
    shift = 50 * (np.arange(ROWS) >= 200)[:, None]
    broken = jm.filter(DIFFUSE, p, y + shift * np.array([0, 1]), method=ROBUST)
    expected = jm.filter(DIFFUSE, p, _without(y, 1, 200), method=ROBUST)
    assert_allclose(broken.means, expected.means, atol=1e-6)
    assert_allclose(broken.covs, expected.covs, atol=1e-6)
    jumped = jm.filter(DIFFUSE, p, y + shift * np.array([1, 0]), method=ROBUST)
    assert np.abs(jumped.means - states - shift * np.array([1.0, 0]))[240:].max() < 2


def test_a_state_that_nothing_sees_is_not_widened():
    p = {**_moving([[1, 0], [1, 0]]), "A": np.eye(2), "Q": np.array([0.01, 0])}
    y = _draw(p)[1] + 1000 * (np.arange(ROWS) // 50 % 2)[:, None]
    result = jm.filter(WIDE, p, y, method=ROBUST)
    assert_allclose(result.covs[:, 1, 1], 1e4)
    assert np.abs(result.means[49::50, 0] - y[49::50, 0]).max() < 5


def test_with_correlated_noise_a_bad_channel_is_as_if_missing():
    p = _level(0.09, 3, 0.1 * np.eye(3) + 0.9)
    y = _draw(p)[1]
    bad, missing = y.copy(), y.copy()
    for row, channel in [(50, 0), (80, 1), (120, 2)]:
        bad[row, channel], missing[row, channel] = 1000, np.nan
    ours, expected = (jm.filter(DIFFUSE, p, rows, method=ROBUST) for rows in (bad, missing))
    assert_allclose(ours.means, expected.means, atol=1e-9)
    assert_allclose(
        ours.outlier_probabilities, np.isnan(missing) + np.asarray(expected.outlier_probabilities), atol=1e-9
    )
    assert np.median(np.abs(ours.means - jm.filter(DIFFUSE, p, missing).means)) < 1e-3


def test_precise_sensors_of_one_state_keep_residuals_of_unit_variance():
    p = _level(1e4, 3)
    assert_allclose(jm.filter(WIDE, p, _draw(p)[1], method=ROBUST).standardized.std(axis=0), 1, atol=0.12)


@pytest.mark.slow
def test_gradients_and_batches_hold_through_outliers_gaps_and_a_jump():
    p = _moving(np.eye(2))
    y = _draw(p)[1][:80]
    y[10, 0], y[20, 1], y[40:, 0] = 50, np.nan, y[40:, 0] + 30

    def total(scale, rows):
        scaled = {**p, "R": scale * np.array([[1, 0.3], [0.3, 1]])}
        return jm.loss(WIDE, scaled, rows, objective="likelihood", method=jm.EKF(2, 0.01))

    assert_allclose(jax.grad(total)(1.0, y), (total(1 + 1e-6, y) - total(1 - 1e-6, y)) / 2e-6, rtol=1e-5)
    batch = np.stack([y, _draw(p)[1][:80]])
    assert_allclose(jax.vmap(total, (None, 0))(1.0, batch), [total(1.0, rows) for rows in batch])


def test_a_wild_reading_in_float32_leaves_all_finite():
    y = ar1_series().astype(np.float32)
    y[100] = 9.9e36
    result = jm.filter(jm.models.ar1(), TRUTH, y, method=ROBUST)
    assert result.status.ok and np.isfinite(result.log_likelihood) and result.outlier_probabilities[100] == 1


@pytest.mark.slow
def test_a_monitor_ignores_outliers_and_sees_changes(tmp_path):
    model, rng = jm.models.ar1(), np.random.default_rng(0)
    y = ar1_series(1, 100_000) + 12 * rng.choice([-1, 0, 1], 100_000, p=[0.005, 0.99, 0.005])
    options = {"method": ROBUST, "false_alarm_every": 1000}
    result = jm.monitor(model, TRUTH, y, **options)
    assert 65 < result.alarms.sum() < 140
    jm.save_state(tmp_path / "state", result.state)
    state = jm.load_state(tmp_path / "state")
    assert jm.monitor(model, TRUTH, y[:8] + 100, state=state, **options).alarms.any()
    assert jm.monitor(model, TRUTH, 1.6 * y[:100], state=state, **options).alarms.any()
    with pytest.raises(ValueError, match="`method`"):
        jm.monitor(model, TRUTH, y[:8], state=state, false_alarm_every=1000)


@pytest.mark.parametrize("share", [-0.1, 1, 5, np.nan, "0.01", True, None])
def test_a_share_outside_its_range_is_refused(share):
    with pytest.raises((ValueError, TypeError), match=r"share of bad readings.*0\.01"):
        jm.EKF(outliers=share)


@pytest.mark.slow
@pytest.mark.parametrize(("states", "channels"), [(1, 1), (2, 1), (2, 3)])
def test_float32_under_strict_promotion(states, channels):
    p = {
        "A": np.eye(states),
        "H": np.ones((channels, states)),
        "Q": np.full(states, 0.01),
        "R": np.ones(channels),
    }
    y = _draw(p)[1] + 100 * (np.arange(ROWS) >= 200)[:, None]
    p, y = jax.tree.map(lambda array: array.astype(np.float32), (p, y))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = jm.filter(_linear(1.0), p, y, method=jm.UKF(outliers=0.01))
    assert result.means.dtype == np.float32 and np.abs(result.innovations[240:]).max() < 5


@pytest.mark.slow
def test_a_monitor_of_several_sensors_reports_one_that_breaks():
    p = _level(0.09, 3)
    y = _draw(p)[1]
    y[200:, 1] += 30
    result = jm.monitor(DIFFUSE, p, y, free="Q", method=ROBUST)
    assert 200 < np.argmax(result.alarms) < 210 and result.outliers[200:].mean() > 0.7
