"""Each law on a latent AR(1), and a filter on a grid that gives its exact likelihood."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special, stats

import jaxmisspec as jm
from jaxmisspec import laws

PHI, SIGMA = 0.8, 0.5
VARIANCE = SIGMA**2 / (1 - PHI**2)


class Case(NamedTuple):
    law: Any
    reference: Any  # From the signal to SciPy's law
    level: float

    @property
    def truth(self):
        return {"level": self.level, "phi": PHI, "sigma": SIGMA}

    @property
    def model(self):
        return latent_ar1(self.law)


def _decay(p, x, u):
    return p["phi"] * x


def _signal(p, x, u):
    return p["level"] + x


def _variance(p, x, u):
    return p["sigma"] ** 2


def latent_ar1(law):
    start = {"initial_mean": 0.0, "initial_cov": "stationary"}
    bounds = {"phi": (-1, 1), "sigma": (0, None)}
    return jm.StateSpaceModel(_decay, _signal, _variance, **start, bounds=bounds, observation_law=law)


class _CutAtZero(NamedTuple):
    normal: Any

    def pdf(self, y):
        return self.normal.pdf(y) if y > 0 else self.normal.cdf(0)

    def cdf(self, y):
        return self.normal.cdf(y)

    def rvs(self, random_state):
        return np.maximum(self.normal.rvs(random_state=random_state), 0)


def _of_mean(law, reference, mean):
    return Case(law, reference, np.log(mean) - VARIANCE / 2)


_poisson = functools.partial(_of_mean, laws.Poisson(), lambda s: stats.poisson(np.exp(s)))
_negative = functools.partial(
    _of_mean, laws.NegativeBinomial(5), lambda s: stats.nbinom(5, 5 / (5 + np.exp(s)))
)
CASES = {
    **{f"Poisson, mean {mean:,g}": _poisson(mean) for mean in (0.3, 3, 30, 10_000)},
    **{f"NegativeBinomial(5), mean {mean:,g}": _negative(mean) for mean in (0.3, 30, 10_000)},
    **{
        f"Binomial({n:,})": Case(laws.Binomial(n), lambda s, n=n: stats.binom(n, special.expit(s)), level)
        for n, level in ((1, -0.8), (20, -0.8), (20_000, 0.0))
    },
    "Normal(0.5)": Case(laws.Normal(0.5), lambda s: stats.norm(s, 0.5**0.5), 1.0),
    "StudentT(4, 0.5)": Case(laws.StudentT(4, 0.5), lambda s: stats.t(4, s, 0.5), 1.0),
    "Censored(0.5, lower=0)": Case(
        laws.Censored(0.5, lower=0), lambda s: _CutAtZero(stats.norm(s, 0.5**0.5)), 0.5
    ),
    "Volatility()": Case(laws.Volatility(), lambda s: stats.norm(0, np.exp(s / 2)), -1.0),
}


def draw(case, rows, seed=0):
    return np.array(jm.simulate(case.model, case.truth, rows, key=jax.random.key(seed)).observations)[:, 0]


class OnGrid(NamedTuple):
    log_likelihood: float
    means: np.ndarray
    cdfs: np.ndarray  # Of each reading, given the past
    masses: np.ndarray  # Its density or probability


def grid_filter(case, y, points=500, with_cdfs=False):
    x = np.linspace(-7, 7, points) * VARIANCE**0.5
    moves, weights = stats.norm.pdf(x[:, None], PHI * x[None], SIGMA), stats.norm.pdf(x, 0, VARIANCE**0.5)
    moves, weights, law, rows = (
        moves / moves.sum(0),
        weights / weights.sum(),
        case.reference(case.level + x),
        [],
    )
    for reading in y:
        weights = moves @ weights
        if np.isnan(reading):
            rows.append((weights @ x, np.nan, 1.0))
            continue
        densities = (law.pmf if case.law.is_discrete else law.pdf)(reading)
        mass, cdf = weights @ densities, weights @ law.cdf(reading) if with_cdfs else np.nan
        weights = weights * densities / mass
        rows.append((weights @ x, cdf, mass))
    means, cdfs, masses = np.array(rows).T
    return OnGrid(np.log(masses).sum(), means, cdfs, masses)
