"""Every type of index: its order, the labels after it, and the dates of future inputs."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmisspec as jm

pytestmark = pytest.mark.filterwarnings("error::jaxmisspec.DataWarning")
drawn = settings(derandomize=True, deadline=None, database=None, max_examples=40)

LEVEL, VARIANCES = jm.models.local_level(), {"observation_var": 1.0, "level_var": 0.09}
PUSHED = jm.StateSpaceModel(lambda p, x, u: x + u["a"] - 2 * u["b"], lambda p, x, u: x, 0.1, 1.0, 0.0, 1.0)
ROWS, STEPS = 12, 3
Y = np.random.default_rng(0).normal(size=ROWS + STEPS)


def days(start="2023-12-25", frequency="D", **options):
    return pd.date_range(start, periods=ROWS + STEPS, freq=frequency, **options)


def bare(dates):
    return pd.DatetimeIndex(list(dates))


BERLIN = days("2024-10-26 20:00", "h", tz="Europe/Berlin")
SPRING = days("2024-03-21", "B", tz="Europe/Berlin")
# The labels of 15 rows, and what those of the last three are as a forecast's.
INDEXES = {
    "dates": (days(), days()),
    "working days": (bare(days(frequency="B")), days(frequency="B")),
    "month ends": (bare(days(frequency="ME")), days(frequency="ME")),
    "zoned hours": (bare(BERLIN), BERLIN),
    "date objects": (pd.Index(days().date), days()),
    "mixed offsets": (pd.Index([datetime.datetime.fromisoformat(str(t)) for t in BERLIN], object), BERLIN),
    "arrow dates": (pd.Index(days().date, "date32[pyarrow]"), days()),
    "arrow times": (pd.Index(days(frequency="h"), "timestamp[us][pyarrow]"), days(frequency="h")),
    "quarter hours": (days(frequency="15min").to_period("min"),) * 2,
    "periods of 15": (pd.period_range("2024-01-01", periods=15, freq="15min"),) * 2,
    "periods of working days": (days(frequency="B").to_period("D"),) * 2,
    "durations": (pd.to_timedelta(250 * np.arange(15), "ms"),) * 2,
    "ISO text": (days().strftime("%Y-%m-%d"), days()),
    "day first": (days().strftime("%d.%m.%Y"), days()),
    "month first": (days().strftime("%m/%d/%y"), days()),
    "month names": (days(frequency="MS").strftime("%b %Y"), days(frequency="MS")),
    "quarters": (days(frequency="QS").to_period("Q").astype(str), days(frequency="QS")),
    "text with offsets": (BERLIN.astype(str), BERLIN),
    "working days with offsets": (SPRING.astype(str), SPRING.tz_localize(None)),
    "clock text": (days(frequency="min").strftime("%H:%M"), pd.to_timedelta(np.arange(15), "min")),
    "packed dates": (days().strftime("%Y%m%d").astype(int), days()),
    "years": (pd.Index(1990 + np.arange(15)),) * 2,
    "named steps": (pd.Index(5 * np.arange(15), name="time_s"),) * 2,
    "unix seconds": (pd.Index(1_700_000_000 + 60 * np.arange(15)),) * 2,
    "float seconds": (pd.Index(0.25 * np.arange(15)),) * 2,
    "categorical": (pd.CategoricalIndex(days()), days()),
    "categorical text": (pd.CategoricalIndex(days().strftime("%Y-%m-%d")), days()),
}
any_index = st.sampled_from([index for index, _ in INDEXES.values()])


def complaints(call):
    """The call's result or None, and all that it raised or warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return call(), " ".join(str(warning.message) for warning in caught)
        except ValueError as error:
            return None, str(error)


def level(index):
    return jm.filter(LEVEL, VARIANCES, pd.Series(Y[: len(index)], index))


def table(index):
    return pd.DataFrame({"a": Y[: len(index)], "b": Y[: len(index)] ** 2}, index)


def ahead(past, future):
    y = pd.Series(Y[:ROWS], past)
    return jm.forecast(PUSHED, {}, y, table(past), steps=STEPS, future_inputs=future)


