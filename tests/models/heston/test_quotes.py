import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxmisspec.models import heston_from_quotes

RATE, DIVIDEND, VOLATILITY = 0.03, 0.01, 0.2


@pytest.fixture
def quotes():
    """Black-Scholes quotes, so that every forward and volatility is known. Two trading days are missing."""
    dates = pd.bdate_range("2024-01-02", periods=14).delete([5, 6])
    expiries = pd.to_datetime(["2024-02-16", "2024-04-19", "2024-07-19"])
    levels = {"date": dates, "expiry": expiries, "strike": np.arange(80.0, 126, 2), "type": ["C", "P"]}
    table = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    table["spot"] = 100 + 0.3 * (table["date"] - dates[0]).dt.days
    maturity = (table["expiry"] - table["date"]).dt.days / 365
    forward, deviation = table["spot"] * np.exp((RATE - DIVIDEND) * maturity), VOLATILITY * np.sqrt(maturity)
    d1 = np.log(forward / table["strike"]) / deviation + deviation / 2
    sign = np.where(table["type"] == "C", 1, -1)
    legs = forward * stats.norm.cdf(sign * d1) - table["strike"] * stats.norm.cdf(sign * (d1 - deviation))
    price = np.exp(-RATE * maturity) * sign * legs
    return table.assign(bid=0.99 * price, ask=1.01 * price)


@pytest.mark.parametrize("given", [{}, {"rate": RATE}, {"rate": "r", "dividend": DIVIDEND}])
def test_forwards_and_volatilities_are_recovered(quotes, given):
    panel = heston_from_quotes(quotes.assign(r=RATE), **given)
    maturity = panel.quotes["maturity"]
    np.testing.assert_allclose(panel.quotes["discount"], np.exp(-RATE * maturity), rtol=1e-10)
    np.testing.assert_allclose(panel.quotes["forward"], quotes["spot"] * np.exp((RATE - DIVIDEND) * maturity))
    np.testing.assert_allclose(panel.implied_volatility().dropna(), VOLATILITY, rtol=1e-8)


def test_a_stale_quote_does_not_move_the_forward(quotes):
    clean = heston_from_quotes(quotes).quotes["forward"]
    quotes.loc[4, ["bid", "ask"]] += 3
    np.testing.assert_allclose(heston_from_quotes(quotes).quotes["forward"], clean, rtol=1e-10)


def test_channels_follow_the_grid_as_contracts_change(quotes):
    panel = heston_from_quotes(quotes, tenors=(180, 30), deltas=(0.25, 0.5, 0.75))
    assert list(panel.y) == ["30d 25P", "30d ATM", "30d 25C", "180d 25P", "180d ATM", "180d 25C"]
    u = panel.inputs
    deviation = VOLATILITY * np.sqrt(u.maturity)
    deltas = stats.norm.cdf(np.log(u.forward / u.strike) / deviation + deviation / 2)
    # Strikes 2 apart are at most 0.15 apart in delta.
    assert np.abs(deltas - np.tile([0.75, 0.5, 0.25], 2)).max() < 0.075
    assert np.all(u.strike[-1] > u.strike[0])
    assert np.all(u.call == (u.strike >= u.forward))


def test_missing_days_are_empty_rows(quotes):
    panel = heston_from_quotes(quotes)
    assert list(panel.y.index) == list(pd.bdate_range("2024-01-02", periods=14))
    assert np.flatnonzero(panel.y.isna().all(axis=1)).tolist() == [5, 6]
    np.testing.assert_allclose(panel.inputs.elapsed, 1 / 252)


def test_a_weekly_table_keeps_its_rows(quotes):
    panel = heston_from_quotes(quotes[quotes["date"].dt.day_of_week == 4])
    np.testing.assert_allclose(252 * panel.inputs.elapsed, [1, 5, 5])


def test_a_market_open_at_weekends_runs_on_calendar_time(quotes):
    panel = heston_from_quotes(quotes.assign(date=quotes["date"] + pd.Timedelta(days=1)))
    np.testing.assert_allclose(panel.inputs.elapsed, np.full(18, 1 / 365))


def test_every_bad_quote_is_counted_with_its_reason(quotes):
    quotes.loc[0, "bid"] = quotes.loc[0, "ask"] + 1
    quotes.loc[1, "bid"] = 0
    quotes.loc[2, "expiry"] = quotes.loc[2, "date"]
    quotes.loc[3, "ask"] = np.nan
    quotes.loc[4, "strike"] = -1
    quotes.loc[6, ["bid", "ask"]] = 0.5
    quotes.loc[7, "expiry"] = pd.Timestamp("2025-01-17")
    quotes.loc[8, "type"] = None
    panel = heston_from_quotes(pd.concat([quotes, quotes.loc[[5]]]))
    reasons = ["crossed", "zero bid", "expired", "missing value", "impossible value", "duplicate"]
    reasons += ["outside arbitrage bounds", "no forward", "missing value"]
    assert panel.quotes["status"].iloc[:9].tolist() == reasons
    assert sum(panel.counts.values()) == len(quotes) + 1
    assert panel.counts["used"] == panel.y.count().sum()
    assert all(f"{reasons.count(reason)}  {reason}" in str(panel) for reason in reasons)


