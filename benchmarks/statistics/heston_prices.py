"""Heston prices against QuantLib, and against a table of published prices.

    python -m benchmarks.statistics.heston_prices [--published heston_prices.csv]

The table has columns case, S0, K, T, r, q, v0, kappa, theta, sigma, rho, type and price. The one behind the
docs holds the prices of Lewis, of Fang and Oosterlee, and of Kahl and Jäckel, as quoted in QuantLib's test
suite and PyFENG's benchmark sheet.
"""

import argparse

import jax
import numpy as np
import pandas as pd
import QuantLib as ql

from benchmarks.shared.heston import quantlib_price, random_cases
from benchmarks.shared.values import HESTON_TRUTH
from jaxmisspec import models

NAMES = ("kappa", "theta", "sigma", "rho")


def against_quantlib(count):
    cases = random_cases(count, seed=0)
    market = {name: cases[name].to_numpy() for name in cases if name not in NAMES}
    ours = models.heston_price({name: cases[name].to_numpy() for name in NAMES}, **market)
    errors = np.abs(ours - np.array([quantlib_price(case) for case in cases.itertuples()]))
    print(f"QuantLib {ql.__version__}, {count} cases: largest error {errors.max():.1e}")


def against_published(path):
    table = pd.read_csv(path)
    market = (table[name].to_numpy() for name in ("v0", "S0", "K", "T", "r", "q"))
    ours = models.heston_price({name: table[name] for name in NAMES}, *market, call=table["type"] == "C")
    errors = (table["price"] - np.asarray(ours)).abs().groupby(table["case"]).agg(["size", "max"])
    print(errors.rename(columns={"size": "prices", "max": "largest error"}))


def paper_model(count):
    """`models.heston()` interpolates in the variance: compare it with the pricer."""
    model = models.heston()
    variances = np.r_[0, np.geomspace(1e-5, 1e4, 200)][:, None]
    strikes, maturities = np.tile([90.0, 100.0, 110.0], 3), np.repeat([0.1, 0.5, 1.0], 3)

    @jax.jit
    def error(params):
        ours = jax.vmap(model.observation, (None, 0, None))(model.prepare(params), variances, 100.0)
        return abs(ours - models.heston_price(params, variances, 100.0, strikes, maturities, 0.05)).max()

    for values in (tuple(HESTON_TRUTH.values()), (0.5, 0.02, 1.5, -0.995)):
        print(
            f"models.heston() at {values}: largest error {error(dict(zip(NAMES, values, strict=True))):.1e}"
        )
    errors = [error(row) for row in random_cases(count, seed=0)[list(NAMES)].to_dict("records")]
    print(f"  at {count} random parameters: median {np.median(errors):.1e}, largest {np.max(errors):.1e}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--published", help="path of the table of published prices")
    parser.add_argument("--cases", type=int, default=5000)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    against_quantlib(arguments.cases)
    if arguments.published:
        against_published(arguments.published)
    paper_model(200)


if __name__ == "__main__":
    main()
