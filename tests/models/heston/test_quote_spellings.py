"""A quote table as it was saved or typed gives the clean table's result, or a message that settles it."""

import datetime
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

from jaxmisspec._quotes.headers import as_pandas, below_titles
from jaxmisspec._quotes.quote_table import read_quotes
from jaxmisspec.models import heston_from_quotes

DATES, NUMBERS = ["date", "expiry"], ["strike", "bid", "ask", "spot"]
JUNE = pd.bdate_range("2019-06-03", "2019-06-12")
EXPIRIES = ["2019-06-21", "2019-09-20", "2019-12-20"]


def make_quotes(dates=JUNE, expiries=EXPIRIES, spot=2750.25, strikes=(2600, 2700, 2800, 2900)):
    """Black's prices at a volatility of 20%, in cents."""
    levels = {"date": pd.to_datetime(dates), "expiry": pd.to_datetime(expiries), "strike": strikes}
    levels["type"] = ["C", "P"]
    table = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    deviation = 0.2 * np.sqrt((table["expiry"] - table["date"]).dt.days.clip(lower=1) / 365)
    d1, sign = (
        np.log(spot / table["strike"]) / deviation + deviation / 2,
        np.where(table["type"] == "C", 1, -1),
    )
    price = sign * (
        spot * stats.norm.cdf(sign * d1) - table["strike"] * stats.norm.cdf(sign * (d1 - deviation))
    )
    return table.assign(bid=(0.99 * price).round(2), ask=(1.01 * price + 0.01).round(2), spot=spot)


CLEAN = make_quotes()


def read(quotes, rate=0.02, dividend=0.02, **options):
    return read_quotes(below_titles(as_pandas(quotes), {}), {}, rate, dividend, **options)


def assert_reads_as(quotes, clean, **options):
    table = read(quotes, **options)
    for name in DATES + NUMBERS:
        np.testing.assert_array_equal(table[name], clean[name], err_msg=name)
    np.testing.assert_array_equal(table["call"], clean["type"] == "C")


def dated(table, spelling, names=DATES):
    spell = spelling if callable(spelling) else lambda day: day.strftime(spelling)
    return table.assign(**{name: table[name].map({d: spell(d) for d in set(table[name])}) for name in names})


def numbered(table, spell, names=NUMBERS):
    return table.assign(**{name: table[name].map(spell) for name in names})


def saved(table, above="", below="", **options):
    text = above + table.to_csv(index=False, sep=options.get("sep", ",")) + below
    return pd.read_csv(io.StringIO(text), **options)


def serial(day):
    return day.toordinal() - datetime.date(1899, 12, 30).toordinal()


def continental(text):
    return text.translate(str.maketrans(".,", ",."))


DATE_SPELLINGS = [
    *(
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y.%m.%d",
        "%Y%m%d",
        "%Y年%m月%d日",
        "%Y-%m-%dT16:00:00.000Z",
        "%Y%m%dT160000",
    ),
    *("%d/%m/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m/%d/%Y", "%m-%d-%Y", " %d. %m. %Y ", "%d%m%Y", "%m%d%Y"),
    *("%d/%m/%y", "%d.%m.%y", "%m/%d/%y", "%y/%m/%d", "%y%m%d", "%d%m%y", "%m%d%y"),
    *("%d %b %Y", "%d-%b-%y", "%d%b%Y", "%b %d, %Y", "%A, %B %dth, %Y", "%Y-%b-%d", "%a %b %d 16:00:00 %Y"),
    *(
        "%m/%d/%Y 4:00 PM",
        "%d/%m/%Y 16:15",
        "%Y-%m-%d 16:00:00 EST",
        "%Y%m%d 16:00:00",
        "%Y%m%d160000",
        "%Y-%m-%d 1600",
        "%d/%m/%Y 16h00",
    ),
    serial,
    lambda day: serial(day) + 0.67,
    lambda day: float(f"{day:%Y%m%d}"),
    lambda day: f"{day.month}/{day.day}/{day.year}",
    lambda day: day.date(),
    lambda day: int(day.timestamp()),
    lambda day: int(day.timestamp()) * 1000,
    lambda day: day.tz_localize("Europe/Berlin").isoformat(),
    lambda day: str((day + pd.Timedelta(hours=23)).tz_localize("America/New_York")),
]
NUMBER_SPELLINGS = [
    *(form.format for form in ("{}", "{:.3f}", "{:,.3f}", "${:,.3f}", "{:,.10g}", "{:.9E}", " +{} USD")),
    lambda x: continental(f"{x:.3f}"),
    lambda x: continental(f"{x:,.3f} €"),
    lambda x: continental(f"{x:,.10g}"),
    lambda x: continental(f"{x:_.3f}").replace("_", "\u202f"),
    lambda x: f"CHF {x:_.3f}".replace("_", "'"),
    lambda x: Decimal(str(x)),
]


