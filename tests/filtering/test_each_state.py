"""A start and a name for each state, and the states' normalised error."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel

import jaxmisspec as jm
from benchmarks.shared.values import TRUTH
from tests.reference import ar1_series

NAMES, NOISE = ["level", "$cycle$", "fading"], np.array([0.1, 0.4, 0.05])
MIXED = jm.StateSpaceModel(
    lambda p, x, u: p @ x,
    lambda p, x, u: jnp.sum(x),
    NOISE,
    0.3,
    np.zeros(3),
    ["diffuse", "stationary", 0.5],
    state_names=NAMES,
)
SLOPE = np.diag([1, 0.7, 0.9])
Y = 5 + np.random.default_rng(0).normal(size=30).cumsum()
Y[[0, 9]] = np.nan


@pytest.mark.slow
def test_a_start_for_each_state_equals_statsmodels():
    twin, start = MLEModel(Y, k_states=3), Initialization(3)
    twin["design"], twin["transition"], twin["selection"] = np.ones((1, 3)), SLOPE, np.eye(3)
    twin["state_cov"], twin["obs_cov"] = np.diag(NOISE), [[0.3]]
    start.set(0, "diffuse")
    start.set(1, "stationary")
    start.set(2, "known", constant=[0], stationary_cov=[[0.9**2 * 0.5 + 0.05]])
    twin.ssm.initialization = start
    exact, ours = twin.ssm.smooth(), jm.smooth(MIXED, SLOPE, Y)
    assert_allclose(ours.means, exact.smoothed_state.T, atol=1e-9)
    assert_allclose(ours.covs, exact.smoothed_state_cov.transpose(2, 0, 1), atol=1e-9)
    assert_allclose(jm.filter(MIXED, SLOPE, Y).log_likelihood, exact.llf)


def test_a_diffuse_state_that_drives_another_is_the_limit_of_a_wide_start():
    slope = SLOPE + np.eye(3, k=-2)
    wide = dataclasses.replace(MIXED, initial_cov=lambda p: [1e9, "stationary", p[0, 0] / 2])
    assert_allclose(jm.filter(MIXED, slope, Y).means[1:], jm.filter(wide, slope, Y).means[1:], atol=1e-5)


def test_only_the_stationary_states_must_be_stable():
    with pytest.warns(jm.NumericalWarning, match="stable"):
        jm.filter(MIXED, np.eye(3), Y)


def test_names_reach_summaries_frames_and_plots():
    results = jm.filter(MIXED, SLOPE, Y), jm.smooth(MIXED, SLOPE, Y)
    for result in (*results, jm.simulate(MIXED, SLOPE, 3, key=jax.random.key(0))):
        assert list(result.to_frame()["state"]) == NAMES
    assert MIXED.state_names == tuple(NAMES) and all("$cycle$" in str(result) for result in results)
    figure = jm.plot.states(results[0], states=NAMES[1:])
    assert [ax.get_title() for ax in figure.axes] == NAMES[1:]
    plt.close(figure)


def test_plots_mark_the_outliers():
    model, y = jm.models.ar1(), ar1_series()
    y[[40, 300]] += 50
    filtered = jm.filter(model, TRUTH, y, method=jm.EKF(outliers=0.01))
    for figure in (jm.plot.states(filtered), jm.plot.diagnostics(jm.detect(model, TRUTH, y))):
        (marks,) = (line for line in figure.axes[0].lines if line.get_label() == "outlier")
        assert {40, 300} <= set(marks.get_xdata()) and len(marks.get_xdata()) < 10
        plt.close(figure)


def test_nees_is_the_squared_error_over_the_covariance():
    result, truth = jm.filter(MIXED, SLOPE, Y), np.random.default_rng(1).normal(size=(30, 3))
    errors, covs = truth - np.asarray(result.means), np.asarray(result.covs)
    expected = [error @ np.linalg.solve(cov, error) for error, cov in zip(errors[1:], covs[1:], strict=True)]
    still_diffuse = errors[0, 1:] @ np.linalg.solve(covs[0, 1:, 1:], errors[0, 1:])
    assert_allclose(result.nees(truth), [still_diffuse, *expected])
    with pytest.raises(ValueError, match="one column for each state"):
        result.nees(truth[:, 0])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"initial_cov": ["diffuse", 1.0]}, "2 entries"),
        ({"initial_cov": ["difuse", 1.0, 1.0]}, "Did you mean 'diffuse'"),
        ({"initial_cov": ["diffuse", -1.0, 1.0]}, r"initial_cov\[1\] is not a covariance"),
        ({"initial_cov": ["diffuse", [1.0, 1.0], 1.0]}, "one variance"),
        ({"state_names": "abc"}, "1 entries"),
        ({"state_names": ["a", "a", "b"]}, "repeats"),
        ({"state_names": [1, 2, 3]}, "texts"),
    ],
)
def test_a_bad_list_is_named(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        dataclasses.replace(MIXED, **change)
