import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmisspec.models import heston_price
from jaxmisspec.models._heston import dynamics
from jaxmisspec.models._heston.parameters import Heston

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


def test_a_nearly_certain_step_keeps_its_variance():
    draws = next_variances(jnp.array([1.0, 0.04, 4e-4, 0.0]), 0.04, 1 / 252)
    assert np.var(draws) == pytest.approx(2.53e-11, rel=Z * np.sqrt(2 / DRAWS), abs=0)


def test_paths_are_stationary_and_price_options():
    p, rate, steps = Heston(*jnp.array([1.0, 0.04, 0.6, -0.7])), 0.05, 12

    @jax.jit
    def paths(keys, start):
        def one(key):
            first, second = jax.random.split(key)
            path = dynamics.variance_path(p, first, jnp.full(steps, 1 / 48), start)
            return path[-1], 100 * jnp.exp(dynamics.log_returns(p, second, path, 1 / 48, rate).sum())

        return jax.vmap(one)(keys)

    keys = jax.random.split(jax.random.key(1), 5000)
    last, _ = paths(keys, None)
    assert stats.kstest(last, stats.gamma(2 * 0.04 / 0.36, scale=0.36 / 2).cdf).pvalue > LEVEL

    # The wings are where a wrong correlation would show.
    strikes = np.array([1e-6, 90.0, 100.0, 110.0])
    payoffs = np.exp(-rate / 4) * np.maximum(np.asarray(paths(keys, 0.04)[1])[:, None] - strikes, 0)
    prices = heston_price(p._asdict(), 0.04, 100, strikes, 0.25, rate)
    assert np.all(np.abs(payoffs.mean(axis=0) - prices) < Z * stats.sem(payoffs))
