import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from benchmarks.shared.heston import quantlib_price, random_cases
from jaxmisspec.models import heston_price, implied_volatility

PAPER = {"kappa": 4.0, "theta": 0.03, "sigma": 0.4, "rho": -0.5}


def params(*values):
    return dict(zip(PAPER, values, strict=True))


def black_scholes(volatility, strike, maturity, rate, dividend, call):
    forward, deviation = 100 * np.exp((rate - dividend) * maturity), volatility * np.sqrt(maturity)
    d1, sign = np.log(forward / strike) / deviation + deviation / 2, np.where(call, 1, -1)
    legs = forward * stats.norm.cdf(sign * d1) - strike * stats.norm.cdf(sign * (d1 - deviation))
    return np.exp(-rate * maturity) * sign * legs


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-6), (False, 2e-4)])
def test_prices_match_quantlib(x64, tolerance):
    cases = random_cases(150, seed=1)
    market = {name: cases[name].to_numpy() for name in cases if name not in PAPER}
    with jax.enable_x64(x64):
        ours = heston_price({name: cases[name].to_numpy() for name in PAPER}, **market)
    assert ours.dtype == (jnp.float64 if x64 else jnp.float32)
    theirs = [quantlib_price(case) for case in cases.itertuples()]
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("values", "market", "expected", "tolerance"),
    [
        # Lewis, Kahl and Jäckel, and Fang and Oosterlee, as quoted by QuantLib's tests and PyFENG.
        ((4.0, 0.25, 1.0, -0.5), (0.04, 80.0, 1.0, 0.01, 0.02, False), 7.958878113256768, 1e-11),
        ((4.0, 0.25, 1.0, -0.5), (0.01, 105.0, 0.01, 0.01, 0.02, True), 2.5274478231947e-06, 1e-11),
        ((1.0, 0.16, 2.0, -0.8), (0.16, 200.0, 10.0, 0.0, 0.0, True), 4.95212, 1e-5),
        ((1.5768, 0.0398, 0.5751, -0.5711), (0.0175, 100.0, 10.0, 0.0, 0.0, True), 22.318945791, 1e-9),
        # One day at 5% volatility, where the integrand barely decays.
        ((2.0, 0.0025, 0.3, -0.7), (0.0025, 100.0, 1 / 365, 0.0, 0.0, True), 0.1040236216, 1e-10),
        ((2.0, 0.0025, 0.3, -0.7), (0.0025, 70.0, 1 / 365, 0.0, 0.0, True), 30.0, 1e-11),
        ((2.0, 0.0025, 0.3, -0.7), (0.0025, 130.0, 1 / 365, 0.0, 0.0, True), 0.0, 1e-11),
        # Crossing the logarithm's branch cut gives about 28.9.
        ((0.5, 0.04, 1.0, -0.8), (0.04, 100.0, 20.0, 0.0, 0.0, True), 20.7170535, 1e-7),
        # At expiry.
        ((2.0, 0.04, 0.3, -0.7), (0.04, 110.0, 0.0, 0.05, 0.0, False), 10.0, 0.0),
    ],
)
def test_known_prices(values, market, expected, tolerance):
    variance, *contract = market
    price = heston_price(params(*values), variance, 100.0, *contract)
    assert price >= 0
    assert abs(price - expected) <= tolerance


@jax.jit
@jax.value_and_grad
def price_and_gradient(x):
    return heston_price(params(*x[:4]), *x[4:])