@pytest.mark.parametrize("kind", INDEXES)
def test_a_forecast_goes_on_by_the_step_of_the_data(kind):
    index, expected = INDEXES[kind]
    result = jm.forecast(LEVEL, VARIANCES, pd.Series(Y[:ROWS], index[:ROWS]), steps=STEPS)
    assert list(result.to_frame().index) == list(expected[ROWS:])


@pytest.mark.parametrize("kind", INDEXES)
def test_disorder_and_holes_are_named_in_any_index_of_time(kind):
    index = INDEXES[kind][0][: ROWS + 1]
    assert "not sorted" in complaints(lambda: level(index[:ROWS][::-1]))[1]
    assert "duplicate" in complaints(lambda: level(index[[0, *range(ROWS - 1)]]))[1]
    assert "holes" in complaints(lambda: level(index.delete(7)))[1]


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(ROWS)[::-1],  # As `sort_values` leaves a file that had the newest row first
        pd.Index([7, 3, 9, 1, 0, 2, 4, 5, 6, 8, 11, 10]),
        pd.Index(2030 - np.arange(ROWS), name="patient"),
        pd.Index([f"run {i}" for i in range(ROWS, 0, -1)]),
        pd.Index([f"{i}-B" for i in range(ROWS, 0, -1)]),
        days(frequency="MS")[:ROWS].strftime("%b"),
        days()[:ROWS].strftime("%b %d"),
        pd.CategoricalIndex(list("cab") * 4),
        pd.MultiIndex.from_product([[2020, 2021], [0.5, 1.0, 1.5, 2.0, 2.5, 3.0]]),
        pd.Index(["2024-01-01", *"abcdefghijk"]),
    ],
)
def test_what_is_not_time_is_left_alone(index):
    assert level(index).to_frame().index.equals(index)


@pytest.mark.parametrize("zone", ["Africa/Cairo", "America/Havana"])
@pytest.mark.parametrize("start", ["2024-04-08", "2024-10-20", "2024-02-26"])
def test_a_forecast_crosses_a_midnight_that_is_skipped_or_repeated(zone, start):
    y = pd.Series(Y[:ROWS], pd.date_range(start, periods=ROWS, tz=zone))
    index = jm.forecast(LEVEL, VARIANCES, y, steps=9).to_frame().index
    assert list(index.date) == list(pd.date_range(start, periods=ROWS + 9)[ROWS:].date)


def test_future_inputs_must_be_for_the_rows_after_the_data():
    past, future = days()[:ROWS], days()[ROWS:]
    for index, words in [
        (future.shift(-1), "begins at 2024-01-05.* go up to 2024-01-05"),
        (future[::-1], "not sorted"),
        (past[:STEPS], "begins at 2023-12-25"),
        (past[:STEPS].strftime("%Y-%m-%d"), "begins at 2023-12-25"),
        (past[:STEPS].tz_localize("UTC"), "begins at 2023-12-25"),
    ]:
        with pytest.raises(ValueError, match=f"future_inputs's index.*{words}"):
            ahead(past, table(index))
    with pytest.raises(ValueError, match="begins at"):  # Only the inputs say when the data were.
        jm.forecast(PUSHED, {}, Y[:ROWS], table(past), steps=STEPS, future_inputs=table(past[:STEPS]))
    with pytest.warns(jm.DataWarning, match="between 2024-01-05.* and 2024-01-07"):
        assert ahead(past, table(future.shift(1))).to_frame().index.equals(future.shift(1))
    uneven = pd.to_datetime(["2024-01-06", "2024-01-09", "2024-01-20"])
    assert ahead(past, table(uneven)).to_frame().index.equals(uneven)
    assert ahead(past, table(range(STEPS))).to_frame().index.equals(future)