def test_an_empty_cell_is_missing_but_its_contract_is_finite(quotes):
    panel = heston_from_quotes(quotes[(quotes["date"] > "2024-01-02") | (quotes["expiry"] > "2024-03-01")])
    assert panel.y[:3].isna().sum(axis=1).tolist() == [5, 0, 0]
    assert all(np.isfinite(leaf).all() for leaf in panel.inputs)
    assert panel.implied_volatility(np.ones(panel.y.shape) / 2).isna().equals(panel.y.isna())


def test_noise_follows_the_spread_or_the_vega(quotes):
    by_spread, by_vega = (heston_from_quotes(quotes, noise=noise) for noise in ("spread", "vega"))
    np.testing.assert_allclose(by_spread.inputs.noise_unit, 0.01 * by_spread.y.ffill())
    moved = by_vega.implied_volatility(by_vega.y + 1e-6 * np.asarray(by_vega.inputs.noise_unit))
    np.testing.assert_allclose(moved.dropna() - VOLATILITY, 1e-6, rtol=1e-4)


def test_prices_are_matched_to_the_panel_by_their_labels(quotes):
    panel = heston_from_quotes(quotes)
    assert panel.implied_volatility(panel.y.iloc[::-1, ::-1]).equals(panel.implied_volatility())
    with pytest.raises(ValueError, match="other dates"):
        panel.implied_volatility(panel.y.shift(1, freq="D"))


def test_a_locked_quote_keeps_some_noise(quotes):
    quotes.loc[quotes["strike"] == 100, "ask"] = quotes["bid"]
    assert heston_from_quotes(quotes, noise="spread").inputs.noise_unit.min() > 0


def test_order_names_and_types_of_columns_do_not_matter(quotes):
    other = quotes.sample(frac=1, random_state=0).rename(columns={"spot": "last"}).convert_dtypes()
    other["type"] = other["type"].map({"C": "Call", "P": " put"}).astype("category")
    other["date"] = (other["date"] + pd.Timedelta(hours=20)).dt.tz_localize("America/New_York")
    other["expiry"] = other["expiry"].astype(str)
    panel, plain = heston_from_quotes(other, columns={"spot": "last"}), heston_from_quotes(quotes)
    np.testing.assert_array_equal(panel.y, plain.y)
    assert panel.quotes["status"].sort_index().equals(plain.quotes["status"])


def test_slices_split_the_days_and_the_counts(quotes):
    panel = heston_from_quotes(quotes)
    early, late = panel[:"2024-01-08"], panel[5:]
    assert (len(early), len(late)) == (5, 9)
    np.testing.assert_array_equal(late.inputs.strike, panel.inputs.strike[5:])
    assert late.counts["used"] == late.y.count().sum()
    with pytest.raises(TypeError, match="consecutive rows"):
        panel[::2]


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda q: q.drop(columns="ask"), {}, "no column 'ask'"),
        (lambda q: q.assign(date=7), {}, "'date' must hold dates"),
        (lambda q: q.assign(bid="n/a"), {}, "'bid' must hold numbers, but holds 'n/a'"),
        (lambda q: q.assign(ask=np.nan), {}, "column 'ask' is empty"),
        (lambda q: q.assign(expiry=""), {}, "column 'expiry' is empty"),
        (lambda q: q.assign(type="future"), {}, "holds 'future'"),
        (lambda q: q[q["type"] == "C"], {}, "no forward.*give rate= and dividend="),
        (lambda q: q.rename(columns={"bid": "ask", "ask": "bid"}), {}, "no usable row: 1656 crossed"),
        (lambda q: q[:0], {}, "the table is empty"),
        (lambda q: q.assign(ask=q["bid"]), {"noise": "spread"}, "no spread"),
        (lambda q: q, {"rate": 3.0}, "as a fraction"),
        (lambda q: q, {"dividend": 0.01}, "needs rate"),
        (lambda q: q, {"tenors": (0.25, 0.5)}, "calendar days"),
        (lambda q: q, {"deltas": (-0.25,)}, "call deltas"),
        (lambda q: q, {"columns": {"underlying": "spot"}}, "unknown key 'underlying'"),
    ],
)
def test_unusable_tables_are_explained(quotes, spoil, options, message):
    with pytest.raises(ValueError, match=message):
        heston_from_quotes(spoil(quotes), **options)
