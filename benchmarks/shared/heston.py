"""Heston prices by QuantLib, and a NumPy filter on them."""

import numpy as np
import pandas as pd
import QuantLib as ql

from benchmarks.shared.values import HESTON_TRUTH


def random_cases(count, seed):
    rng = np.random.default_rng(seed)

    def log_uniform(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    # Log scales give the hard corners, short maturities and small variances, their share.
    return pd.DataFrame(
        {
            "kappa": log_uniform(0.3, 8),
            "theta": log_uniform(0.01, 0.2),
            "sigma": rng.uniform(0.1, 1.2, count),
            "rho": rng.uniform(-0.9, 0.5, count),
            "variance": log_uniform(0.005, 0.3),
            "spot": 100.0,
            "strike": rng.uniform(70, 140, count),
            "maturity": np.round(log_uniform(2, 3650)) / 365,
            "rate": rng.uniform(-0.01, 0.08, count),
            "dividend": rng.uniform(0, 0.04, count),
            "call": rng.random(count) < 0.5,
        }
    )


def quantlib_price(case):
    today = ql.Settings.instance().evaluationDate
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, level, ql.Actual365Fixed()))
        for level in (case.rate, case.dividend)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(case.spot))
    process = ql.HestonProcess(*curves, spot, case.variance, case.kappa, case.theta, case.sigma, case.rho)
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call if case.call else ql.Option.Put, case.strike),
        ql.EuropeanExercise(today + round(365 * case.maturity)),
    )
    # Adaptive quadrature, since QuantLib's default fixed rule is not a reference at short maturities.
    option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-12, 1_000_000))
    return option.NPV()


class QuantLibCalls:
    """The nine calls at a spot of one. Instruments are built once, and only the parameters change."""

    def __init__(self, nodes):
        today = ql.Settings.instance().evaluationDate
        curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual360())) for r in (0.05, 0.0)]
        process = ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(1.0)), 0.03, *HESTON_TRUTH.values())
        self.model = ql.HestonModel(process)
        engine = ql.AnalyticHestonEngine(self.model, nodes)
        self.options = [
            ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(today + days))
            for days in (36, 180, 360)
            for strike in (0.9, 1.0, 1.1)
        ]
        for option in self.options:
            option.setPricingEngine(engine)

    def __call__(self, values, variance):
        kappa, theta, sigma, rho = values
        self.model.setParams(ql.Array([theta, kappa, sigma, rho, variance]))
        return np.array([option.NPV() for option in self.options])


def numpy_filter(values, y, spots, calls, noise_sd=0.01):
    """The filtered variances and the standardised innovations."""
    kappa, theta, sigma, _ = values
    decay = np.exp(-kappa / 252)
    mean, cov, means, standardized = theta, theta * sigma**2 / (2 * kappa), [], []
    for prices, spot in zip(y, spots, strict=True):
        noise = (
            theta * sigma**2 / (2 * kappa) * (1 - decay) ** 2 + sigma**2 / kappa * decay * (1 - decay) * mean
        )
        prior, cov = theta * (1 - decay) + decay * mean, decay**2 * cov + noise
        mean = prior
        for _ in range(3):
            value = spot * calls(values, mean)
            slope = (spot * calls(values, mean + 1e-8) - value) / 1e-8
            innovation = prices - value - slope * (prior - mean)
            innovation_cov = cov * np.outer(slope, slope) + noise_sd**2 * np.eye(len(prices))
            gain = cov * np.linalg.solve(innovation_cov, slope)
            mean = max(prior + gain @ innovation, 1e-8 * theta)
        cov *= 1 - gain @ slope
        means.append(mean)
        standardized.append(np.linalg.solve(np.linalg.cholesky(innovation_cov), innovation))
    return np.array(means), np.array(standardized)
