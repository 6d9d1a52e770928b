import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxmisspec as jm
from benchmarks.shared.values import GUESS
from tests.reference import identity

MODEL = jm.models.ar1()
ITEMS = [1, 2, None, 0, -1, 3, 2, 1]
CLEAN = np.array(ITEMS, dtype=float)
DAYS = pd.date_range("2024-01-01", periods=8)
DRIVEN = jm.StateSpaceModel(lambda p, x, u: x + u["push"], identity, 1.0, 1.0, 0.0, 1.0)

FORMS = {
    "jax": lambda: jnp.asarray(CLEAN),
    "list with None": lambda: ITEMS,
    "list with NA": lambda: [pd.NA if item is None else item for item in ITEMS],
    "nested list": lambda: [[item] for item in ITEMS],
    "masked integers": lambda: np.ma.masked_equal(np.nan_to_num(CLEAN, nan=99).astype(int), 99),
    "masked infinity": lambda: np.ma.masked_invalid(np.nan_to_num(CLEAN, nan=np.inf)),
    "series": lambda: pd.Series(CLEAN, DAYS),
    "nullable integers": lambda: pd.Series(ITEMS, DAYS, dtype="Int64"),
    "nullable floats": lambda: pd.DataFrame({"a": pd.array(ITEMS, dtype="Float64")}),
    "pandas array": lambda: pd.array(ITEMS, dtype="Float64"),
    "arrow": lambda: pd.Series(ITEMS, dtype="double[pyarrow]"),
    "objects": lambda: pd.Series([pd.NA if item is None else item for item in ITEMS], dtype=object),
    "polars series": lambda: pl.Series("a", ITEMS),
    "polars frame": lambda: pl.DataFrame({"a": ITEMS}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_result_of_a_clean_array(form):
    assert np.array_equal(jm.filter(MODEL, GUESS, FORMS[form]()).means, jm.filter(MODEL, GUESS, CLEAN).means)


FAULTS = {
    "text column": (lambda: pd.DataFrame({"city": list("abcdefgh")}), "'city'.*text"),
    "numbers as text": (lambda: pd.Series(["1.5"] * 8, name="price"), "'price'.*text"),
    "date column": (lambda: pd.DataFrame({"when": DAYS, "a": CLEAN}), "'when'.*dates"),
    "polars text": (lambda: pl.DataFrame({"city": list("abcdefgh")}), "'city'.*text"),
    "list of text": (lambda: ["1", "2"], "text"),
    "complex": (lambda: CLEAN * 1j, "real numbers"),
    "ragged": (lambda: [[1.0], [1.0, 2.0]], "unequal length"),
    "transposed": (lambda: CLEAN[None], "transposed"),
    "extra channel": (lambda: np.ones((8, 2)), "1 channel"),
    "batch": (lambda: np.ones((3, 8, 1)), "vmap"),
    "empty": (lambda: [], "empty"),
    "empty frame": (lambda: pd.DataFrame(), "empty"),
    "infinite": (
        lambda: pd.Series([1, np.inf], DAYS[:2], name="flow"),
        "infinite at row 1.*2024-01-02.*flow",
    ),
    "unsorted": (lambda: pd.Series(CLEAN, DAYS[::-1]), "not sorted"),
    "unsorted date objects": (lambda: pd.Series(CLEAN, DAYS[::-1].date), "not sorted"),
    "duplicate": (lambda: pd.Series(CLEAN, DAYS[[0, 1, 1, 2, 3, 4, 5, 6]]), "duplicate date 2024-01-02"),
    "no date": (lambda: pd.Series([1.0, 2.0], pd.to_datetime(["2024-01-01", None])), "NaT"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_bad_data_is_named(fault):
    make, message = FAULTS[fault]
    with pytest.raises((ValueError, TypeError), match=message):
        jm.filter(MODEL, GUESS, make())


@pytest.mark.parametrize(
    ("push", "message"),
    [
        (np.ones(7), r"inputs\['push'\].*length of 8"),
        (1.0, "length of 8"),
        (pd.Series(1.0, DAYS.shift(1)), "another index"),
        (CLEAN, "row 2"),
    ],
)
def test_bad_inputs_are_named(push, message):
    with pytest.raises(ValueError, match=message):
        jm.filter(DRIVEN, {}, pd.Series(CLEAN, DAYS), {"push": push})


def test_forgotten_inputs_are_named():
    with pytest.raises(TypeError, match="needs `inputs`"):
        jm.filter(DRIVEN, {}, CLEAN)


def test_inputs_may_be_lists_or_series():
    forms = (np.arange(8.0), [float(i) for i in range(8)], pd.Series(range(8)), pl.Series(range(8)))
    first, *others = (jm.filter(DRIVEN, {}, CLEAN, {"push": form}).means for form in forms)
    assert all(np.array_equal(first, other) for other in others)


def _without(index, position):
    return index.delete(position)[:8]


@pytest.mark.parametrize("frequency", ["D", "B", "MS", "h"])
def test_hole_in_the_dates_is_pointed_out(frequency):
    index = pd.date_range("2024-03-27", periods=9, freq=frequency, tz="Europe/Paris")
    with warnings.catch_warnings(action="error"):
        jm.filter(MODEL, GUESS, pd.Series(CLEAN, pd.DatetimeIndex(list(index[:8]))))
    with pytest.warns(jm.DataWarning, match=f"holes.*between {index[5].date()}"):
        jm.filter(MODEL, GUESS, pd.Series(CLEAN, _without(index, 6)))


def test_results_convert_to_frames_with_the_users_labels():
    y = pd.DataFrame({"$a_{b}$": CLEAN}, DAYS)
    result = jm.filter(MODEL, GUESS, y)
    frame = result.to_frame()
    assert frame.index.equals(DAYS)
    assert np.array_equal(frame["innovation", "$a_{b}$"], result.innovations[:, 0], equal_nan=True)
    assert jm.smooth(MODEL, GUESS, y).to_frame().index.equals(DAYS)
