"""Each law against SciPy's, and its filter against one on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxmisspec as jm
from benchmarks.shared.latent import CASES, Case, draw, grid_filter, latent_ar1
from jaxmisspec import laws

NAMES = [
    "Poisson, mean 3",
    "Poisson, mean 10,000",
    "NegativeBinomial(5), mean 0.3",
    "Binomial(20)",
    "Normal(0.5)",
    "StudentT(4, 0.5)",
    "Censored(0.5, lower=0)",
    "Volatility()",
]


class Beta(laws.Law):
    """A user's law. JAX has no derivative of its distribution function."""

    precision: float

    def _shapes(self, signal):
        return self.precision * jax.nn.sigmoid(signal), self.precision * jax.nn.sigmoid(-signal)

    def log_density(self, y, signal):
        return jax.scipy.stats.beta.logpdf(y, *self._shapes(signal))

    def cdf(self, y, signal):
        return jax.scipy.special.betainc(*self._shapes(signal), y)

    def draw(self, key, signal):
        return jax.random.beta(key, *self._shapes(signal))

    def moments(self, signal):
        mean = jax.nn.sigmoid(signal)
        return mean, mean * (1 - mean) / (1 + self.precision)

    def support(self):
        return 0.0, 1.0


OWN = Case(Beta(30.0), lambda s: stats.beta(30 * special.expit(s), 30 * special.expit(-s)), 0.3)
EVERY = {**{name: CASES[name] for name in NAMES}, "own": OWN}


@pytest.mark.slow_except("Poisson, mean 3")
@pytest.mark.parametrize("name", EVERY)
def test_the_filter_agrees_with_a_grid(name):
    case = EVERY[name]
    rng, x = np.random.default_rng(0), 0.0
    signals = [case.level + (x := 0.8 * x + 0.5 * rng.normal()) for _ in range(80)]
    law = case.reference(np.array(signals))
    y = np.maximum(law.normal.rvs(random_state=0), 0) if "Censored" in name else 1.0 * law.rvs(random_state=0)
    y[[3, 40]] = np.nan
    ours = jm.filter(case.model, case.truth, y)
    exact = grid_filter(case, y, 2000 if "10,000" in name else 400, with_cdfs=True)
    slack = 5 if "Student" in name else 1  # Its posterior can have two modes.
    assert abs(ours.log_likelihood - exact.log_likelihood) < 0.25 * slack
    assert_allclose(ours.means[:, 0], exact.means, atol=0.04 * slack)
    ranks, seen = special.ndtr(np.asarray(ours.standardized[:, 0])), ~np.isnan(y)
    jumps = exact.masses * (case.law.is_discrete | (y == 0))
    assert_array_equal(np.isnan(ranks), ~seen)
    assert np.all(
        (ranks < exact.cdfs + 0.01 * slack)[seen] & (ranks > exact.cdfs - jumps - 0.01 * slack)[seen]
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY)
def test_draws_densities_and_bands_are_the_laws(name):
    case, known = EVERY[name], {"phi": 0.0, "sigma": 1e-9}
    y = np.asarray(
        jm.simulate(case.model, case.truth | known, 20_000, key=jax.random.key(0)).observations[:, 0]
    )
    reference, signal = case.reference(case.level), jnp.asarray(case.level)
    for point in np.quantile(y, [0.1, 0.5, 0.9], method="lower"):
        cdf, density = reference.cdf(point), (reference.pmf if case.law.is_discrete else reference.pdf)(point)
        assert abs(np.mean(y <= point) - cdf) < 4 * 0.5 / len(y) ** 0.5
        assert_allclose(
            [case.law.cdf(point, signal), np.exp(case.law.log_density(point, signal))], [cdf, density], 1e-7
        )

    # Far ahead, a forecast has the law of a whole series.
    y = draw(case, 20_000)
    ahead = jm.forecast(case.model, case.truth, y[:20], steps=60)
    mean, variance, error = (
        ahead.observation_means[-1, 0],
        ahead.observation_covs[-1, 0, 0],
        3 / len(y) ** 0.5,
    )
    assert abs(mean - y.mean()) < 4 * error * y.std()
    assert abs(variance - y.var()) < 4 * error * np.std((y - y.mean()) ** 2)
    for limit, share in zip(np.asarray(ahead.interval(0.8))[:, -1, 0], (0.1, 0.9), strict=True):
        assert np.mean(y < limit) - 1.2 * error < share < np.mean(y <= limit) + 1.2 * error
        assert limit % 1 == 0 or not case.law.is_discrete


@pytest.mark.slow
def test_a_law_of_ones_own_is_fitted_and_tested():
    model = latent_ar1(Beta(lambda p, u: jnp.exp(p["log_precision"])))
    truth, y = OWN.truth | {"log_precision": np.log(30)}, draw(OWN, 600)
    fit = jm.correct(model, {"level": 0.0, "phi": 0.5, "sigma": 1.0, "log_precision": 2.0}, y)
    assert fit.status.ok and fit.p_value > 0.01
    assert all(abs(fit.params[name] - truth[name]) < 3.5 * fit.stderr[name] for name in truth)
    with pytest.raises(ValueError, match="Beta takes readings from 0 to 1"):
        jm.filter(model, truth, y + 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "Poisson, mean 10,000",
        "NegativeBinomial(5), mean 30",
        "Binomial(20,000)",
        "StudentT(4, 0.5)",
        "Volatility()",
    ],
)
def test_float32_keeps_the_likelihood_and_the_residuals(name):
    case, y = CASES[name], draw(CASES[name], 200).astype(np.float32)
    double = jm.filter(case.model, case.truth, y.astype(float))
    with jax.enable_x64(False):
        single = jm.filter(case.model, case.truth, y)
    assert single.means.dtype == np.float32
    assert_allclose(single.log_likelihood, double.log_likelihood, atol=0.02)
    assert_allclose(single.standardized, double.standardized, atol=0.01)


def test_a_wild_count_and_a_far_start_leave_the_filter_finite():
    case = CASES["Poisson, mean 3"]
    y = np.full(80, 3.0)
    y[40] = 1e9
    for level in (-30.0, 1.0, 30.0):
        result = jm.filter(case.model, case.truth | {"level": level}, y)
        assert_allclose(level + result.means[40, 0], np.log(1e9), atol=1e-5)
        assert result.status.ok and result.standardized[40, 0] > 20