@pytest.mark.parametrize("spelling", DATE_SPELLINGS)
def test_dates_are_read_without_help(spelling):
    assert_reads_as(dated(CLEAN, spelling), CLEAN)
    assert_reads_as(saved(dated(CLEAN, spelling)), CLEAN)
    assert_reads_as(dated(CLEAN, spelling, ["date"]), CLEAN)


@pytest.mark.parametrize("spell", NUMBER_SPELLINGS)
def test_numbers_are_read_without_help(spell):
    assert_reads_as(numbered(CLEAN, spell), CLEAN)


@pytest.mark.parametrize("seed", range(4))
def test_no_calendar_is_misread(seed):
    rng, refused = np.random.default_rng(seed), 0
    for _ in range(60):
        # Most tables start early in a month, where the order is in doubt.
        start = pd.Timestamp(rng.integers(1996, 2035), rng.integers(1, 13), rng.choice([1, 2, 3, 5, 9, 20]))
        dates = pd.date_range(
            start, periods=rng.choice([1, 2, 3, 6, 25]), freq=rng.choice(["B", "D", "7D", "BMS"])
        )
        expiries = dates[-1] + pd.to_timedelta(rng.choice(np.arange(1, 500), rng.integers(1, 5), False), "D")
        clean, spelling = make_quotes(dates, expiries, strikes=[2700]), rng.choice(DATE_SPELLINGS)
        try:
            assert_reads_as(saved(dated(clean, spelling, DATES[: rng.integers(1, 3)])), clean)
        except ValueError as error:
            assert "is ambiguous" in str(error) and "date_order=" in str(error)
            refused += 1
    assert refused < 20


@pytest.mark.parametrize("seed", range(4))
def test_no_number_is_misread(seed):
    rng, refused = np.random.default_rng(seed), 0
    for _ in range(40):
        spot, places = 10 ** rng.uniform(0.5, 6), rng.choice([0, 2, 3])
        strikes = np.unique((spot * rng.uniform(0.8, 1.2, rng.integers(1, 4))).round(rng.choice([0, 3])))
        clean = make_quotes(JUNE[:1], EXPIRIES[1:], spot, strikes).round(dict.fromkeys(NUMBERS[1:], places))
        names = [name for name in NUMBERS if rng.random() < 0.7]
        try:
            assert_reads_as(numbered(clean, rng.choice(NUMBER_SPELLINGS), names), clean)
        except ValueError as error:
            assert "is ambiguous" in str(error) and "decimal=" in str(error)
            refused += 1
    assert refused < 8


def test_an_ambiguous_date_names_its_readings_and_the_argument():
    clean = make_quotes(JUNE[:1])
    quotes = dated(clean, "%d/%m/%Y", ["date"]).rename(columns={"date": "Date"})
    with pytest.raises(
        ValueError, match=r"'Date' is ambiguous: '03/06/2019' is 2019-06-03 .* 2019-03-06 .*_order="
    ):
        read(quotes)
    assert_reads_as(quotes, clean, date_order="dmy")
    assert_reads_as(quotes, make_quotes(JUNE[:1]).assign(date=pd.Timestamp("2019-03-06")), date_order="mdy")