@pytest.mark.parametrize("sigma", [0.0, 1e-10])
def test_no_volatility_of_variance_gives_black_scholes(sigma):
    price, gradient = price_and_gradient(jnp.array([2.0, 0.04, sigma, -0.7, 0.09, 100.0, 100.0, 1.0]))
    average = 0.04 + 0.05 * (1 - np.exp(-2)) / 2
    assert price == pytest.approx(black_scholes(np.sqrt(average), 100, 1, 0, 0, True), abs=1e-9)
    nearby = price_and_gradient(jnp.array([2.0, 0.04, 1e-4, -0.7, 0.09, 100.0, 100.0, 1.0]))[1]
    np.testing.assert_allclose(gradient, nearby, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("strike", [100.0, 112.0])
def test_gradient_matches_finite_differences(strike):
    x = np.array([1.5, 0.04, 0.9, -0.7, 0.02, 100.0, strike, 0.4])
    steps = 1e-5 * np.diag(x)
    numeric = [(price_and_gradient(x + h)[0] - price_and_gradient(x - h)[0]) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(price_and_gradient(x)[1], numeric, rtol=1e-6)


def test_a_long_grid_is_free_of_arbitrage():
    strikes, maturities = np.geomspace(20, 500, 900), np.geomspace(1 / 365, 20, 5)[:, None]
    calls = np.asarray(heston_price(params(0.5, 0.02, 1.2, -0.9), 0.005, 100, strikes, maturities))
    slopes = np.diff(calls) / np.diff(strikes)
    assert calls.shape == (5, 900)
    assert np.all((calls >= np.maximum(100 - strikes, 0)) & (calls <= 100))
    assert np.diff(slopes).min() > -1e-8
    assert np.diff(calls, axis=0).min() > -1e-9


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"variance": -0.01}, ValueError, "variance must be finite and zero or more"),
        ({"strike": [100, np.nan]}, ValueError, "strike must be finite"),
        ({"params": PAPER | {"rho": -1.2}}, ValueError, "rho must be .* between -1 and 1"),
        ({"params": {"kappa": 1, "theta": 0.04, "rho": 0}}, ValueError, "lacks sigma"),
        ({"params": (4, 0.03, 0.4, -0.5)}, TypeError, "must be a dict"),
        ({"call": "put"}, TypeError, "True or False"),
        ({"strike": [90, 100], "maturity": [1, 2, 3]}, ValueError, r"strike \(2,\), maturity \(3,\)"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        heston_price(
            **{"params": PAPER, "variance": 0.04, "spot": 100, "strike": 100, "maturity": 1} | change
        )


def test_a_bad_value_under_a_transform_gives_nan():
    assert np.isnan(price_and_gradient(jnp.array([2.0, 0.04, 0.3, -0.7, -0.001, 100.0, 100.0, 1.0]))[0])


def test_implied_volatility_inverts_black_scholes():
    rng = np.random.default_rng(0)
    volatility, maturity = rng.uniform(0.03, 1.5, 500), np.exp(rng.uniform(np.log(1 / 365), np.log(10), 500))
    strike = 100 * np.exp(0.02 * maturity + rng.uniform(-3, 3, 500) * volatility * np.sqrt(maturity))
    call = rng.random(500) < 0.5
    price = black_scholes(volatility, strike, maturity, 0.03, 0.01, call)
    np.testing.assert_allclose(
        implied_volatility(price, 100, strike, maturity, 0.03, 0.01, call), volatility, 1e-7
    )


volatility_gradient = jax.jit(jax.grad(lambda x: implied_volatility(*x)))


@pytest.mark.parametrize("strike", [90.0, 100.0])
def test_implied_volatility_has_the_right_gradient(strike):
    x = np.array([12.0, 100.0, strike, 0.5])
    numeric = [
        (implied_volatility(*(x + h)) - implied_volatility(*(x - h))) / (2 * h.sum())
        for h in 1e-5 * np.diag(x)
    ]
    np.testing.assert_allclose(volatility_gradient(x), numeric, rtol=1e-6)


def test_prices_with_no_implied_volatility_are_counted():
    with pytest.warns(RuntimeWarning, match="2 of 4 prices"):
        volatility = implied_volatility([5.0, 101.0, np.nan, 10.0], 100, 90, 1)
    np.testing.assert_array_equal(volatility, [np.nan, np.nan, np.nan, 0.0])
