"""The smoother's disturbances and drawn paths, against the joint Gaussian of all noises and statsmodels."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.mlemodel import MLEModel

import jaxmisspec as jm
from tests.reference import first_state, identity

ROWS, KEY = 17, jax.random.key(0)  # A length that is padded
FULL = {
    "A": np.array([[0.9, 0.4], [-0.2, 0.7]]),
    "C": np.array([[1.0, 0.5], [0.0, 2.0]]),
    "Q": np.array([[0.3, 0.1], [0.1, 0.2]]),
    "R": np.array([[0.5, -0.2], [-0.2, 0.4]]),
    "P": np.array([[2.0, 0.3], [0.3, 1.0]]),
}
CASES = {
    "full": FULL,
    "a trend with one noise": FULL | {"A": np.array([[1.0, 1], [0, 1]]), "Q": np.diag([0, 0.2])},
    "no process noise": FULL | {"Q": np.zeros((2, 2))},
    "an exact channel and start": FULL | {"R": np.diag([0, 0.4]), "P": np.zeros((2, 2))},
    "a singular transition": FULL | {"A": np.array([[0.0, 1], [0, 0]]), "Q": np.outer([1, 0.5], [1, 0.5])},
}
MEAN = np.array([1.0, -1.0])
MODEL = jm.StateSpaceModel(
    lambda p, x, u: p["A"] @ x,
    lambda p, x, u: p["C"] @ x,
    lambda p, x, u: p["Q"],
    lambda p, x, u: p["R"],
    MEAN,
    lambda p: p["P"],
)
Y = np.random.default_rng(0).normal(size=(ROWS, 2))
Y[3, 0] = Y[7] = Y[8, 1] = Y[-1] = np.nan


def joint(p, y=Y):
    """The mean and a loading of x_0 to x_N, w and v on all the noises, and the noises' covariance given y."""
    rows = len(y)
    prior = scipy.linalg.block_diag(p["P"], *[p["Q"]] * rows, *[p["R"]] * rows)
    units = np.eye(len(prior)).reshape(-1, 2, len(prior))
    w, v, x = units[1 : rows + 1], units[rows + 1 :], [units[0]]
    for noise in w:
        x.append(p["A"] @ x[-1] + noise)
    x, mean = np.array(x), np.r_[MEAN, np.zeros(len(prior) - 2)]
    seen = (p["C"] @ x[1:] + v)[~np.isnan(y)]
    gain = prior @ seen.T @ np.linalg.inv(seen @ prior @ seen.T)
    return x, w, v, mean + gain @ (y[~np.isnan(y)] - seen @ mean), prior - gain @ seen @ prior


def assert_is_joint(found, p, y=Y, atol=1e-9):
    x, w, v, mean, cov = joint(p, y)
    assert_allclose(found.means, x[1:] @ mean, atol=atol)
    assert_allclose(found.lag_one_covs, x[1:] @ cov @ x[:-1].mT, atol=atol)
    for name, loading in (("state", w), ("observation", v)):
        assert_allclose(getattr(found, f"{name}_disturbances"), loading @ mean, atol=atol)
        assert_allclose(getattr(found, f"{name}_disturbance_covs"), loading @ cov @ loading.mT, atol=atol)


