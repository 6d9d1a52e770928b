"""Inputs as a frame. The reference is the same model on a dict of arrays, or on the bare array."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm
from jaxmisspec._base import columns
from jaxmisspec._data.arrays import read_inputs
from tests.reference import identity

TABLE = {"push": [0.5, -1.0, 2.0, 0.25], "gear": [2, 0, 1, 2], "on": [True, False, True, True]}
FRAME, ARRAY = pd.DataFrame(TABLE), np.array(list(TABLE.values()), float).T
Y, W, RATIOS = np.array([1.0, 0.0, 3.0, 2.0]), np.array([1.0, 2.0, 3.0]), np.array([0.5, 1.5, 4.0])
PARAMS = {"gain": 0.8}
LAYER = eqx.nn.Linear(3, 1, dtype=jnp.float32, key=jax.random.key(0))


def ratio(u):
    return jnp.asarray(RATIOS)[u["gear"]]


def geared(p, x, u):
    return 0.5 * x + p["gain"] * ratio(u) * u["push"]


def driven(transition):
    return jm.StateSpaceModel(transition, identity, 1.0, 1.0, 0.0, 1.0)


GEARED = driven(geared)
SUMMED = driven(lambda p, x, u: 0.5 * x + p["gain"] * jnp.dot(W, u))


def on_rows(function, frame):
    """The function of each row, called as a model's would be, and traced without being compiled."""
    rows = read_inputs(frame, 4, np.dtype(float))
    return jax.vmap(lambda u: columns.call(function, u))(rows)


def unpacked(u):
    a, b, c = u
    return a + b * c


USES = {
    "dot": lambda u: jnp.dot(W, u),
    "matmul": lambda u: W @ u + jnp.asarray(W) @ u + u @ W,
    "unpacking": unpacked,
    "positions": lambda u: u[0] + u[1:].sum() + u.shape[0] + len(u),
    "arithmetic": lambda u: (2 * u - u**2 / (1 + abs(u))) * (u > 0),
    "lax": lambda u: jax.lax.dot(W, jax.lax.mul(u, u)) + jax.lax.dynamic_slice(u, (1,), (1,)),
    "nn": lambda u: jax.nn.softmax(u) + jax.nn.relu(u),
    "layer": lambda u: LAYER(u),
    "array": lambda u: u.at[0].set(isinstance(u, jax.Array)),
}


@pytest.mark.parametrize("use", USES)
@jax.numpy_dtype_promotion("standard")  # The uses mix types, as a user's may.
def test_a_row_serves_as_the_float_array_with_or_without_names(use):
    expected = jax.vmap(USES[use])(ARRAY)
    assert np.array_equal(on_rows(USES[use], FRAME), expected)
    if use != "array":
        assert_allclose(on_rows(lambda u: (ratio(u), USES[use](u)), FRAME)[1], expected)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.astype(object),
        pl.DataFrame(TABLE),
    ],
    ids=["pandas", "nullable", "arrow", "objects", "polars"],
)
def test_columns_keep_their_types(frame):
    found = on_rows(lambda u: {name: u[name] for name in TABLE}, frame)
    for name, values in TABLE.items():
        assert (found[name].tolist(), found[name].dtype) == (values, np.array(values).dtype)


def test_names_reach_a_jitted_function_and_a_frame_inside_a_dict():
    assert_allclose(on_rows(jax.jit(lambda u: ratio(u["car"])), {"car": FRAME}), RATIOS[TABLE["gear"]])


def test_a_series_of_integers_is_floats_unless_it_must_index():
    assert on_rows(lambda u: u, FRAME["gear"]).dtype == float
    assert_allclose(on_rows(lambda u: jnp.asarray(RATIOS)[u], FRAME["gear"]), RATIOS[TABLE["gear"]])


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.rename(columns={"gear": "gears"}), "no column 'gear'. Did you mean 'gears'"),
        (FRAME.rename(columns={"on": "gear"}), "several columns named 'gear'"),
        (FRAME.assign(gear=2**53 + 1), "'gear' holds integers too large"),
    ],
)
def test_a_column_that_cannot_be_given_is_named(frame, message):
    with pytest.raises(ValueError, match=message):
        jm.filter(GEARED, PARAMS, Y, frame)


def test_a_model_is_traced_for_the_first_frame_only():
    calls = []
    model = driven(lambda p, x, u: calls.append(1) or geared(p, x, u))
    means = jm.filter(model, PARAMS, Y, FRAME).means
    traces = len(calls)
    jm.filter(model, PARAMS, Y, pl.DataFrame(TABLE).reverse())
    assert len(calls) == traces
    pushed = driven(lambda p, x, u: 0.5 * x + p["gain"] * u)
    assert_allclose(means, jm.filter(pushed, PARAMS, Y, RATIOS[TABLE["gear"]] * TABLE["push"]).means)


