import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmisspec.models import heston_price
from jaxmisspec.models._heston import dynamics, gamma
from jaxmisspec.models._heston.heston_parameters import Heston

DRAWS = 10_000
# Each statistical check fails a correct sampler about once in a thousand seeds.
LEVEL, Z = 1e-3, 3.3


@jax.jit
def next_variances(values, start, dt):
    keys = jax.random.split(jax.random.key(0), DRAWS)
    return jax.vmap(lambda key: dynamics.variance_path(Heston(*values), key, dt[None], start)[1])(keys)


def exact_law(values, start, dt):
    kappa, theta, sigma, _ = values
    c = 2 * kappa / (sigma**2 * (1 - np.exp(-kappa * dt)))
    return stats.ncx2(4 * kappa * theta / sigma**2, 2 * c * start * np.exp(-kappa * dt), scale=1 / (2 * c))


@pytest.mark.parametrize(
    ("values", "start", "dt"),
    [
        ((4.0, 0.03, 0.4, -0.5), 0.03, 1 / 252),
        ((4.0, 0.03, 0.4, -0.5), 0.1, 0.5),
        # The Feller condition fails in the rest, with 1.28 and then 0.08 degrees of freedom.
        ((2.0, 0.04, 0.5, -0.5), 2e-4, 1 / 252),
        ((0.5, 0.04, 1.0, -0.8), 0.002, 1 / 252),
        ((0.5, 0.04, 1.0, -0.8), 0.3, 1 / 252),
    ],
)
def test_a_step_follows_the_noncentral_chi_squared_law(values, start, dt):
    law = exact_law(values, start, dt)
    assert stats.kstest(next_variances(jnp.array(values), start, dt), law.cdf).pvalue > LEVEL
    assert dynamics.conditional_mean(Heston(*values), start, dt) == pytest.approx(law.mean(), rel=1e-10)
    assert dynamics.conditional_variance(Heston(*values), start, dt) == pytest.approx(law.var(), rel=1e-10)


@pytest.mark.parametrize("shape", [0.04, 1.0, 30.0, 5e5])
def test_gamma_draws_follow_their_law(shape):
    normals = np.random.default_rng(0).standard_normal((100_000, gamma.NORMALS))
    assert stats.kstest(jax.jit(gamma.from_normals)(shape, normals), stats.gamma(shape).cdf).pvalue > LEVEL


def test_a_nearly_certain_step_keeps_its_variance():
    draws = next_variances(jnp.array([1.0, 0.04, 4e-4, 0.0]), 0.04, 1 / 252)
    assert np.var(draws) == pytest.approx(2.53e-11, rel=Z * np.sqrt(2 / DRAWS), abs=0)


def test_paths_are_stationary_and_price_options():
    p, rate, steps, dt = Heston(*jnp.array([1.0, 0.04, 0.6, -0.7])), 0.05, 12, 1 / 48

    def ends(key, normals):
        path = dynamics.variance_path(p, key, jnp.full(steps, dt))
        return path[-1], 100 * jnp.exp(dynamics.log_returns(p, normals, path, dt, rate).sum())

    normals = np.random.default_rng(0).standard_normal((DRAWS, steps))
    variances, spots = jax.jit(jax.vmap(ends))(jax.random.split(jax.random.key(1), DRAWS), normals)
    stationary = stats.gamma(2 * 0.04 / 0.36, scale=0.36 / 2)
    assert stats.kstest(variances, stationary.cdf).pvalue > LEVEL

    # The first strike checks the drift, and the wings are where a wrong correlation would show.
    strikes, starts = np.array([1e-6, 90.0, 100.0, 110.0]), stationary.ppf((np.arange(500) + 0.5) / 500)
    payoffs = np.exp(-rate * steps * dt) * np.maximum(np.asarray(spots)[:, None] - strikes, 0)
    prices = np.mean(heston_price(p._asdict(), starts[:, None], 100, strikes, steps * dt, rate), axis=0)
    assert np.all(np.abs(payoffs.mean(axis=0) - prices) < Z * stats.sem(payoffs))
