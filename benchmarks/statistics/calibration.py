"""Error, coverage, false alarms and power on simulated data, through plain calls with default options.

python -m benchmarks.statistics.calibration [--replications 4000]
"""

import argparse

import jax
import numpy as np

import jaxmisspec as jm
from benchmarks.shared.ar1 import NINE_CHANNELS
from benchmarks.shared.rates import (
    accuracy,
    blame_rate,
    false_alarms,
    far_starts,
    fit_each,
    rejection_rate,
    series,
    square_root,
)
from benchmarks.shared.values import GUESS, TRUTH


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=4000)
    count = parser.parse_args().replications
    jax.config.update("jax_enable_x64", True)
    ar1 = jm.models.ar1()
    batch = series(ar1, TRUTH, count)
    print(f"{count} replications; a rate near 5% has standard error {(0.05 * 0.95 / count) ** 0.5:.2%}")
    for objective in ("whiteness", "likelihood"):
        print(f"AR(1) by {objective}:", accuracy(fit_each(ar1, GUESS, batch, objective=objective), TRUTH))
    short = series(NINE_CHANNELS, TRUTH, count, rows=100)
    for objective in ("whiteness", "likelihood"):
        fits = fit_each(NINE_CHANNELS, GUESS, short, objective=objective)
        bounded = np.mean([bool(fit.at_bound) for fit in fits])
        print(f"9 channels, N = 100, by {objective}: {accuracy(fits, TRUTH)}, {bounded:.0%} at a bound")
    for name, model, rows in (("AR(1)", ar1, 500), ("9 channels", NINE_CHANNELS, 100)):
        for missing in (0.0, 0.3):
            rates = false_alarms(model, count, rows, missing)
            print(
                f"{name}, N = {rows}, {missing:.0%} missing: detect {rates[0]:.1%}, structure {rates[1]:.1%}"
            )
    print(f"detect rejects (0.8, 2.8): {rejection_rate(jm.detect(ar1, GUESS, y) for y in batch):.1%}")
    rows = np.arange(400)[:, None]
    faults = {
        "a variance that triples halfway": lambda y: y * np.where(rows < 200, 1, 3**0.5),
        "the same about the given variance": lambda y: y * np.where(rows < 200, 0.5**0.5, 1.5**0.5),
        "a hum of period 17 and amplitude 1.5": lambda y: y + 1.5 * np.sin(2 * np.pi * rows / 17),
    }
    for name, spoil in faults.items():
        spoilt = [spoil(np.asarray(y)[:400]) for y in batch[:2000]]
        rate = rejection_rate(jm.detect(ar1, TRUTH, y) for y in spoilt)
        structure = np.mean([fit.p_value < 0.05 for fit in fit_each(ar1, GUESS, spoilt)])
        print(f"400 rows with {name}: detect {rate:.1%}, structure {structure:.1%}")
    for factor in (0.9, 1.1):
        print(f"alpha comes first at {factor} times its value: {blame_rate(batch, 'alpha', factor):.1%}")
    print("Far starts: {:.2%} reach the same fit, and {} others pass for sound".format(*far_starts(batch)))
    print("Square root: alpha alone {}; gamma named as unidentified {:.1%}".format(*square_root(count)))


if __name__ == "__main__":
    main()
