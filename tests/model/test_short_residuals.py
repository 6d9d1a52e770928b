"""A residual with fewer entries than the reading, against the same model in the residual's own terms."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

import jaxmisspec as jm
from benchmarks.shared import attitude

matplotlib.use("agg")

PARAMS, ROWS, KEY = {"keep": 0.8, "noise": 0.02}, 90, jax.random.key(0)


def on_circle(values):
    """An angle as a unit vector, beside a plain reading."""
    return jnp.stack([jnp.cos(values[..., 0]), jnp.sin(values[..., 0]), values[..., 1]], axis=-1)


def off_circle(y, predicted):
    angle = jnp.arctan2(predicted[0] * y[1] - predicted[1] * y[0], predicted[:2] @ y[:2])
    return jnp.array([angle, y[2] - predicted[2]])


PLAIN = jm.StateSpaceModel(
    lambda p, x, u: p["keep"] * x,
    lambda p, x, u: jnp.array([x[0], 2 * x[0]]),
    0.05,
    lambda p, x, u: p["noise"] * jnp.array([[1, 0.3], [0.3, 2]]),
    0.0,
    0.1,
    {"noise": (0, None)},
)
CIRCLE = dataclasses.replace(
    PLAIN, observation=lambda p, x, u: on_circle(PLAIN.observation(p, x, u)), residual=off_circle
)


def drawn():
    rng, x = np.random.default_rng(0), [0.0]
    for _ in range(ROWS):
        x.append(0.8 * x[-1] + rng.normal(0, 0.05**0.5))
    angles = np.outer(x[1:], [1, 2]) + rng.multivariate_normal([0, 0], [[0.02, 0.006], [0.006, 0.04]], ROWS)
    vectors = np.c_[np.cos(angles[:, 0]), np.sin(angles[:, 0]), angles[:, 1]]
    angles[5, 0] = vectors[5, 1] = angles[9, 1] = vectors[9, 2] = angles[20] = vectors[20] = np.nan
    return angles, pd.DataFrame(vectors, columns=["east", "north", "speed"])


ANGLES, VECTORS = drawn()


def _filtered(model, y, **options):
    found = jm.filter(model, PARAMS, y, **options)
    return found.means, found.innovations, found.innovation_covs, found.log_likelihood


def _spoilt(y):
    y = np.array(y)
    y[40] = [2.5, 0.0] if y.shape[1] == 2 else [np.cos(2.5), np.sin(2.5), 0.0]
    return y


def _fitted(model, y):
    fit = jm.correct(model, PARAMS, _spoilt(y), objective="likelihood")
    return fit.params, fit.stderr, fit.p_value, fit._verdict.hidden


def _detected(model, y):
    found = jm.detect(model, PARAMS, _spoilt(y))
    assert found._verdict.hidden[40, 0]
    return found.statistic, found.residuals, found.scores, found._verdict.hidden


def _validated(model, y):
    found = jm.validate(model, PARAMS, y, horizon=2, burn_in=3)
    return found.errors, found.sds, found.rmse, found.coverage


def _streamed(model, y):
    return jm.filter(model, PARAMS, y[45:], state=jm.filter(model, PARAMS, y[:45]).state).means


def _monitored(model, y):
    first = jm.monitor(model, PARAMS, y[:45], free="keep", false_alarm_every=100)
    later = jm.monitor(model, PARAMS, y[45:], free="keep", false_alarm_every=100, state=first.state)
    return later.statistic, later.threshold


CALLS = {
    "filter": _filtered,
    "iterated, with outliers": lambda m, y: _filtered(m, _spoilt(y), method=jm.EKF(2, 0.01)),
    "unscented": lambda m, y: _filtered(m, y, method=jm.UKF()),
    "stream": _streamed,
    "smooth": lambda m, y: jm.smooth(m, PARAMS, y, disturbances=True).observation_disturbances,
    "validate": _validated,
    "detect": _detected,
    "correct": _fitted,
    "monitor": _monitored,
    "records": lambda m, y: jm.loss(m, PARAMS, jm.Records([y[:40], y[40:]])),
    "gradient": lambda m, y: jax.grad(lambda p: jm.loss(m, p, y, objective="likelihood"))(PARAMS),
    "batch": lambda m, y: jax.vmap(lambda y: jm.filter(m, PARAMS, y).means)(np.stack([y[30:60], y[60:]])),
    "theory": lambda m, y: (
        jm.theory.moments(m, PARAMS, PARAMS | {"keep": 0.5}, steps=5, linearize=True).error_covs
    ),
}


@pytest.mark.slow_except("filter")
@pytest.mark.parametrize("name", CALLS)
def test_a_unit_vector_gives_what_its_angle_does(name):
    ours, theirs = (jax.tree.leaves(CALLS[name](*pair)) for pair in ((CIRCLE, VECTORS), (PLAIN, ANGLES)))
    for own, other in zip(ours, theirs, strict=True):
        assert_allclose(np.asarray(own, float), np.asarray(other, float), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_a_simulation_has_the_noise_as_its_residual_and_a_forecast_is_of_the_readings():
    ours, theirs = (jm.simulate(model, PARAMS, ROWS, key=KEY).observations for model in (CIRCLE, PLAIN))
    assert_allclose(np.arctan2(ours[:, 1], ours[:, 0]), theirs[:, 0], atol=1e-9)
    assert_allclose(ours[:, 2], theirs[:, 1], atol=1e-9)
    ours, theirs = jm.forecast(CIRCLE, PARAMS, VECTORS, steps=1), jm.forecast(PLAIN, PARAMS, ANGLES, steps=1)
    slope = np.array(jax.jacfwd(on_circle)(theirs.observation_means[0]))
    assert_allclose(ours.observation_means, on_circle(theirs.observation_means))
    assert_allclose(ours.observation_covs[0], slope @ theirs.observation_covs[0] @ slope.T, atol=1e-7)
    assert list(ours.to_frame()["observation"]) == list(VECTORS)


@pytest.mark.slow
def test_results_name_the_residuals_entries():
    names = ["residual[0]", "speed"]
    assert list(jm.filter(CIRCLE, PARAMS, VECTORS).to_frame()["innovation"]) == names
    found = jm.validate(CIRCLE, PARAMS, VECTORS, horizon=2, burn_in=3)
    assert (list(found.to_frame()["error"]), list(found.to_frame()["y"])) == (names, list(VECTORS))
    assert all(name in str(found) and "east" not in str(found) for name in names)
    assert [ax.get_title().split(":")[0] for ax in jm.plot.validation(found).axes] == names


@pytest.mark.slow
def test_a_readings_influence_is_taken_along_its_residual():
    y = VECTORS[:16].to_numpy()
    found = jm.influence(CIRCLE, PARAMS, y, objective="likelihood", free="noise")
    slopes, errors = np.array(found.slopes[:, :, 0]), jm.filter(CIRCLE, found.fit.params, y).innovations
    along = np.c_[slopes[:, 1] * y[:, 0] - slopes[:, 0] * y[:, 1], slopes[:, 2]]
    assert_allclose(
        found.shifts[:, :, 0], np.nan_to_num(along * errors) / found.fit.stderr["noise"], atol=1e-6
    )


def test_faults_are_named():
    with pytest.raises(ValueError, match="covariance of the residual"):
        jm.filter(dataclasses.replace(CIRCLE, observation_cov=np.ones(3)), PARAMS, VECTORS)
    with pytest.raises(ValueError, match="gives 3 channel"):
        jm.filter(CIRCLE, PARAMS, ANGLES)
    with pytest.raises(ValueError, match="or fewer entries"):
        jm.filter(dataclasses.replace(PLAIN, residual=jnp.append), PARAMS, ANGLES)
    with pytest.raises(ValueError, match=r"'residual\[0\]' needs are never all there"):
        jm.detect(CIRCLE, PARAMS, VECTORS.assign(east=np.nan))


def multiplicative_filter(y, rates):
    """The textbook error-state filter (MEKF), on three angles."""
    mean, cov, means, total = Rotation.identity(), attitude.START_SD**2 * np.eye(3), [], 0.0
    for reading, rate in zip(np.roll(y, -1, axis=1), np.array(rates), strict=True):
        turn = Rotation.from_rotvec(rate * attitude.DT)
        mean, cov = mean * turn, turn.as_matrix().T @ cov @ turn.as_matrix()
        cov += attitude.TRUTH["rate_var"] * attitude.DT**2 * np.eye(3)
        if not np.isnan(reading).any():
            error = (mean.inv() * Rotation.from_quat(reading)).as_rotvec()
            spread = cov + attitude.TRUTH["angle_var"] * np.eye(3)
            gain, total = cov @ np.linalg.inv(spread), total + multivariate_normal.logpdf(error, cov=spread)
            mean, cov = mean * Rotation.from_rotvec(gain @ error), cov - gain @ cov
        means.append(mean.as_quat())
    return np.roll(means, 1, axis=1), total


def rotation_vector(y, predicted):
    """As people write it, with 0 / 0 at no rotation."""
    half = attitude.rotation_error(y, predicted) / 2
    return 2 * jnp.arcsin(jnp.linalg.norm(half)) * half / jnp.linalg.norm(half)


@pytest.mark.slow
@pytest.mark.parametrize("residual", [attitude.rotation_error, rotation_vector])
def test_a_quaternion_filter_is_the_multiplicative_one_and_its_true_values_pass(residual):
    model, (y, rates) = dataclasses.replace(attitude.MODEL, residual=residual), attitude.record(0, 200)
    y[50:55] = np.nan
    found, (means, total) = jm.filter(model, attitude.TRUTH, y, rates), multiplicative_filter(y, rates)
    assert_allclose(found.means, means, atol=1e-4)  # They differ at the third order of an error.
    assert_allclose(found.log_likelihood, total, atol=1)
    detection = jm.detect(model, attitude.TRUTH, y, rates)
    assert detection.p_value > 0.001
    assert abs(detection.nis.mean - 1) < 4 * (2 / 585) ** 0.5


@pytest.mark.slow
def test_diagnose_finds_a_rate_sensors_bias_and_a_sensors_offset_past_an_outlier():
    y, rates = attitude.record(0, bias=(0, 0.02, 0))
    y.iloc[100], y.iloc[200, 0] = [0.5, 0.5, -0.5, 0.5], np.nan
    report = jm.diagnose(attitude.MODEL, attitude.TRUTH, y, rates, kinds=["bias"])
    (repair,) = report.repairs
    assert repair.term == "a bias in pitch_rate"
    assert abs(repair.coefficient + 0.02) < 4 * repair.stderr
    assert np.flatnonzero(report.outliers.all(axis=1)).tolist() == [100]
    assert "residual[0]" in report.to_html()

    step = np.array(VECTORS)
    step[:, :2] = step[:, :2] @ np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])
    report = jm.diagnose(CIRCLE, PARAMS, step, kinds=["offset"])
    (repair,) = report.repairs
    assert repair.equation == "residual[0]"
    assert abs(repair.coefficient - 0.4) < 4 * repair.stderr
    errors = jm.validate(report.model, report.params, step).errors
    assert_allclose(np.nan_to_num(errors), report._outcome.final.trace.errors, atol=1e-6)
