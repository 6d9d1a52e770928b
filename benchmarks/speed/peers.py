"""The log-likelihood, and nothing more, from each library. The JAX ones are functions of (params, y)."""

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.gaussian import kalman, moments
from dynamax.linear_gaussian_ssm import inference as dynamax_linear
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter

import jaxmisspec as jm
from benchmarks.shared.linear import statsmodels_twin
from benchmarks.shared.problems import P0, Q, R


def ours(case):
    model = case.model()
    return lambda params, y: -jm.loss(model, params, y, objective="likelihood")


def dynamax(case):
    """Its start is the state of the first row, so the prior is moved on by one step."""
    q, r, zero = Q * jnp.eye(case.states), R * jnp.eye(case.channels), jnp.zeros(case.states)

    def log_likelihood(params, y):
        def f(x):
            return case.transition(params, x, None)

        slope = jax.jacfwd(f)(zero)
        mean, cov = f(zero), P0 * slope @ slope.T + q
        if case.is_linear:
            model = dynamax_linear.make_lgssm_params(mean, cov, params["A"], q, params["H"], r)
            return dynamax_linear.lgssm_filter(model, y).marginal_loglik
        model = ParamsNLGSSM(mean, cov, f, q, lambda x: case.observation(params, x, None), r)
        return extended_kalman_filter(model, y, output_fields=[]).marginal_loglik

    return log_likelihood


def cuthbert_filter(case):
    n, m = case.states, case.channels
    start, q, r = (jnp.zeros(n), P0**0.5 * jnp.eye(n)), Q**0.5 * jnp.eye(n), R**0.5 * jnp.eye(m)

    def log_likelihood(params, y):
        if case.is_linear:
            engine = kalman.build_filter(
                *start,
                lambda row: (params["A"], jnp.zeros(n), q),
                lambda row: (params["H"], jnp.zeros(m), r, row),
            )
        else:
            engine = moments.build_filter(
                *start,
                lambda state, row: (lambda x: (case.transition(params, x, None), q), state.mean),
                lambda state, row: (lambda x: (case.observation(params, x, None), r), state.mean, row),
            )
        return cuthbert.filter(engine, y, engine.init_prepare()).log_normalizing_constant[-1]

    return log_likelihood


def statsmodels(case, y):
    """Linear models only. By default it stops updating the covariances once they settle."""
    return statsmodels_twin(case.model(), case.params, np.asarray(y)).ssm.loglike


def filterpy(case, y):
    """Linear models, and the pendulum with its Jacobians written out in NumPy."""
    y, p = np.asarray(y), case.params

    def log_likelihood():
        engine = (KalmanFilter if case.is_linear else ExtendedKalmanFilter)(case.states, case.channels)
        engine.x, engine.P, engine.Q, engine.R = (
            np.zeros(case.states),
            P0 * engine.P,
            Q * engine.Q,
            R * engine.R,
        )
        total = 0.0
        for row in y:
            if case.is_linear:
                engine.predict(F=p["A"])
                engine.update(row, H=p["H"])
            else:
                angle, speed = engine.x
                engine.F = np.array(
                    [[1, 0.05], [-0.05 * p["gravity"] * np.cos(angle), 1 - 0.05 * p["damping"]]]
                )
                engine.predict()
                engine.x = np.array(
                    [
                        angle + 0.05 * speed,
                        speed - 0.05 * (p["gravity"] * np.sin(angle) + p["damping"] * speed),
                    ]
                )
                engine.update(row, lambda x: np.array([[np.cos(x[0]), 0]]), lambda x: np.sin(x[:1]))
            total += engine.log_likelihood
        return total

    return log_likelihood