def test_a_stale_contract_or_a_weekend_does_not_swap_day_and_month():
    for clean in (make_quotes(JUNE[:1], ["2019-05-31", *EXPIRIES]), make_quotes(["2019-06-01"])):
        with pytest.raises(ValueError, match="ambiguous"):
            read(dated(clean, "%d/%m/%Y", ["date"]))
        assert_reads_as(dated(clean, "%d/%m/%Y"), clean)


def test_friday_expiries_tell_a_short_year_from_a_day():
    # The other reading, 19 May 2013, is a Sunday, and that sign alone would not settle it.
    clean = make_quotes(["2019-05-13"], ["2019-05-17", "2019-06-21", "2019-07-19", "2019-09-20"])
    for spelling in ("%d/%m/%y", "%y/%m/%d"):
        assert_reads_as(dated(clean, spelling), clean)


def test_columns_in_different_orders_are_not_forced_into_one():
    quotes = dated(dated(CLEAN, "%d/%m/%Y", ["date"]), "%m/%d/%Y", ["expiry"])
    with pytest.raises(ValueError, match="ambiguous"):
        read(quotes)
    assert_reads_as(quotes, CLEAN, date_order={"date": "dmy"})


def test_an_ambiguous_number_names_its_readings_and_the_argument():
    quotes = CLEAN.assign(bid="1,250", ask="1,300")
    with pytest.raises(ValueError, match=r"'bid' is ambiguous: '1,250' is 1250 .* 1.25 .*decimal="):
        read(quotes)
    assert_reads_as(quotes, CLEAN.assign(bid=1250, ask=1300), decimal=".")
    assert_reads_as(quotes, CLEAN.assign(bid=1.25, ask=1.3), decimal=",")


