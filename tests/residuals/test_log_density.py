import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxmisspec as jm
from benchmarks.shared import level_posterior
from benchmarks.shared.values import GUESS
from tests.reference import ar1_series, compilations, identity

AR1 = jm.models.ar1()


def test_it_is_statsmodels_likelihood_and_other_data_compile_nothing():
    y = ar1_series()
    y[[0, 40, 41]] = np.nan
    density = jm.log_density(AR1, GUESS, y)
    assert density.names == ("alpha", "gamma")
    assert density.to_params(density.start) == pytest.approx(GUESS)
    for vector in np.random.default_rng(0).normal(size=(3, 2)):
        p = density.to_params(vector)
        theirs = SARIMAX(y, order=(1, 0, 0), measurement_error=True)
        assert_allclose(density(vector), theirs.loglike([p["gamma"], 0.2, 0.1 * p["alpha"] ** 2]), rtol=1e-9)
    assert compilations(lambda: jm.log_density(AR1, GUESS, y[::-1])(vector)) == 0
    assert density(np.array([0, np.nan])) == density(np.array([0.0, 800])) == -np.inf
    before, y[:] = density(vector), 0
    assert density(vector) == before


@pytest.mark.slow
def test_it_has_the_same_values_under_transforms_and_a_right_gradient():
    y = ar1_series(rows=60)
    density, steps = jm.log_density(AR1, GUESS, y, log_prior=lambda p: -p["alpha"]), 1e-6 * np.eye(2)
    start = np.array(density.start)
    above, below = (np.array([density(start + step) for step in side]) for side in (steps, -steps))
    assert_allclose(jax.vmap(density)(start[None] + steps), above, rtol=1e-12)
    assert_allclose(jax.jit(jax.grad(density))(start), (above - below) / 2e-6, rtol=1e-6)
    built_inside = jax.jit(lambda y: jm.log_density(AR1, GUESS, y)(start))(y)
    assert_allclose(built_inside, jm.filter(AR1, GUESS, y).log_likelihood)


@pytest.mark.slow
def test_a_prior_brings_the_log_jacobian_of_every_kind_of_bound():
    bounds = {"Q": "covariance", "box": (-1, 3), "above": (2, None), "below": (None, 5)}
    model = jm.StateSpaceModel(identity, identity, lambda p, x, u: p["Q"], 1.0, np.zeros(3), 1.0, bounds)
    params = {"Q": np.eye(3) + 0.3, "box": 0.0, "above": 3.0, "below": 1.0, "any": -7.0, "held": 2.0}
    rng, free = np.random.default_rng(0), ["Q", "box", "above", "below", "any"]
    y = rng.normal(size=(5, 3))
    bare = jm.log_density(model, params, y, free=free)
    full = jm.log_density(model, params, y, free=free, log_prior=lambda p: -(p["box"] ** 2))
    vector = rng.normal(size=10)

    def own(vector):
        p = bare.to_params(vector)
        return jnp.concatenate([p["Q"][np.tril_indices(3)], jnp.stack([p[name] for name in free[1:]])])

    expected = np.linalg.slogdet(jax.jacfwd(own)(vector))[1] - bare.to_params(vector)["box"] ** 2
    assert_allclose(full(vector) - bare(vector), expected)
    draws = bare.to_params(rng.normal(size=(2, 4, 10)))
    assert draws["Q"].shape == (2, 4, 3, 3) and (draws["held"] == np.full((2, 4), 2.0)).all()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["records", "burn_in", "float32", "outliers", "wide"])
def test_every_route_gives_what_loss_does(case):
    y, model, params, options = ar1_series(rows=130), AR1, GUESS, {}
    if case == "records":
        y = jm.Records([y[:50], y[50:]], own="alpha")
    elif case == "float32":
        y = np.float32(y)
    elif case == "wide":
        model = jm.StateSpaceModel(lambda p, x, u: p * x, lambda p, x, u: x.sum(), 1.0, 1.0, np.zeros(9), 1.0)
        params = np.linspace(0.1, 0.9, 9)
    else:
        options = {"burn_in": 7} if case == "burn_in" else {"method": jm.EKF(outliers=0.05)}
    density = jm.log_density(model, params, y, **options)
    expected = -jm.loss(model, params, y, objective="likelihood", **options)
    assert density(density.start).dtype == expected.dtype
    assert_allclose(density(density.start), expected, rtol=1e-5 if case == "float32" else 1e-10)
    assert_allclose(
        -jm.loss(model, density.to_params(density.start), y, objective="likelihood", **options),
        expected,
        1e-5,
    )


def test_bad_arguments_are_named():
    y = ar1_series()
    density = jm.log_density(AR1, GUESS, y)
    for call, message in [
        (lambda: density(np.zeros(3)), r"shape \(3,\).*\(2,\)"),
        (lambda: density(np.zeros((4, 2))), "jax.vmap"),
        (lambda: density(GUESS), "flat vector"),
        (lambda: jm.log_density(AR1, GUESS, y, free=[]), "No parameter is free"),
        (lambda: jm.log_density(AR1, GUESS | {"alpha": 0.0}, y), "on one of its bounds"),
        (lambda: jm.log_density(AR1, GUESS, y, log_prior=0.0), "log_prior must be a function"),
        (lambda: jm.log_density(AR1, GUESS, y, log_prior=lambda p: jnp.zeros(2)), "one number"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.slow
def test_a_start_with_no_density_is_explained():
    y = ar1_series()
    with pytest.raises(ValueError, match="log_prior is not finite"):
        jm.log_density(AR1, GUESS, y, log_prior=lambda p: jnp.log(-p["alpha"]))
    unbounded = dataclasses.replace(AR1, bounds={}, initial_cov="stationary")
    with pytest.warns(jm.NumericalWarning, match="stable transition"):
        jm.log_density(unbounded, GUESS | {"gamma": 1.5}, y)


@pytest.mark.slow
def test_blackjax_draws_the_posterior_of_a_grid():
    pytest.importorskip("blackjax")
    # BlackJAX itself needs JAX's standard promotion.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        draws = level_posterior.sampled(4000)
    for name, (mean, sd) in level_posterior.on_grid().items():
        for values, expected in ((draws[name], mean), ((draws[name] - mean) ** 2, sd**2)):
            estimate, error = level_posterior.with_error(values)
            assert abs(estimate - expected) < 4 * error
