"""Fit Heston to the first 40 days of SPX quotes, and forecast each later day's implied volatilities.

    python -m benchmarks.real.heston_spx spx_quotes_2019.csv

The table has columns date, expiry, strike, type, bid, ask and spot. The one behind the docs holds 56 days of
CBOE quotes, from backtester/SPX_daily in GitHub lambdaclass/options_backtester at e8c6d118.

A forecast uses the quotes up to the day before, and that day's own forwards and discounts.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize

import jaxmisspec as jm
from jaxmisspec.models import heston_from_quotes, heston_price, implied_volatility

TEXTBOOK = {"kappa": 2.0, "theta": 0.04, "sigma": 0.3, "rho": -0.7}
START_NOISE = {"vega": 0.01, "spread": 1.0}
TRAINING_DAYS = 40


def quoted_rows(panel):
    return np.flatnonzero(panel.y.notna().any(axis=1))


def least_squares(panel):
    """The usual calibration: one parameter set and a free variance for each day, with no dynamics."""
    rows = quoted_rows(panel)
    u, y = jax.tree.map(lambda leaf: leaf[rows], panel.inputs), panel.y.to_numpy()[rows]

    @jax.jit
    def errors(values, variances):
        params = dict(zip(TEXTBOOK, values, strict=True))
        prices = u.discount * heston_price(
            params, variances[:, None], u.forward, u.strike, u.maturity, call=u.call
        )
        return jnp.where(np.isnan(y), 0, (prices - np.nan_to_num(y)) / u.noise_unit)

    @jax.jit
    def jacobian(values, variances):
        # Each day's variance moves only that day's errors, so one derivative gives all of them.
        shared, own = jax.jacfwd(lambda p, shift: errors(p, variances + shift), (0, 1))(values, 0.0)
        return jnp.concatenate([shared, own[..., None] * jnp.eye(len(y))[:, None]], axis=-1)

    def solve(x, free, days):
        lower = np.r_[1e-3, 1e-4, 1e-3, -0.999, np.zeros(len(y))]
        upper = np.r_[np.inf, np.inf, np.inf, 0.999, np.full(len(y), np.inf)]

        def split(z):
            x[free] = z
            return x[:4], x[4:]

        fit = optimize.least_squares(
            lambda z: np.ravel(errors(*split(z))[days]),
            x[free].copy(),
            lambda z: np.reshape(jacobian(*split(z))[days], (-1, len(x)))[:, free],
            bounds=(lower[free], upper[free]),
            x_scale="jac",
        )
        if not fit.success:
            raise RuntimeError(fit.message)
        split(fit.x)

    x = np.r_[list(TEXTBOOK.values()), np.full(len(y), TEXTBOOK["theta"])]
    solve(x, slice(4 + TRAINING_DAYS), slice(TRAINING_DAYS))
    solve(x, slice(4 + TRAINING_DAYS, None), slice(TRAINING_DAYS, None))
    kappa, theta = x[:2]
    elapsed, predicted = np.diff(np.cumsum(panel.inputs.elapsed)[rows]), np.full(len(panel), np.nan)
    predicted[rows[1:]] = theta + (x[4:-1] - theta) * np.exp(-kappa * elapsed)
    return dict(zip(TEXTBOOK, x[:4], strict=True)), predicted


def scored_quotes(panel):
    """The later days' out-of-the-money quotes from 5 to 95 delta, and their volatility the day before."""
    quotes = panel.quotes.dropna(subset="implied_volatility")
    quotes = quotes.assign(row=panel.y.index.get_indexer(quotes["date"]))
    quotes = quotes.assign(day=np.searchsorted(quoted_rows(panel), quotes["row"]))
    contract = ["day", "expiry", "strike", "call"]
    before = quotes.assign(day=quotes["day"] + 1, previous=quotes["implied_volatility"])
    quotes = quotes.merge(before[[*contract, "previous"]], on=contract, how="left")
    out_of_the_money = quotes["call"] == (quotes["strike"] >= quotes["forward"])
    return quotes[(quotes["day"] >= TRAINING_DAYS) & out_of_the_money & quotes["delta"].between(0.05, 0.95)]


def rmse(quotes, volatility):
    squares = (100 * (volatility - quotes["implied_volatility"])) ** 2
    return {"RMSE grid": squares[quotes["status"] == "used"].mean() ** 0.5, "RMSE all": squares.mean() ** 0.5}


def score(quotes, params, predicted):
    market = [quotes[name].to_numpy() for name in ("forward", "strike", "maturity")]
    call = quotes["call"].to_numpy()
    prices = heston_price(params, np.asarray(predicted)[quotes["row"]], *market, call=call)
    volatility = np.asarray(implied_volatility(prices, *market, call=call))
    return {name: float(value) for name, value in params.items()} | rmse(quotes, volatility)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("path", help="path of the quote table")
    parser.add_argument("--noise", choices=START_NOISE, default="vega")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    panel = heston_from_quotes(pd.read_csv(arguments.path), noise=arguments.noise)
    training, quotes = panel[: quoted_rows(panel)[TRAINING_DAYS - 1] + 1], scored_quotes(panel)
    start = TEXTBOOK | {"noise": START_NOISE[arguments.noise]}
    print(panel)

    def filtered(params):
        return score(
            quotes, params, jm.filter(panel.model, params, panel.y, panel.inputs).predicted_means[:, 0]
        )

    rows = {"textbook": filtered(start)}

    def fit(name, given, objective):
        began = time.perf_counter()
        result = jm.correct(panel.model, given, training.y, training.inputs, objective=objective)
        jax.block_until_ready(result)
        seconds = time.perf_counter() - began
        rows[name] = filtered(result.params) | {"seconds": seconds}
        print(
            f"\n{name}: structure statistic {result.statistic:.0f} on {result.degrees_of_freedom}\n{result}"
        )
        return result.params

    fit("whiteness", start, "whiteness")
    fit("likelihood", start, "likelihood")
    began = time.perf_counter()
    calibration = least_squares(panel)
    seconds = time.perf_counter() - began
    rows["least squares"] = score(quotes, *calibration) | {"seconds": seconds}
    rows["unchanged from the day before"] = rmse(quotes, quotes["previous"])

    print(f"\nOne-day-ahead errors in volatility points over the last {quotes['day'].nunique()} days:")
    print(f"{(quotes['status'] == 'used').sum()} quotes on the grid, {len(quotes)} in all.")
    print(f"The last row leaves out {quotes['previous'].isna().sum()} with no quote the day before.")
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3g}".format, na_rep=""))


if __name__ == "__main__":
    main()
