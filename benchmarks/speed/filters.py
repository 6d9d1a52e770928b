"""What `outliers`, the unscented filter and one row a call cost.

python -m benchmarks.speed.filters

Each ratio is that line's time over the first's: the median of the rounds, then the least and the greatest.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter
from filterpy.kalman import KalmanFilter

import jaxmisspec as jm
from benchmarks.shared import problems
from benchmarks.shared.problems import P0, Q, R
from benchmarks.speed.timing import compare

ROUNDS, ROWS, CALLS = 7, 50_000, 500


def _loss(case, y, method):
    return functools.partial(jm.loss, case.model(), case.params, y, objective="likelihood", method=method)


def outliers():
    cases = {
        "linear, 1 state": problems.linear(1, 1),
        "pendulum": problems.pendulum(),
        "linear, 4 states, 2 channels": problems.linear(4, 2),
        "linear, 4 states, 6 channels": problems.linear(4, 6),
        "nonlinear, 16 states, 8 channels": problems.nonlinear(16, 8),
    }
    for title, case in cases.items():
        y = case.data(ROWS // case.states)
        pair = {"Gaussian": _loss(case, y, jm.EKF()), "outliers": _loss(case, y, jm.EKF(outliers=0.01))}
        # The two likelihoods are of different laws.
        compare(f"Log-likelihood, {title}", pair, ROUNDS, len(y), "step", tolerance=0.1)


def unscented():
    case, method = problems.pendulum(), jm.UKF()
    y = case.data(ROWS)
    # dynamax starts at the first row.
    first = jm.filter(case.model(), case.params, y[:1], method=method)

    @jax.jit
    def dynamax(params, y):
        f, h = (functools.partial(function, params, u=None) for function in case[:2])
        model = ParamsNLGSSM(
            first.predicted_means[0], first.predicted_covs[0], f, Q * jnp.eye(2), h, R * jnp.eye(1)
        )
        return -unscented_kalman_filter(model, y, UKFHyperParams(1, 0, 1), output_fields=[]).marginal_loglik

    pair = {"jaxmisspec": _loss(case, y, method), "dynamax": functools.partial(dynamax, case.params, y)}
    compare("The unscented filter's log-likelihood, pendulum", pair, ROUNDS, len(y), "step")


def one_row_a_call():
    case = problems.linear(4, 2)
    model, y = case.model(), np.asarray(case.data(CALLS))

    def filterpy():
        engine = KalmanFilter(4, 2)
        engine.x, engine.P, engine.Q, engine.R = np.zeros(4), P0 * engine.P, Q * engine.Q, R * engine.R
        engine.F, engine.H = case.params["A"], case.params["H"]
        for row in y:
            engine.predict()
            engine.update(row)
        return engine.x

    def advance(state, row):
        return jm.filter(model, case.params, row[None], state=state).state

    def stream(advance):
        state = None
        for row in y:
            state = advance(state, row)
            mean = np.asarray(state.mean)
        return mean

    contenders = {
        "filterpy": filterpy,
        "under jit": functools.partial(stream, jax.jit(advance)),
        "plain": functools.partial(stream, advance),
    }
    compare("One row a call, 4 states, 2 channels, reading each mean", contenders, ROUNDS, CALLS, "row")


def main():
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.default_backend()}")
    outliers()
    unscented()
    one_row_a_call()


if __name__ == "__main__":
    main()