LAYOUTS = {
    "serials among dates": lambda q: dated(q, lambda day: serial(day) if day.day % 2 else day.date()),
    "serials among text": lambda q: saved(dated(q, lambda d: serial(d) if d.day % 2 else f"{d:%d/%m/%Y}")),
    "index": lambda q: q.set_index("date"),
    "unnamed index": lambda q: q.set_index("date").rename_axis(None),
    "levels": lambda q: q.set_index(["date", "expiry", "strike", "type"]),
    "periods": lambda q: q.assign(date=q["date"].dt.to_period("D")),
    "padded headers": lambda q: q.rename(columns=lambda name: f" {name.title()} "),
    "other headers": lambda q: q.rename(columns={"expiry": "Expiration Date", "strike": "Strike ($)"}),
    "exact header first": lambda q: q.assign(Strike=1.0, offer=2.0),
    "plural types": lambda q: q.assign(type=q["type"].map({"C": "Calls", "P": "Puts"})),
    "title": lambda q: saved(q, above="SPX options,,,,,,\n,,,,,,\n"),
    "short title": lambda q: saved(q, above="SPX options\n\n"),
    "no header": lambda q: saved(q, header=None),
    "categories": lambda q: q.astype(str).astype("category"),
    "arrow": lambda q: q.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "polars text": lambda q: pl.from_pandas(q.astype(str)).lazy(),
    "polars types": lambda q: pl.from_pandas(q).with_columns(
        pl.col("date").dt.replace_time_zone("Asia/Tokyo"),
        pl.col("expiry").cast(pl.Date),
        pl.col("type").cast(pl.Categorical),
        pl.col("strike").cast(pl.Decimal(10, 2)),
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_and_frames(layout):
    assert_reads_as(LAYOUTS[layout](CLEAN), CLEAN)


def test_remarks_and_empty_cells_are_counted_as_missing():
    below = "Total,,99,,5,6,\ndate,expiry,strike,type,bid,ask,spot\nSaved 13 June 2019\n"
    table = read(saved(CLEAN, below=below + "2019-06-03,2019-06-21,2500,C,-,#DIV/0!,2750\n"))
    assert table["status"].tolist() == read(CLEAN)["status"].tolist() + ["missing value"] * 4


def test_rates_may_be_percentages():
    table = read(CLEAN.assign(Rate="2,125 %", q="(0.5%)"), rate="rate", dividend="q")
    assert (set(table["rate"]), set(table["dividend"])) == ({0.02125}, {-0.005})


def test_wide_strikes_and_expired_rows_are_no_reason_to_refuse():
    wide = make_quotes(strikes=[5, 50, 100, 200, 2700, 30000])
    assert_reads_as(wide, wide)
    stale = make_quotes(expiries=["2019-03-15", "2019-04-18", "2019-09-20"])
    assert_reads_as(dated(stale, "%m/%d/%Y"), stale)
    assert read(CLEAN.assign(spot=350), dividend=None)["status"].equals(read(CLEAN)["status"])


def test_a_few_strikes_in_another_unit_are_left_out():
    table = read(CLEAN.assign(strike=CLEAN["strike"] * np.where(CLEAN.index < 2, 1000, 1)))
    assert table["status"][:3].tolist() == ["far from the spot", "far from the spot", "used"]


def half_converted(day):
    return datetime.datetime(day.year, day.day, day.month) if day.day <= 12 else f"{day:%d/%m/%Y}"


@pytest.mark.parametrize(
    ("quotes", "options", "message"),
    [
        (
            CLEAN.assign(strike=1000 * CLEAN["strike"]),
            {},
            "2,750,000.*'spot' of 2,750.25.*divide .* by 1,000",
        ),
        (CLEAN.assign(strike=CLEAN["strike"] / 1000), {}, "multiply the strikes by 1,000.*dtype=str"),
        (
            make_quotes(spot=990, strikes=[950, 1000, 1050]).replace({"strike": {1000: 1, 1050: 1.05}}),
            {},
            "=str",
        ),
        (numbered(CLEAN, lambda x: 100 * x, ["bid", "ask"]), {}, "not in cents"),
        (dated(make_quotes(JUNE.shift(3)), half_converted), {}, "2019-07-06 may be 2019-06-07"),
        (CLEAN[:2].assign(date=["13/06/2019", "06/14/2019"]), {}, "'date' mixes ways"),
        (CLEAN[:2].assign(bid=["1,5", "1.5"]), {}, "'bid' must keep to one decimal mark"),
        (dated(CLEAN, "%d/%m/%Y"), {"date_order": "mdy"}, "'expiry' does not follow date_order"),
        (CLEAN, {"date_order": "day"}, "date_order must be one of"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
        (CLEAN.rename(columns={"bid": "Bid"}).assign(BID=1), {}, "more than one column"),
        (pd.read_csv(io.StringIO(CLEAN.to_csv(sep=";"))), {}, "sep=';'"),
        *((CLEAN.assign(expiry=cell), {}, "must hold dates") for cell in ("Jun 2019", "31/06/2019", 18068)),
        (dated(CLEAN, lambda day: (day - pd.Timestamp("1960")).days), {}, "count of days"),
        (CLEAN.assign(date=pd.to_datetime(20190603)), {}, "'date' holds 1970-01-01"),
        (CLEAN.assign(date=1559512800), {}, "time zone"),
        *((CLEAN.assign(bid=cell), {}, "must hold numbers") for cell in ("1,2,3", "5%", "1 1/2", "2k", "$")),
    ],
)
def test_what_cannot_be_read_is_explained(quotes, options, message):
    with pytest.raises(ValueError, match=message):
        read(quotes, **options)


def test_the_panel_is_the_clean_one():
    typed = numbered(dated(CLEAN, "%d.%m.%Y"), lambda x: continental(f"{x:,.2f}")).rename(columns=str.upper)
    clean = heston_from_quotes(saved(CLEAN))
    for quotes, options in [
        (pl.from_pandas(typed), {}),
        (typed.set_index("DATE"), {"date_order": "dmy", "decimal": ","}),
    ]:
        panel = heston_from_quotes(quotes, **options)
        pd.testing.assert_frame_equal(panel.y, clean.y)
        pd.testing.assert_frame_equal(panel.quotes.reset_index(drop=True), clean.quotes)
        assert panel[:3].counts == clean[:3].counts
