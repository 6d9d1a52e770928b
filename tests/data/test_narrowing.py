"""Nothing is narrowed, unmasked or aliased in silence."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm
from benchmarks.shared.values import GUESS
from jaxmisspec._data.pool import read_series
from tests.reference import ar1_series, identity

pytestmark = pytest.mark.filterwarnings("error::jaxmisspec.DataWarning")
# The state is the input, so the filter shows what reached it.
ECHO = jm.StateSpaceModel(lambda p, x, u: 0 * x + u, identity, 0.0, 1.0, 0.0, 1.0)
UNSEEN = np.full(2, np.nan, np.float32)


def echo(inputs):
    return jm.filter(ECHO, {}, UNSEEN, inputs).means[:, 0].tolist()


MASKED = np.ma.masked_equal([[1, 99], [99, 99], [2, 3]], 99)


@pytest.mark.parametrize(
    "y", [list(MASKED), tuple(MASKED), [MASKED[0], [None, None], np.array([2, 3])], MASKED.astype(object)]
)
def test_masked_rows_keep_their_masks(y):
    assert np.array_equal(jm.Records([y]).y, [[1, np.nan], [np.nan, np.nan], [2, 3]], equal_nan=True)


@pytest.mark.parametrize("dtype", [">i4", ">i8", ">u2", ">f4", ">f8"])
def test_another_byte_order_gives_the_same_numbers(dtype):
    assert echo(np.array([1, 2], dtype[1:])) == echo(np.array([1, 2], dtype)) == [1, 2]


def test_large_inputs_keep_their_value_with_x64_off_or_the_call_says_so():
    with jax.enable_x64(False):
        for inputs in (np.array([5 * 10**9, -5 * 10**9]), [5 * 10**9, -5 * 10**9]):
            assert echo(inputs) == [5e9, -5e9]
        for inputs in (np.array([1, 2]) + 5 * 10**9, pd.Series([1.7e9, 1.7e9 + 1])):
            with pytest.warns(jm.DataWarning, match="inputs is rounded to float32"):
                echo(inputs)
        assert_allclose(echo(np.diff([1000.1, 1000.2, 1000.3])), 0.1, rtol=1e-6)
        with pytest.raises(ValueError, match="too large for float32"):
            echo(np.array([1.0, 1e39]))
        with pytest.warns(jm.DataWarning, match="int32 data"):
            jm.Records([np.array([2**24 + 1], np.int32)])


def test_pricing_arguments_are_read_as_data_are():
    def volatility(price, strike):
        return jm.models.implied_volatility(price, 100, strike, 1.0)

    found = volatility(np.ma.masked_equal([8.0, 9.0], 9.0), np.array([100, 100], ">i8"))
    assert found[0] == volatility(np.array([8.0, 9.0]), np.array([100, 100]))[0] and np.isnan(found[1])


def _gain(gain, p, x, u):
    return p["gamma"] * x + gain[0] * u["push"]


def _arguments():
    """A model, its parameters, y and inputs, and all the arrays behind them."""
    gain, gamma, y, push = np.ones(1), np.array(0.8), ar1_series(0, 64).copy(), np.cos(np.arange(64.0))
    model = jm.StateSpaceModel(jax.tree_util.Partial(_gain, gain), identity, 1.0, 0.2, 0.0, 1.0)
    gear = np.arange(64)
    arrays = [gain, gamma, y, push, gear, model.observation_cov]
    return (model, {"gamma": gamma}, y, {"push": push, "gear": gear}), arrays


@pytest.mark.parametrize("form", ["arrays", "frames", "records"])
def test_what_a_call_reads_shares_no_memory_with_the_caller(form):
    (model, params, y, inputs), arrays = _arguments()
    if form == "frames":
        arrays.append(seconds := np.arange(64.0))
        index = pd.Index(seconds, copy=False)
        y, inputs = pd.Series(y, index, copy=False), pd.DataFrame(inputs, index, copy=False)
    if form == "records":
        y, inputs = jm.Records([y], [inputs]), None
        arrays += jax.tree.leaves(y)
    series, labels = read_series(model, params, y, inputs, None)
    held = [*jax.tree.leaves(series), *([] if labels.index is None else [labels.index.to_numpy()])]
    assert not any(np.shares_memory(own, given) for own in held for given in arrays)


CALLS = {
    **{call.__name__: call for call in (jm.filter, jm.smooth, jm.detect, jm.correct, jm.validate)},
    **{call.__name__: call for call in (jm.monitor, jm.profile, jm.influence, jm.diagnose)},
    "forecast": lambda *given: jm.forecast(*given, steps=64, future_inputs=given[3]),
    "simulate": lambda model, params, _, u: jm.simulate(model, params, 64, key=jax.random.key(0), inputs=u),
}


@pytest.mark.slow_except("simulate")
@pytest.mark.parametrize("name", CALLS)
def test_no_result_changes_after_its_call(name):
    def shown(result):
        numbers = (result.errors, result.fit) if name == "diagnose" else result
        return str(result), [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(numbers)]

    given, arrays = _arguments()
    result = CALLS[name](*given)
    for array in arrays:
        array[...] = 7
    assert shown(result) == shown(CALLS[name](*_arguments()[0]))


def test_a_repeated_loss_sees_what_the_models_arrays_hold_now():
    model, y = jm.models.ar1(), ar1_series()
    model = dataclasses.replace(model, observation_cov=np.array(0.2))
    before = [jm.loss(model, GUESS, y) for _ in range(2)][1]
    model.observation_cov[...] = 0.5
    assert jm.loss(model, GUESS, y) == jm.loss(dataclasses.replace(model), GUESS, y) != before
