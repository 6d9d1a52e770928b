"""The particle filter against Kalman's, and against a filter on a grid."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxmisspec as jm
from benchmarks.shared.latent import CASES, grid_filter

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow
AR1, TRUTH = jm.models.ar1(), {"gamma": 0.9, "alpha": 1.0}
Y = np.sin(np.arange(40.0)) / 2
DRIVEN = jm.StateSpaceModel(
    jm.discretize(lambda p, x, u: u["push"] + jnp.cos(u["t"]) - p * x, 0.5, hold="linear", time="t"),
    lambda p, x, u: jnp.cumsum(x),
    [0.1, 0.2],
    np.array([[0.5, 0.3], [0.3, 0.8]]),
    [0.0, 1.0],
    0.3,
)
PAIRS = np.stack([Y, Y + 0.3], axis=1)
PAIRS[3, 0] = PAIRS[4, 1] = PAIRS[9] = np.nan
INPUTS = {"push": 2 * (-1.0) ** np.arange(40), "t": 0.5 * np.arange(40)}
MANY = 5000
ON_A_CIRCLE = dataclasses.replace(
    AR1,
    observation=lambda p, x, u: jnp.concatenate([jnp.cos(x), jnp.sin(x)]),
    residual=lambda y, near: near[0] * y[1] - near[1] * y[0],
)


def inputs(first, last):
    return {name: column[first:last] for name, column in INPUTS.items()}


def particles(count=2000, seed=0):
    return jm.Particles(count, key=jax.random.key(seed))


@slow
def test_on_a_linear_model_it_is_the_kalman_filter():
    given, methods = (DRIVEN, 0.8, PAIRS, INPUTS), (None, particles(MANY))
    kalman, ours = (jm.filter(*given, method=method) for method in methods)
    for field in (
        "means",
        "covs",
        "predicted_covs",
        "innovations",
        "interpolations",
        "innovation_covs",
        "standardized",
    ):
        assert_allclose(getattr(ours, field), getattr(kalman, field), atol=0.12, err_msg=field)
    assert abs(ours.log_likelihood - kalman.log_likelihood) < 4 * ours.log_likelihood_error < 1
    assert_allclose(ours.effective_sample_size[9], MANY)
    assert kalman.effective_sample_size is None and "Effective sample size" in str(ours)
    kalman, ours = (
        jm.forecast(*given, steps=2, future_inputs=inputs(0, 2), method=method) for method in methods
    )
    assert_allclose(ours.observation_covs, kalman.observation_covs, atol=0.1)
    assert_allclose(ours.interval(), kalman.interval(), atol=0.2)


@slow
def test_the_likelihood_of_counts_is_unbiased_and_knows_its_error():
    case = CASES["Poisson, mean 3"]
    y = 1.0 * np.random.default_rng(0).poisson(3, 36)
    exact = grid_filter(case, y, with_cdfs=True)

    def run(key):
        result = jm.filter(case.model, case.truth, y, method=jm.Particles(300, key=key))
        return result.log_likelihood, result.log_likelihood_error, result.standardized[:, 0]

    values, errors, residuals = map(
        np.asarray, jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 60))
    )
    ratios, ranks = np.exp(values - exact.log_likelihood), special.ndtr(residuals).mean(axis=0)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 60**0.5
    assert abs(errors.mean() / values.std() - 1) < 4 / 120**0.5
    assert np.all((ranks < exact.cdfs + 0.01) & (ranks > exact.cdfs - exact.masses - 0.01))


@slow
def test_a_stream_goes_on_with_the_same_particles(tmp_path):
    def run(first, last, method, state=None):
        return jm.filter(DRIVEN, 0.8, PAIRS[first:last], inputs(first, last), method=method, state=state)

    whole, first = run(0, 40, particles(MANY)), run(0, 33, particles(MANY))
    jm.save_state(tmp_path / "state", first.state)
    second = run(33, 40, particles(MANY), jm.load_state(tmp_path / "state"))
    assert_allclose(np.concatenate([first.means, second.means]), whole.means, atol=1e-12)
    assert_allclose(first.state.mean, first.means[-1])
    assert first.state.version == second.state.version == 3
    for method, state in ((None, first.state), (particles(), run(0, 40, None).state)):
        with pytest.raises(ValueError, match="another `method`"):
            run(33, 40, method, state)


@slow
def test_each_record_has_its_own_draws():
    records = jm.Records([Y, Y])
    each = [result.log_likelihood for result in jm.filter(AR1, TRUTH, records, method=particles())]
    assert each[0] != each[1]
    assert_allclose(jm.loss(AR1, TRUTH, records, objective="likelihood", method=particles()), -sum(each))


@slow
def test_a_collapse_is_pointed_out():
    with pytest.warns(jm.NumericalWarning, match="collapsed at step 30"):
        result = jm.filter(
            DRIVEN, 0.8, PAIRS + 12 * (np.arange(40) == 30)[:, None], INPUTS, method=particles(MANY)
        )
    assert result.status.code == jm.StatusCode.FEW_PARTICLES and np.isfinite(result.log_likelihood)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda method: jm.correct(AR1, TRUTH, Y, method=method), "no derivatives.*Use EKF"),
        (lambda method: jm.smooth(AR1, TRUTH, Y, method=method), "Use EKF"),
        (lambda method: dataclasses.replace(AR1, method=method), "passing method=Particles"),
        (lambda method: jm.loss(AR1, TRUTH, Y, method=method), 'objective="likelihood" only'),
        (
            lambda method: jax.grad(lambda p: jm.loss(AR1, p, Y, objective="likelihood", method=method))(
                TRUTH
            ),
            "no derivatives",
        ),
        (
            lambda method: jax.jacfwd(lambda y: jm.filter(AR1, TRUTH, y, method=method).means)(Y),
            "no derivatives",
        ),
        (
            lambda method: jm.filter(
                dataclasses.replace(AR1, initial_cov="diffuse"), TRUTH, Y, method=method
            ),
            "diffuse",
        ),
        (lambda method: jm.filter(jm.models.ar1(observation_var=0), TRUTH, Y, method=method), "needs noise"),
        (lambda method: jm.filter(ON_A_CIRCLE, TRUTH, PAIRS, method=method), "shorter than its reading"),
        (lambda _: jm.filter(AR1, TRUTH, Y, method=particles(10**13)), "particles would need"),
        (lambda _: jm.Particles(100, key=0), "random key"),
    ],
)
def test_what_particles_cannot_do_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(particles())
