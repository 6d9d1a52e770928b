"""Time fits of the paper's Heston model, beside a NumPy filter with QuantLib prices and SciPy's optimiser.

    python -m benchmarks.speed.heston_speed

The baseline makes the same three update passes and minimises the same kind of whiteness moments.
"""

import functools
import time

import jax
import numpy as np
from scipy import optimize

import jaxmisspec as jm
from benchmarks.paper.heston_paper import LAGS, STEPS, series
from benchmarks.shared.heston import QuantLibCalls, numpy_filter
from benchmarks.shared.values import HESTON_GUESS, HESTON_TRUTH


def moments(e):
    rms = np.sqrt(np.mean(e**2, axis=0))
    z = e / rms
    parts = [z.mean(axis=0), np.sqrt(2) * np.log(rms), (z.T @ z / len(z))[np.triu_indices(z.shape[1], 1)]]
    parts += [(z[1:].T @ z[:-1] / len(z)).ravel()]
    return np.concatenate(parts + [(z[h:] * z[:-h]).sum(axis=0) / len(z) for h in range(2, LAGS + 1)])


def baseline_fit(y, spots, nodes):
    calls, start = QuantLibCalls(nodes), np.array(list(HESTON_GUESS.values()))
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
        start = HESTON_TRUTH | {"theta": HESTON_GUESS["theta"]}
        return [jm.correct(model, start, *run, free=["theta"], lags=LAGS) for run in series(model, 50)]

    fits, seconds = timed(theta_only)
    mse = np.mean([(fit.params["theta"] - HESTON_TRUTH["theta"]) ** 2 for fit in fits])
    print(f"50 simulations and fits of theta alone, with compilation: {seconds:.1f} s (MSE {mse:.1e})")

    data = list(series(model, 3))
    fit = functools.partial(jm.correct, model, HESTON_GUESS, lags=LAGS)
    jax.clear_caches()
    print(f"First fit of all four, with compilation: {timed(fit, *data[0])[1]:.1f} s")
    for run in data:
        ours = np.array([fit(*run).params[name] for name in HESTON_GUESS])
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
