"""Small jobs, beside libraries that do nothing else. AR(1) plus noise is both an ARMA(1, 1) and a
Gaussian process with an exponential kernel.
"""

import functools

import celerite2
import jax
import numpy as np
import rustima
import ssfortran

import jaxmisspec as jm
from benchmarks.shared.problems import monthly_series
from benchmarks.speed.timing import compare

ROWS, SERIES, MONTHS = 500, 20, 240
TRUTH, GUESS = (
    {"memory": 0.9, "shock_var": 0.9, "noise_var": 0.6},
    {"memory": 0.7, "shock_var": 1.0, "noise_var": 1.0},
)
MODEL = jm.StateSpaceModel(
    transition=lambda p, x, u: p["memory"] * x,
    observation=lambda p, x, u: x,
    transition_cov=lambda p, x, u: p["shock_var"],
    observation_cov=lambda p, x, u: p["noise_var"],
    initial_mean=0.0,
    initial_cov="stationary",
    bounds={"memory": (-1, 1), "shock_var": (0, None), "noise_var": (0, None)},
)
ARMA = {"order": (1, 0, 1), "seasonal": (0, 0, 0, 0)}


def series_of_study(key, count):
    keys = [jax.random.split(jax.random.fold_in(key, index))[0] for index in range(count)]
    return [np.array(jm.simulate(MODEL, TRUTH, ROWS, key=key).observations[:, 0]) for key in keys]


def one_likelihood(y, rounds):
    times = np.arange(ROWS, dtype=float)

    def peer():
        memory, shock_var, noise_var = TRUTH.values()
        kernel = celerite2.terms.RealTerm(a=shock_var / (1 - memory**2), c=-np.log(memory))
        return celerite2.GaussianProcess(kernel, times, diag=np.full(ROWS, noise_var)).log_likelihood(y)

    density = jm.log_density(MODEL, TRUTH, y)
    vector, jitted = np.array(density.start), jax.jit(density)
    for title, ours in {
        "A plain call of `log_density`": lambda: float(density(vector)),
        "The same under `jax.jit`": lambda: float(jitted(vector)),
        "A plain `loss` call": lambda: -float(jm.loss(MODEL, TRUTH, y, objective="likelihood")),
    }.items():
        compare(f"{title}, N = {ROWS}", {"jaxmisspec": ours, "celerite2": peer}, rounds)


def small_jobs(rounds, scale):
    key, count = jax.random.key(0), max(int(2048 * scale), SERIES)
    series = series_of_study(key, max(count // 8, SERIES))
    one_likelihood(series[0], rounds)

    def ours():
        return [jm.correct(MODEL, GUESS, y, objective="likelihood").params["memory"] for y in series[:SERIES]]

    def theirs():
        return [rustima.sarimax_fit(y, **ARMA)["params"][0] for y in series[:SERIES]]

    title = f"A likelihood fit of three parameters, N = {ROWS}"
    compare(title, {"jaxmisspec": ours, "rustima": theirs}, rounds, SERIES, "fit", 1e-3)

    def study():
        options = {"steps": ROWS, "replications": count, "key": key, "objective": "likelihood"}
        return jm.monte_carlo(MODEL, TRUTH, GUESS, **options).estimates["memory"]

    def batch():
        return [fit["params"][0] for fit in rustima.sarimax_batch_fit(series, **ARMA)]

    work = {"jaxmisspec": count, "rustima": len(series)}
    compare("Each such fit in a study", {"jaxmisspec": study, "rustima": batch}, rounds, work, "fit", 1e-3)


def seasonal(rounds, scale):
    """A loop of fits has three stages, and the time of each is taken over its own fits."""
    model = jm.models.structural(trend=True, season=12)
    guess = {"observation_var": 1.0, "level_var": 1.0, "trend_var": 0.01, "season_var": 1.0}
    series = [monthly_series(np.random.default_rng(seed), MONTHS) for seed in range(5)]

    def ours(series):
        fits = (jm.correct(model, guess, y, objective="likelihood") for y in series)
        return [[fit.log_likelihood, *(fit.params[name] for name in guess)] for fit in fits]

    def theirs(series):
        parts = ssfortran.Irregular(), ssfortran.Trend(), ssfortran.Seasonal(12, "dummy")
        fits = (ssfortran.StructuralModel(y, list(parts)).fit() for y in series)
        return [[fit.llf, *fit.params] for fit in fits]

    def stage(name, series, rounds):
        pair = {"jaxmisspec": functools.partial(ours, series), "ssfortran": functools.partial(theirs, series)}
        title = f"A likelihood fit of level, trend and a season of 12, N = {MONTHS}: {name}"
        compare(title, pair, rounds, len(series), "fit")

    stage("the first fits", series[:1], min(rounds, 3))
    if scale == 1:
        ours(series)
        stage("after about 7", series, min(rounds, 5))
        ours(4 * series)
        stage("after 64", series, rounds)
