"""Each law against SciPy's, and its filter against one on a grid."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxmisspec as jm
from benchmarks.shared.latent import CASES, PHI, SIGMA, VARIANCE, Case, grid_filter, latent_ar1
from jaxmisspec import laws

pytestmark = pytest.mark.usefixtures("unoptimised")
NAMES = [
    "Poisson, mean 10,000",
    "NegativeBinomial(5), mean 0.3",
    "Binomial(20)",
    "Normal(0.5)",
    "StudentT(4, 0.5)",
    "Censored(0.5, lower=0)",
    "Volatility()",
]


class Weibull(laws.Law):
    """A user's law, with a distribution function that JAX cannot differentiate."""

    shape: float

    def log_density(self, y, signal):
        z = self.shape * (jnp.log(y) - signal)
        return jnp.log(self.shape / y) + z - jnp.exp(z)

    def cdf(self, y, signal):
        value = -jnp.expm1(-((y / jnp.exp(signal)) ** self.shape))
        return jax.lax.nextafter(value, value)

    def draw(self, key, signal):
        return jnp.exp(signal) * jax.random.exponential(key) ** (1 / self.shape)

    def moments(self, signal):
        first, second = (jnp.exp(k * signal + jax.lax.lgamma(1 + k / self.shape)) for k in (1, 2))
        return first, second - first**2

    def support(self):
        return 0.0, np.inf


OWN = Case(Weibull(2.0), lambda s: stats.weibull_min(2, scale=np.exp(s)), 0.3)
EVERY = {**{name: CASES[name] for name in NAMES}, "own": OWN}
NODES = np.linspace(-8, 8, 4001)
WEIGHTS = special.softmax(-(NODES**2) / 2)
FAR_FROM_GAUSSIAN = ("StudentT(4, 0.5)", "own")  # A posterior with two modes, and a skewed one
DYNAMICS, ROWS = {"phi": PHI, "sigma": SIGMA}, 80


def side_by_side(cases):
    """One model with a state for each law, which compiles sooner than a model for each."""
    model = latent_ar1([case.law for case in cases])
    params = DYNAMICS | {"level": np.array([case.level for case in cases])}
    return dataclasses.replace(model, initial_mean=np.zeros(len(cases))), params


def readings(case, rows=ROWS):
    rng, x = np.random.default_rng(0), 0.0
    law = case.reference(np.array([case.level + (x := PHI * x + SIGMA * rng.normal()) for _ in range(rows)]))
    return np.where(np.isin(np.arange(rows), [3, 40]), np.nan, law.rvs(random_state=0))


def table(cases, rows=ROWS):
    return np.stack([readings(case, rows) for case in cases], axis=1)


ALL, Y = side_by_side(EVERY.values()), table(EVERY.values())


@pytest.mark.slow_except("one")
@pytest.mark.parametrize("names", [["Poisson, mean 3"], list(EVERY)], ids=["one", "every"])
def test_the_filter_agrees_with_a_grid(names):
    cases = [(CASES | EVERY)[name] for name in names]
    ours, total = jm.filter(*side_by_side(cases), table(cases)), 0
    for channel, (name, case) in enumerate(zip(names, cases, strict=True)):
        y = readings(case)
        exact = grid_filter(case, y, 1200 if "10,000" in name else 200, with_cdfs=True)
        slack, seen = 5 if name in FAR_FROM_GAUSSIAN else 1, ~np.isnan(y)
        assert_allclose(np.asarray(ours.means)[:, channel], exact.means, atol=0.04 * slack, err_msg=name)
        ranks = special.ndtr(np.asarray(ours.standardized)[:, channel])
        least = exact.cdfs - exact.masses * (case.law.is_discrete | (y == 0))
        assert_array_equal(np.isnan(ranks), ~seen)
        assert np.all((ranks < exact.cdfs + 0.01 * slack)[seen] & (ranks > least - 0.01 * slack)[seen]), name
        total += exact.log_likelihood
    assert abs(ours.log_likelihood - total) < 0.25 * len(cases) ** 0.5


@pytest.mark.slow
def test_draws_and_densities_are_the_laws():
    model, params = ALL
    # With this kind of key, a batch of rejection samplers could loop for ever.
    known = params | {"phi": 0.0, "sigma": 1e-9}
    drawn = np.asarray(jm.simulate(model, known, 4000, key=jax.random.key(0, impl="unsafe_rbg")).observations)
    for (name, case), y in zip(EVERY.items(), drawn.T, strict=True):
        reference = case.reference(case.level)
        for point in np.quantile(y, [0.1, 0.5, 0.9], method="lower"):
            cdf, mass = (
                reference.cdf(point),
                (reference.pmf if case.law.is_discrete else reference.pdf)(point),
            )
            assert abs(np.mean(y <= point) - cdf) < 4 * 0.5 / len(y) ** 0.5, name
            at = jnp.asarray(point), jnp.asarray(np.float64(case.level))
            assert_allclose(
                [case.law.cdf(*at), np.exp(case.law.log_density(*at))], [cdf, mass], 1e-7, err_msg=name
            )


