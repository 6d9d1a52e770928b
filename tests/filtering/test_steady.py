import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm
from benchmarks.shared.linear import linear_case, statsmodels_gaps
from jaxmisspec._filtering import steady_state
from tests.reference import identity

ROWS = 500


def _through_design(p, x, u):
    return p @ x


def case():
    """Long runs in which the covariance settles, broken by a gap and by a channel that stops."""
    model, params, y = linear_case(10, 4, rows=ROWS, missing=0)
    y[200:203], y[300:, 1] = np.nan, np.nan
    return model, params, y


@pytest.mark.slow
def test_settled_covariance_is_reused_and_still_matches_statsmodels():
    model, params, y = case()
    covs = np.asarray(jm.filter(model, params, y).covs)
    assert (covs[160:192] == covs[160]).all() and (covs[480:] == covs[480]).all()
    gaps = statsmodels_gaps(model, params, y)
    assert all(gap < 1e-9 for gap in gaps.values()), gaps


def test_noise_that_changes_with_the_input_is_followed():
    model, params, y = linear_case(10, 4, rows=ROWS, missing=0)
    model = dataclasses.replace(model, observation_cov=lambda p, x, u: u)
    covs = jm.filter(model, params, y, np.where(np.arange(ROWS) < 400, 1.0, 50.0)).covs
    assert jnp.trace(covs[400]) > 1.2 * jnp.trace(covs[399])


@pytest.mark.slow
def test_derivative_moves_on_while_the_covariance_is_still():
    model = jm.StateSpaceModel(
        lambda p, x, u: x, lambda p, x, u: x[:2], lambda p, x, u: p, 1.0, np.zeros(9), 0.0
    )
    y = np.full((ROWS, 2), np.nan)
    variance, slope = jax.jvp(lambda noise: jm.filter(model, noise, y).covs[:, 0, 0], (0.0,), (1.0,))
    assert not variance.any()
    assert_allclose(slope, np.arange(1, ROWS + 1))


@pytest.mark.slow
def test_failure_in_a_settled_block_names_its_row():
    model, params, y = linear_case(10, 4, rows=ROWS, missing=0)
    model = dataclasses.replace(model, transition=lambda p, x, u: p["A"] @ x + jnp.log(u))
    with pytest.warns(jm.NumericalWarning, match="step 333"):
        jm.filter(model, params, y, np.where(np.arange(ROWS) == 333, -1.0, 1.0))


@pytest.mark.slow
@pytest.mark.parametrize("mixing", [0.0, 0.3])
def test_slow_convergence_is_neither_taken_as_settled_nor_spoilt_by_rounding(mixing):
    design, rows, noise = np.eye(9) + mixing * np.tri(9, k=-1), 100_000, 2e5
    model = jm.StateSpaceModel(identity, _through_design, 0.0, noise, np.zeros(9), 1.0)
    result = jm.filter(model, np.float32(design), np.zeros((rows, 9), np.float32))
    assert result.status.code == jm.StatusCode.OK
    # With no mixing, each variance is 2/3.
    assert_allclose(result.covs[-1], np.linalg.inv(np.eye(9) + design.T @ design * rows / noise), atol=5e-4)


@pytest.mark.slow
def test_a_variance_that_creeps_up_unseen_is_followed():
    noise = np.array([1.0] * 8 + [2.0**-23])
    model = jm.StateSpaceModel(identity, lambda p, x, u: x[:8], noise, 1.0, np.zeros(9), 1.0)
    variance = jm.filter(model, {}, np.zeros((5000, 8), np.float32)).covs[-1, 8, 8]
    assert variance - 1 == pytest.approx(5000 * noise[8], rel=0.01)


@pytest.mark.slow
def test_derivatives_in_many_parameters_on_a_settled_gain_are_the_plain_paths(monkeypatch):
    model, params, _ = linear_case(8, 4, missing=0)
    y = np.array(jm.simulate(model, params, 600, key=jax.random.key(0)).observations)
    y[300, 1], settled = np.nan, []
    monkeypatch.setattr(
        steady_state,
        "_reuse",
        lambda *arguments, reuse=steady_state._reuse: (
            jax.debug.callback(lambda: settled.append(1)) or reuse(*arguments)
        ),
    )
    ours = jm.detect(model, params, y, free="A")
    assert 100 < len(settled) < 550
    monkeypatch.setenv("JAXMISSPEC_PLAIN", "1")
    assert_allclose(ours.scores, jm.detect(model, params, y, free="A").scores, atol=1e-9)
