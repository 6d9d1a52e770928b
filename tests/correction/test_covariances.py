import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm
from tests.reference import identity

WALKS = jm.StateSpaceModel(
    identity,
    identity,
    lambda p, x, u: p["Q"],
    lambda p, x, u: p["R"],
    [0.0, 0.0],
    0.0,
    {"Q": "covariance", "R": "covariance"},
)
Q, R = np.array([[1, 0.95], [0.95, 1]]), np.array([[1, -0.8], [-0.8, 1]])
START = {"Q": np.eye(2), "R": np.eye(2)}


@pytest.mark.slow
def test_two_full_covariances_converge_with_errors_for_every_entry():
    rng = np.random.default_rng(0)
    shocks, noise = (rng.multivariate_normal([0, 0], cov, 1000) for cov in (Q, R))
    fit = jm.correct(WALKS, START, np.cumsum(shocks, axis=0) + noise)
    assert fit.status.ok and fit.names[:3] == ["Q[0,0]", "Q[1,0]", "Q[1,1]"]
    for name, truth in (("Q", Q), ("R", R)):
        estimate, stderr = np.asarray(fit.params[name]), np.asarray(fit.stderr[name])
        assert (estimate == estimate.T).all() and (stderr == stderr.T).all()
        assert (np.abs(estimate - truth) < 3.5 * stderr).all() and (stderr < 0.1).all()


@pytest.mark.slow
def test_white_noise_gives_the_sample_covariance_with_wisharts_errors_in_any_units():
    units = np.array([1e-4, 1e3])
    y = np.random.default_rng(0).multivariate_normal([0, 0], R, 4000) * units
    given, sample = {"Q": np.zeros((2, 2)), "R": np.diag(units**2)}, y.T @ y / len(y)
    result = jm.profile(WALKS, given, y, free="R")
    errors = np.sqrt((sample**2 + np.outer(np.diag(sample), np.diag(sample))) / len(y))
    assert_allclose(result.params["R"], sample, rtol=1e-4)
    assert_allclose(result.fit.stderr["R"], errors, rtol=0.05)
    assert_allclose(result.upper["R"] - result.lower["R"], 2 * 1.96 * errors, rtol=0.01)


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({"Q": np.array([[1, 2], [2, 1]])}, {}, "'Q' is not a covariance"),
        ({"Q": np.array([[1, 0], [0.5, 1]])}, {}, "'Q' is not a covariance"),
        ({"Q": np.ones((2, 2))}, {}, "'Q' is singular"),
        ({"Q": np.ones(2)}, {}, r"has shape \(2,\). Make it a square"),
        ({}, {"free": "Q[0,0]"}, "Only a part of the covariance 'Q'"),
        ({}, {"prior_sd": {"Q": 1.0}}, "entry of a covariance"),
    ],
)
def test_bad_covariance_is_named(params, options, message):
    with pytest.raises(ValueError, match=message):
        jm.correct(WALKS, START | params, np.random.default_rng(0).normal(size=(50, 2)), **options)


def test_misspelt_bound_is_named():
    with pytest.raises(TypeError, match='or "covariance"'):
        dataclasses.replace(WALKS, bounds={"Q": "cov"})