def test_inputs_are_checked_against_each_other_where_y_has_no_index():
    a, b = table(days()[:ROWS])["a"], table(days()[1 : ROWS + 1])["b"]
    with pytest.warns(jm.DataWarning, match=r"inputs\['b'\] has another index than inputs\['a'\]"):
        jm.filter(PUSHED, {}, Y[:ROWS], {"a": a, "b": b})
    with pytest.warns(jm.DataWarning, match="not sorted"):
        jm.filter(PUSHED, {}, Y[:ROWS], {"a": a[::-1], "b": b.to_numpy()})


def test_other_columns_of_future_inputs_are_pointed_out():
    by_position = jm.StateSpaceModel(lambda p, x, u: x + u[0], lambda p, x, u: x, 0.1, 1.0, 0.0, 1.0)
    future = table(range(STEPS)).set_axis(["b", "c"], axis=1)
    with pytest.warns(jm.DataWarning, match=r"future_inputs has the columns \['b', 'c'\]"):
        jm.forecast(by_position, {}, Y, table(range(len(Y))), steps=STEPS, future_inputs=future)


def test_records_are_told_apart_by_a_level_and_keep_the_other_as_their_dates():
    frame = pd.concat({"north": table(days()), "south": table(days())}, names=["site", "day"])
    records = jm.Records.from_frame(frame, by="site", y="a", inputs="b")
    assert records.names == ["north", "south"] and records.labels.each[1].index.equals(days())
    assert jm.Records.from_frame(frame.droplevel("day"), by="site", y="a").lengths == [15, 15]
    with pytest.raises(ValueError, match=r"Record 'south'.*not sorted"):
        jm.Records.from_frame(frame[::-1], by="site", y="a")
    with pytest.raises(ValueError, match="Did you mean 'site'"):
        jm.Records.from_frame(frame, by="sites", y="a")
    with pytest.warns(jm.DataWarning, match="Record 'south': y's index is not sorted"):
        jm.Records({"north": Y, "south": pd.Series(Y, INDEXES["years"][0][::-1])})


def test_named_records_are_compared_even_after_a_bare_one():
    frame = table(days())
    with pytest.raises(ValueError, match=r"Record 2.*but record 1 has"):
        jm.Records([frame.to_numpy(), frame, frame[["b", "a"]]])
    with pytest.raises(ValueError, match=r"Record 2.*same columns"):
        jm.Records([Y] * 3, [frame.to_numpy(), frame, frame.rename(columns={"b": "c"})])


@drawn
@given(any_index, st.permutations(range(ROWS)))
def test_rows_are_in_order_or_the_call_says_so(index, order):
    assert bool(complaints(lambda: level(index[order]))[1]) == (order != sorted(order))


@drawn
@given(any_index, st.lists(st.integers(ROWS - 4, ROWS + 2), min_size=STEPS, max_size=STEPS), st.booleans())
def test_future_inputs_line_up_or_the_call_says_so(index, rows, is_swapped):
    for chosen in (rows, [12, 13, 14]):
        future = table(index[chosen])
        future = future[["b", "a"]] if is_swapped else future
        result, words = complaints(lambda: ahead(index[:ROWS], future))  # noqa: B023
        assert bool(words) == (chosen != [12, 13, 14])
    assert result.to_frame().index.equals(index[ROWS:])
    assert_allclose(np.diff(result.means[:, 0]), (future["a"] - 2 * future["b"]).iloc[1:])


@drawn
@given(any_index, st.integers(-2, 2), st.booleans(), st.booleans())
def test_a_stream_lines_up_or_the_call_says_so(index, slip, is_swapped, is_polars):
    def run(rows, state, columns):
        inputs = table(index).iloc[rows][columns]
        inputs = pl.from_pandas(inputs.reset_index(drop=True)) if is_polars else inputs
        return jm.filter(PUSHED, {}, pd.Series(Y, index).iloc[rows], inputs, state=state)

    state = run(slice(ROWS), None, ["a", "b"]).state
    later = slice(ROWS + slip, ROWS + slip + 1)
    result, words = complaints(lambda: run(later, state, ["b", "a"] if is_swapped else ["a", "b"]))
    assert bool(words) == (slip != 0)
    assert_allclose(result.predicted_means[0], state.mean + Y[later] - 2 * Y[later] ** 2)
