"""The models of docs/noise.md, as printed there, against answers that do not use the library."""

import re
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jaxmisspec as jm
from benchmarks.shared.van_loan import van_loan
from tests.reference import naive_filter


@pytest.fixture(scope="module")
def page():
    text, names = (Path(__file__).parents[2] / "docs/noise.md").read_text("utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return SimpleNamespace(**names)


def test_uneven_times_with_a_tie_and_a_long_gap(page):
    def step(dt):
        return van_loan(np.array([[0, 1], [-4, -0.6]]), np.diag([0, 0.5]), dt)

    functions = (lambda x, dt: step(dt)[0] @ x, lambda x, dt: x[:1], lambda x, dt: step(dt)[1])
    rows = (page.readings[:, None], page.inputs["dt"])
    expected = naive_filter(*functions, lambda x, dt: 0.01 * np.eye(1), np.zeros(2), np.eye(2), *rows)
    result = jm.filter(page.uneven, page.params, page.readings, page.inputs)
    for name in ("means", "covs", "log_likelihood"):
        assert_allclose(getattr(result, name), expected[name], atol=1e-7)


def test_times_out_of_order_fail_at_their_row(page):
    with pytest.warns(jm.NumericalWarning, match="step 3"):
        jm.filter(page.uneven, page.params, page.readings, {"dt": np.array([0, 1, 1, -1e-3, 1, 1])})


def test_noise_through_the_dynamics_matches_draws_of_the_real_motion(page):
    params, count = {"speed": 1.0, "turn": 0.2, "variances": np.array([4e-4, 1e-4])}, 100_000
    states, rng = np.tile([0, 0, 0.5], (count, 1)), np.random.default_rng(0)
    drive = jax.jit(jax.vmap(page.drive, (None, 0, None, 0)))
    for _ in range(5):
        states = drive(params, states, None, rng.normal(size=(count, 2)) * params["variances"] ** 0.5)
    result = jm.filter(page.vehicle, params, np.r_[np.full((5, 2), np.nan), [[2.0, 4.0]]])
    # Linearising leaves out a second-order term: at most half the heading's variance for each unit driven.
    assert_allclose(result.means[4], np.mean(states, axis=0), atol=1e-3)
    whitened = np.linalg.solve(np.linalg.cholesky(result.covs[4]), np.transpose(states))
    assert_allclose(np.cov(whitened), np.eye(3), atol=4 * np.sqrt(2 / count))


@pytest.mark.parametrize(("name", "lag"), [("same_row", 0), ("next_row", 1)])
def test_correlated_noise_has_the_likelihood_of_the_whole_series(page, name, lag):
    rows, decay, q, r, correlation = 12, 0.8, 0.5, 0.3, -0.7
    t = np.arange(1, rows + 1)
    shocks_to_states = np.tril(decay ** (t[:, None] - t))
    cross = shocks_to_states @ np.eye(rows, k=-lag) * correlation * np.sqrt(q * r)
    cov = np.outer(decay**t, decay**t) + q * shocks_to_states @ shocks_to_states.T
    cov += cross + cross.T + r * np.eye(rows)
    y, seen = np.random.default_rng(0).normal(size=rows), t % 5 > 0
    params = {"decay": decay, "Q": q, "R": r, "correlation": correlation}
    result = jm.filter(getattr(page, name), params, np.where(seen, y, np.nan))
    expected = multivariate_normal.logpdf(y[seen], cov=cov[np.ix_(seen, seen)])
    assert result.log_likelihood == pytest.approx(expected, rel=1e-10)
