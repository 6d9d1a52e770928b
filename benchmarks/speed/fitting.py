"""AR(1) fits beside statsmodels' likelihood fit. The Heston fit has its own script."""

import jax
import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

import jaxmisspec as jm
from benchmarks.shared.values import GUESS, TRUTH
from benchmarks.speed import heston_speed
from benchmarks.speed.timing import compare

ROWS = 500


class StatsmodelsAR1(MLEModel):
    start_params = (GUESS["gamma"], GUESS["alpha"])

    def __init__(self, y):
        super().__init__(y, k_states=1, initialization="stationary")
        self["selection", 0, 0], self["state_cov", 0, 0], self["obs_cov", 0, 0] = 1.0, 0.1, 0.2

    def transform_params(self, unconstrained):
        return np.array([np.tanh(unconstrained[0]), np.exp(unconstrained[1])])

    def untransform_params(self, constrained):
        return np.array([np.arctanh(constrained[0]), np.log(constrained[1])])

    def update(self, params, **options):
        self["transition", 0, 0], self["design", 0, 0] = super().update(params, **options)


def statsmodels_fit(y):
    """The estimates. Their standard errors are computed too, as ours are."""
    fit = StatsmodelsAR1(y).fit(disp=False)
    return np.array([fit.params, fit.bse])[0]


def users_ar1():
    return jm.StateSpaceModel(
        transition=lambda p, x, u: p["gamma"] * x,
        observation=lambda p, x, u: p["alpha"] * x,
        transition_cov=0.1,
        observation_cov=0.2,
        initial_mean=0.0,
        initial_cov=lambda p: 0.1 / (1 - p["gamma"] ** 2),
        bounds={"gamma": (-1, 1), "alpha": (0, None)},
    )


def _in_order(params):
    return np.stack([params["gamma"], params["alpha"]], axis=-1)


def ar1(rounds, scale):
    model, key = users_ar1(), jax.random.key(0)
    # The series of the study's first replications.
    keys = [jax.random.split(jax.random.fold_in(key, index))[0] for index in range(20)]
    series = [np.asarray(jm.simulate(model, TRUTH, ROWS, key=key).observations) for key in keys]

    def peer():
        return [statsmodels_fit(y) for y in series]

    for objective, tolerance in (("whiteness", 0.02), ("likelihood", 1e-4)):

        def plain(objective=objective):
            return [_in_order(jm.correct(model, GUESS, y, objective=objective).params) for y in series]

        contenders = {"jaxmisspec": plain, "statsmodels": peer}
        compare(
            f"Plain `correct` by {objective}, N = {ROWS}", contenders, rounds, len(series), "fit", tolerance
        )

    count = max(int(4096 * scale), len(series))

    def study():
        return _in_order(
            jm.monte_carlo(model, TRUTH, GUESS, steps=ROWS, replications=count, key=key).estimates
        )

    work = {"jaxmisspec": count, "statsmodels": len(series)}
    compare(
        f"`monte_carlo`, {count:,} fits",
        {"jaxmisspec": study, "statsmodels": peer},
        rounds,
        work,
        "fit",
        0.02,
    )


def heston(rounds, scale):
    print("\nHeston")
    heston_speed.main()
