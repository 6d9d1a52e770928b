"""Time fits of the paper's Heston model, beside a NumPy filter with QuantLib prices and SciPy's optimiser.

    python -m benchmarks.heston_speed

The baseline makes the same three update passes and minimises the same kind of whiteness moments.
"""

import functools
import time

import jax
import numpy as np
import QuantLib as ql
from scipy import optimize

import jaxmisspec as jm

from .heston_paper import LAGS, START, STEPS, TRUTH, series


class QuantLibCalls:
    """The nine calls at a spot of one. Instruments are built once, and only the parameters change."""

    def __init__(self, nodes):
        today = ql.Settings.instance().evaluationDate
        curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual360())) for r in (0.05, 0.0)]
        process = ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(1.0)), 0.03, *TRUTH.values())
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


def moments(e):
    rms = np.sqrt(np.mean(e**2, axis=0))
    z = e / rms
    parts = [z.mean(axis=0), np.sqrt(2) * np.log(rms), (z.T @ z / len(z))[np.triu_indices(z.shape[1], 1)]]
    parts += [(z[1:].T @ z[:-1] / len(z)).ravel()]
    return np.concatenate(parts + [(z[h:] * z[:-h]).sum(axis=0) / len(z) for h in range(2, LAGS + 1)])


def baseline_fit(y, spots, nodes):
    calls, start = QuantLibCalls(nodes), np.array(list(START.values()))
    fit = optimize.least_squares(
        lambda values: moments(numpy_filter(values, np.asarray(y), np.asarray(spots), calls)[1]),
        start,
        bounds=([0, 0, 0, -1], [np.inf, np.inf, np.inf, 1]),
        x_scale=np.abs(start),
        diff_step=1e-5,
        ftol=1e-6,
    )
    return fit.x


def timed(function, *arguments):
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - began


def main():
    jax.config.update("jax_enable_x64", True)
    model = jm.models.heston()
    print(f"JAX {jax.__version__}, N = {STEPS}")

    def theta_only():
        start = TRUTH | {"theta": START["theta"]}
        return [jm.correct(model, start, *run, free=["theta"], lags=LAGS) for run in series(model, 50)]

    fits, seconds = timed(theta_only)
    mse = np.mean([(fit.params["theta"] - TRUTH["theta"]) ** 2 for fit in fits])
    print(f"50 simulations and fits of theta alone, with compilation: {seconds:.1f} s (MSE {mse:.1e})")

    data = list(series(model, 3))
    fit = functools.partial(jm.correct, model, START, lags=LAGS)
    jax.clear_caches()
    print(f"First fit of all four, with compilation: {timed(fit, *data[0])[1]:.1f} s")
    for run in data:
        ours = np.array([fit(*run).params[name] for name in START])
        seconds = np.median([timed(fit, *run)[1] for _ in range(9)])
        print(f"Warm fit: {1e3 * seconds:.0f} ms")
        # QuantLib's default quadrature, and a coarse one whose error is still a tenth of the quote noise.
        for nodes in (144, 32):
            theirs, slow = timed(baseline_fit, *run, nodes)
            print(
                f"  baseline with {nodes} nodes: {slow:.1f} s, {slow / seconds:.0f} times as long; "
                f"estimates within {np.abs(theirs / ours - 1).max():.2%}"
            )


if __name__ == "__main__":
    main()