@pytest.mark.parametrize("future", [FRAME, FRAME[["on", "push", "gear"]], FRAME.astype(float), ARRAY])
def test_future_inputs_are_matched_to_the_columns_of_inputs(future):
    means = jm.forecast(GEARED, PARAMS, Y, FRAME, steps=4, future_inputs=future).means[:, 0]
    assert_allclose(means[1:] - 0.5 * means[:-1], 0.8 * (RATIOS[TABLE["gear"]] * TABLE["push"])[1:])


def test_a_simulation_gives_back_inputs_that_its_model_can_read():
    key = jax.random.key(0)
    assert isinstance(jm.simulate(SUMMED, PARAMS, 4, key=key, inputs=FRAME).inputs, jax.Array)
    assert jm.simulate(GEARED, PARAMS, 4, key=key, inputs=FRAME).inputs["gear"].tolist() == TABLE["gear"]
    exact = dataclasses.replace(GEARED, simulator=lambda p, key, steps, u: (u[:, 0], u[:, 0], u))
    assert jm.simulate(exact, PARAMS, 4, key=key, inputs=FRAME).inputs["gear"].tolist() == TABLE["gear"]


def test_records_match_columns_by_name_and_never_cut_a_real_to_an_integer():
    other = FRAME[["on", "gear", "push"]].assign(push=[1, 2, 3, 4])
    inputs = jm.Records([Y, Y], [other, pl.DataFrame(TABLE)]).inputs
    assert inputs["push"].tolist() == [1, 2, 3, 4, *TABLE["push"]]
    assert (inputs["gear"].tolist(), inputs["gear"].dtype) == (2 * TABLE["gear"], int)
    with pytest.raises(ValueError, match="same columns"):
        jm.Records([Y, Y], [FRAME, FRAME.rename(columns={"on": "off"})])


def test_a_monitor_state_of_a_bare_array_goes_on_with_a_frame(tmp_path):
    first = jm.monitor(SUMMED, PARAMS, Y, ARRAY, typical_inputs=FRAME, false_alarm_every=100)
    eqx.tree_serialise_leaves(tmp_path / "state", first.state)
    like = jm.monitor(SUMMED, PARAMS, Y, FRAME, typical_inputs=ARRAY, false_alarm_every=100).state
    jm.save_state(tmp_path / "named", like)
    expected = jm.monitor(SUMMED, PARAMS, Y, ARRAY, state=first.state, false_alarm_every=100).statistic
    for state in (eqx.tree_deserialise_leaves(tmp_path / "state", like), jm.load_state(tmp_path / "named")):
        later = jm.monitor(
            SUMMED, PARAMS, Y, FRAME[["on", "gear", "push"]], state=state, false_alarm_every=100
        )
        assert_allclose(later.statistic, expected)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_float_indexes_are_compared_relatively(scale):
    times = scale * np.array([0.1, 0.2, 0.3, 0.4])
    y = pd.Series(Y, times)

    def ahead(y, index):
        return jm.forecast(GEARED, PARAMS, y, FRAME.set_axis(index), steps=4, future_inputs=FRAME).to_frame()

    assert_allclose(ahead(y, np.cumsum([0.1] * 4) * scale).index, times + 0.4 * scale)
    with pytest.raises(ValueError, match="another index"):
        ahead(y, times * 1.001)
    uneven = scale * np.array([0.1, 0.2, 0.4, 0.8])
    assert list(ahead(y.set_axis(uneven), uneven).index) == [0, 1, 2, 3]


def test_a_stream_of_frames_may_change_the_order_and_types_of_its_columns(tmp_path):
    later = FRAME.assign(push=[1, 2, 3, 4])
    jm.save_state(tmp_path / "state", jm.filter(GEARED, PARAMS, Y, FRAME).state)
    state = jm.load_state(tmp_path / "state")
    found = jm.filter(GEARED, PARAMS, Y, later[["gear", "on", "push"]], state=state)
    assert_allclose(found.means, jm.filter(GEARED, PARAMS, Y, later.to_numpy(float), state=state).means)


def test_spaces_in_a_header_do_not_count_and_a_row_of_totals_is_pointed_out():
    labels = ["Jan", "Feb", "Mar", "Total"]
    spaced = FRAME.rename(columns=" {} ".format).set_axis(labels)
    with pytest.warns(jm.DataWarning, match="labelled 'Total'"):
        found = jm.filter(GEARED, PARAMS, pd.Series(Y, labels), spaced)
    assert_allclose(found.means, jm.filter(GEARED, PARAMS, Y, FRAME).means)