def assert_are_drawn_from(paths, mean, cov):
    """Each moment within five of its standard errors."""
    flat, variances = np.reshape(paths, (len(paths), -1)), np.abs(np.diag(cov))
    assert np.all(np.abs(flat.mean(axis=0) - mean) <= 5 * np.sqrt(variances / len(flat)) + 1e-7)
    errors = np.sqrt((np.outer(variances, variances) + cov**2) / len(flat))
    assert np.all(np.abs(np.cov(flat.T) - cov) <= 5 * errors + 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("p", CASES.values(), ids=CASES)
def test_disturbances_and_draws_are_those_of_the_joint_gaussian(p):
    assert_is_joint(jm.smooth(MODEL, p, Y, disturbances=True), p)
    x, *_, mean, cov = joint(p)
    paths, loading = jm.draw_states(MODEL, p, Y, key=KEY, draws=20_000), np.concatenate(x[1:])
    assert paths.shape == (20_000, ROWS, 2)
    assert_are_drawn_from(paths, loading @ mean, loading @ cov @ loading.T)
    if not p["Q"].any():
        assert_allclose(paths[:, 1:], paths[:, :-1] @ p["A"].T, atol=1e-6)


@pytest.mark.slow
def test_a_diffuse_start_gives_statsmodels_disturbances_and_draws_of_their_size():
    p = FULL | {"R": np.diag([0.5, 0.4])}
    y = np.r_[[[np.nan, 1.0]], Y]
    model = dataclasses.replace(MODEL, initial_cov="diffuse", observation_cov=p["R"])
    peer = MLEModel(y, k_states=2, initialization="diffuse")
    names = {"transition": "A", "design": "C", "state_cov": "Q", "obs_cov": "R"}
    for name, own in names.items():
        peer[name] = p[own]
    peer["selection"] = np.eye(2)
    theirs, ours = peer.ssm.smooth(), jm.smooth(model, p, y, disturbances=True)
    # Their disturbance of a row leads to the next row's state.
    assert_allclose(ours.state_disturbances[1:], theirs.smoothed_state_disturbance.T[:-1], atol=1e-9)
    assert_allclose(ours.state_disturbance_covs[1:], theirs.smoothed_state_disturbance_cov.T[:-1], atol=1e-9)
    assert_allclose(ours.observation_disturbances, theirs.smoothed_measurement_disturbance.T, atol=1e-9)
    variances = (
        own.diagonal(0, 1, 2)
        for own in (ours.observation_disturbance_covs, theirs.smoothed_measurement_disturbance_cov.T)
    )
    assert_allclose(*variances, atol=1e-9)
    assert_allclose(ours.lag_one_covs[3:], np.moveaxis(theirs.smoothed_state_autocov, 2, 0)[2:-1], atol=1e-9)
    wide = p | {"P": 1e6 * np.eye(2)}
    assert_is_joint(ours, wide, y, atol=2e-3)
    x, *_, mean, cov = joint(wide, y)
    paths, loading = jm.draw_states(model, p, y, key=KEY, draws=20_000), np.concatenate(x[1:])
    assert_are_drawn_from(paths, loading @ mean, loading @ cov @ loading.T)


@pytest.mark.slow
def test_an_equality_gives_the_moments_of_the_model_that_keeps_it_by_itself():
    keep = np.eye(2) - 0.5
    p = FULL | {"A": keep @ FULL["A"], "Q": keep @ FULL["Q"] @ keep, "P": keep @ FULL["P"] @ keep}
    model = dataclasses.replace(MODEL, constraint=lambda p, x: x - x.mean())
    assert_is_joint(jm.smooth(model, FULL, Y, disturbances=True), p, atol=1e-7)
    x, *_, mean, cov = joint(p)
    paths, loading = jm.draw_states(model, FULL, Y, key=KEY, draws=20_000), np.concatenate(x[1:])
    assert_are_drawn_from(paths, loading @ mean, loading @ cov @ loading.T)


LEVEL = jm.StateSpaceModel(identity, first_state, 0.3, 0.5, 0.0, 1.0, state_names="level")


def test_a_local_levels_disturbances_add_up_to_its_readings():
    y = pd.Series(Y[:3, 0], index=[5, 6, 7], name="flow")
    frame = jm.smooth(LEVEL, {}, y, disturbances=True).to_frame()
    level = frame["state", "level"]
    assert_allclose(level + frame["observation_disturbance", "flow"], y)
    assert_allclose(level.diff()[1:], frame["state_disturbance", "level"][1:])
    assert_allclose(frame["observation_disturbance_sd", "flow"], frame["state_sd", "level"])


@pytest.mark.slow
def test_draws_are_the_same_under_transforms_and_independent_among_records():
    y = Y[:, 0]
    plain = jm.draw_states(LEVEL, {}, y, key=KEY, draws=3)
    batch = jax.jit(jax.vmap(lambda key: jm.draw_states(LEVEL, {}, y, key=key, draws=3)))
    assert_allclose(batch(jnp.stack([KEY, jax.random.key(1)]))[0], plain, atol=1e-12)
    records = jm.Records({"a": y, "b": y, "c": y[:5]})
    each, smoothed = (
        jm.draw_states(LEVEL, {}, records, key=KEY, draws=4000),
        jm.smooth(LEVEL, {}, records, disturbances=True),
    )
    assert abs(np.corrcoef(each["a"][:, 0, 0], each["b"][:, 0, 0])[0, 1]) < 5 / 4000**0.5
    assert each["c"].shape == (4000, 5, 1)
    assert_allclose(each["c"].var(axis=0), smoothed["c"].covs[:, 0], rtol=5 * (2 / 4000) ** 0.5)
    assert_allclose(smoothed["c"].lag_one_covs, jm.smooth(LEVEL, {}, y[:5], disturbances=True).lag_one_covs)


@pytest.mark.slow
def test_no_path_is_drawn_of_a_state_that_is_never_fixed_or_after_a_failure():
    model = jm.StateSpaceModel(identity, first_state, 0.1, 1.0, [0.0, 0.0], "diffuse", state_names=["a", "b"])
    with pytest.raises(ValueError, match="never fix the state 'b'"):
        jm.draw_states(model, {}, Y[:, 0], key=KEY)
    found = jm.smooth(model, {}, Y[:, 0], disturbances=True)
    assert np.isinf(found.lag_one_covs[:, 1, 1]).all()
    assert_allclose(found.state_disturbance_covs[:, 1, 1], 0.1)
    with pytest.warns(jm.NumericalWarning, match="failed"):
        broken = dataclasses.replace(LEVEL, observation=lambda p, x, u: jnp.log(x - 5))
        assert np.isnan(jm.draw_states(broken, {}, Y[:, 0], key=KEY)).all()
    with pytest.raises(ValueError, match="draws"):
        jm.draw_states(LEVEL, {}, Y[:, 0], key=KEY, draws=0)
    with pytest.raises(ValueError, match="Draw fewer"):
        jm.draw_states(LEVEL, {}, Y[:, 0], key=KEY, draws=10**12)
