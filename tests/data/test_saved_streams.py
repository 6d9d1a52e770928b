"""States that commit 8812fb4 saved with `save_state`. Never regenerate them: users hold files like them.

Each has taken in the first 30 rows of `stream()`. `later.npz` has that commit's results on the other rows.
"""

from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm

SAVED = Path(__file__).parent / "saved"
PARAMS, OPTIONS = {"decay": 0.8}, {"false_alarm_every": 100}
TANK = jm.StateSpaceModel(
    lambda p, x, u: p["decay"] * x + u["inflow"] - u["outflow"],
    lambda p, x, u: jnp.array([x[0], 2 * x[0]]),
    0.1,
    np.array([0.5, 1.0]),
    0.0,
    "diffuse",
)


def stream():
    t, hours = np.arange(60.0), pd.date_range("2024-05-01", periods=60, freq="h")
    y = pd.DataFrame({"level": np.sin(t**2) + 3 * (t > 40), "pressure": np.cos(t**3)}, hours)
    return y, pd.DataFrame({"inflow": 0.1 * np.cos(t), "outflow": 0.1 * np.sin(t)}, hours)


def rows(first, stop):
    return tuple(frame.iloc[first:stop] for frame in stream())


def watch(y, inputs, state=None):
    return jm.monitor(TANK, PARAMS, y, inputs, state=state, **OPTIONS)


def follow(y, inputs, state=None):
    return jm.filter(TANK, PARAMS, y, inputs, state=state)


pytestmark = pytest.mark.filterwarnings("error::jaxmisspec.DataWarning")
BOTH = pytest.mark.parametrize(
    ("run", "field"), [(follow, "means"), (watch, "statistic")], ids=["filter", "monitor"]
)


@BOTH
def test_a_released_state_resumes_with_the_same_results(run, field):
    state = jm.load_state(SAVED / ("filter.npz" if run is follow else "monitor.npz"))
    result, later = run(*rows(30, 60), state), np.load(SAVED / "later.npz")
    assert_allclose(getattr(result, field), later[field], atol=1e-8)
    if run is watch:
        assert result.alarms.any() and np.array_equal(result.alarms, later["alarms"])


def test_a_monitors_leaves_are_those_that_equinox_saved():
    like = watch(*rows(0, 30)).state
    state = eqx.tree_deserialise_leaves(SAVED / "monitor.eqx", like)
    assert_allclose(
        watch(*rows(30, 60), state).statistic, np.load(SAVED / "later.npz")["statistic"], atol=1e-8
    )
    # The template's dates are not the state's.
    other = eqx.tree_deserialise_leaves(SAVED / "monitor.eqx", watch(*rows(0, 5)).state)
    assert watch(*rows(30, 60), other).first_row == 30


@BOTH
def test_swapped_channels_are_matched_by_name_after_saving_too(run, field, tmp_path):
    jm.save_state(tmp_path / "state", run(*rows(0, 30)).state)
    state, (y, inputs) = jm.load_state(tmp_path / "state"), rows(30, 60)
    result = run(y.iloc[:, ::-1], inputs.iloc[:, ::-1], state)
    assert_allclose(getattr(result, field), np.load(SAVED / "later.npz")[field], atol=1e-8)
    assert result.labels.columns == ("level", "pressure")
    with pytest.raises(ValueError, match=r"\['pressure', 'flow'\], but the earlier rows had \['level', 'pr"):
        run(y.set_axis(["pressure", "flow"], axis=1), inputs, state)
    with pytest.warns(jm.DataWarning, match="matched by position"):
        run(y.set_axis(["Level", "Pressure"], axis=1), inputs, state)


@pytest.mark.parametrize("run", [follow, watch])
@pytest.mark.parametrize(("first", "words"), [(29, "begin at .*02 05:00.* up to .*02 05:00"), (31, "holes")])
def test_rows_that_do_not_follow_are_pointed_out_after_saving_too(run, first, words, tmp_path):
    jm.save_state(tmp_path / "state", run(*rows(0, 30)).state)
    with pytest.warns(jm.DataWarning, match=words):
        run(*rows(first, 60), jm.load_state(tmp_path / "state"))


def test_names_outlast_bare_rows_and_reach_the_state_of_a_record():
    (y, inputs), expected = rows(30, 60), np.load(SAVED / "later.npz")["means"]
    state = follow(*rows(0, 1)).state
    state = follow(rows(1, 30)[0].to_numpy(), rows(1, 30)[1], state).state
    assert_allclose(follow(y.iloc[:, ::-1], inputs, state).means, expected, atol=1e-8)
    state = jm.filter(TANK, PARAMS, jm.Records(*zip(rows(0, 30))))[0].state
    assert_allclose(follow(y.iloc[:, ::-1], inputs, state).means, expected, atol=1e-8)