@pytest.mark.slow
def test_the_first_prediction_has_the_stationary_moments():
    result = jm.filter(*ALL, Y)
    means, covs = (
        (Y - np.asarray(result.innovations))[0],
        np.asarray(jax.jit(lambda r: r.innovation_covs)(result))[0],
    )
    for channel, (name, case) in enumerate(EVERY.items()):
        law = case.reference(case.level + VARIANCE**0.5 * NODES)
        if hasattr(law, "normal"):
            centres, spreads = np.maximum(case.level + (VARIANCE + 0.5) ** 0.5 * NODES, 0), 0
        else:
            centres, spreads = law.mean(), law.var()
        expected = WEIGHTS @ centres, WEIGHTS @ (spreads + (centres - WEIGHTS @ centres) ** 2)
        assert_allclose([means[channel], covs[channel, channel]], expected, 1e-4, 1e-5, err_msg=name)


@pytest.mark.slow
def test_far_ahead_a_band_is_the_stationary_laws():
    cases = [EVERY["Poisson, mean 10,000"], EVERY["Censored(0.5, lower=0)"]]
    limits = np.asarray(jm.forecast(*side_by_side(cases), table(cases, 2), steps=60).interval(0.8))[:, -1]
    for case, own in zip(cases, limits.T, strict=True):
        law = case.reference(case.level + VARIANCE**0.5 * NODES)
        for limit, share in zip(own, (0.1, 0.9), strict=True):
            below = 0 if limit == 0 else WEIGHTS @ law.cdf(limit - case.law.is_discrete)
            assert below - 1e-4 < share < WEIGHTS @ law.cdf(limit) + 1e-4
            assert limit % 1 == 0 or not case.law.is_discrete


@pytest.mark.slow
def test_gradients_match_differences():
    case = OWN
    model, params = latent_ar1(Weibull(lambda p, u: p["shape"])), case.truth | {"shape": 2.0}
    loss = jax.jit(
        jax.value_and_grad(lambda p: jm.loss(model, p, readings(case, 15), objective="likelihood"))
    )
    for key, slope in loss(params)[1].items():
        ends = [loss(params | {key: params[key] + step})[0] for step in (1e-5, -1e-5)]
        assert_allclose(slope, (ends[0] - ends[1]) / 2e-5, 1e-4, 1e-5, err_msg=key)


@pytest.mark.slow
def test_a_law_of_ones_own_is_fitted_and_tested():
    model, y = latent_ar1(Weibull(lambda p, u: p["shape"])), 2 * np.random.default_rng(0).weibull(3, 40)
    params = OWN.truth | {"sigma": 1e-3, "shape": 2.0}
    fit, (shape, _, scale) = (
        jm.correct(model, params, y, free=["level", "shape"]),
        stats.weibull_min.fit(y, floc=0),
    )
    assert_allclose([fit.params["level"], fit.params["shape"]], [np.log(scale), shape], atol=2e-3)
    assert fit.status.ok and fit.p_value > 0.01
    with pytest.raises(ValueError, match="Weibull takes readings of at least 0"):
        jm.filter(model, params, -y)


@pytest.mark.slow
def test_float32_keeps_the_likelihood_and_the_residuals():
    cases = [CASES[name] for name in ("Poisson, mean 10,000", "Binomial(20,000)")]
    with jax.enable_x64(False):
        model, params = side_by_side(cases)
        single = jm.filter(
            model, params | {"level": np.float32(params["level"])}, np.float32(table(cases, 30))
        )
    exact = [grid_filter(case, readings(case, 30), 1200, with_cdfs=True) for case in cases]
    assert single.means.dtype == np.float32
    assert_allclose(float(single.log_likelihood), sum(one.log_likelihood for one in exact), atol=0.02)
    assert_allclose(special.ndtr(np.asarray(single.standardized)).T, [one.cdfs for one in exact], atol=0.005)


def test_a_wild_count_and_a_far_start_leave_the_filter_finite():
    (model, params), y = side_by_side([CASES["Poisson, mean 3"]]), np.full(ROWS, 3.0)
    y[40] = 1e9
    for level in (-30.0, 1.0, 30.0):
        result = jm.filter(model, params | {"level": np.array([level])}, y)
        assert_allclose(level + result.means[40, 0], np.log(1e9), atol=1e-5)
        assert result.status.ok and result.standardized[40, 0] > 20


def test_series_do_not_share_their_draws():
    model, params = side_by_side([CASES["Poisson, mean 3"]])
    params |= {"level": np.array([-8.0])}  # A zero is all but sure, so its residual is the draw alone.
    first, second = (
        np.asarray(jm.filter(model, params, np.append(own, np.zeros(ROWS - 1))).standardized)[1:, 0]
        for own in (0.0, 1.0)
    )
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.4 and stats.kstest(first, "norm").pvalue > 1e-3
