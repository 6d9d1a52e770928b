"""Series of like length share compiled code, and records give a result for each. Neither changes a result."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm
from benchmarks.shared.records import WITH_OFFSET, ar1_records
from benchmarks.shared.systems import OSCILLATOR, OSCILLATOR_TRUTH, oscillator_series
from benchmarks.shared.values import GUESS
from jaxmisspec._data.padding import padded_length

# With no data its state overflows within a few rows, as it would in the padding.
EXPLOSIVE = jm.StateSpaceModel(lambda p, x, u: jnp.exp(3 * x), lambda p, x, u: x, 1e4, 1e-4, 0.0, 1.0)
CALLS = {
    "filter": jm.filter,
    "smooth": jm.smooth,
    "loss": jm.loss,
    "detect": pytest.param(jm.detect, marks=pytest.mark.slow),
    "correct": pytest.param(jm.correct, marks=pytest.mark.slow),
}


def assert_same(ours, theirs):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert a.shape == b.shape
        assert_allclose(a, b, rtol=1e-6, atol=1e-9)


def test_padding_wastes_under_a_quarter():
    assert all(rows <= padded_length(rows) < 1.25 * rows for rows in range(1, 40_000))


@pytest.mark.slow_except("filter")
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_padding_changes_nothing_and_other_lengths_compile_nothing(call, monkeypatch, caplog):
    model = dataclasses.replace(OSCILLATOR, initial_cov="diffuse" if call is jm.smooth else 1.0)
    y, u = oscillator_series(0)
    y[[5, 449]] = np.nan
    call(model, OSCILLATOR_TRUTH, y[:500], u[:500])
    with jax.log_compiles():
        results = [call(model, OSCILLATOR_TRUTH, y[:rows], u[:rows]) for rows in (450, 495, 512)]
    assert "Compiling" not in caplog.text
    monkeypatch.setenv("JAXMISSPEC_PLAIN", "1")
    assert_same(results[0], call(model, OSCILLATOR_TRUTH, y[:450], u[:450]))


def test_model_that_would_fail_in_the_padding_does_not():
    y = np.linspace(0, 1, 65)
    assert jm.filter(EXPLOSIVE, {}, y).status.ok and np.isfinite(
        jm.loss(EXPLOSIVE, {}, y, objective="likelihood")
    )
    with pytest.warns(jm.NumericalWarning, match="step 67"):
        jm.forecast(EXPLOSIVE, {}, y, steps=4)


@pytest.mark.parametrize("name", ["filter", "smooth", "forecast"])
def test_records_give_each_ones_own_result_with_its_labels(name):
    model = dataclasses.replace(
        WITH_OFFSET, transition=lambda p, x, u: p["gamma"] * x + u, state_names=["level"]
    )
    ys = {
        key: pd.Series(y, 100 + np.arange(len(y)))
        for key, y in zip("abc", ar1_records(0, [17, 20, 18]), strict=True)
    }
    inputs, offsets = {key: np.sin(np.arange(len(y))) for key, y in ys.items()}, np.array([1.0, 2.0, 3.0])
    futures = {key: offset * np.ones(2) for key, offset in zip(ys, offsets, strict=True)}

    def call(offset, y, u, future):
        ahead = {"steps": 2, "future_inputs": future} if name == "forecast" else {}
        return getattr(jm, name)(model, {**GUESS, "offset": offset}, y, u, **ahead)

    results = call(offsets, jm.Records(ys, inputs, own="offset"), None, futures)
    assert list(results) == list(ys)
    for (key, result), offset in zip(results.items(), offsets, strict=True):
        assert_same(result, call(offset, ys[key], inputs[key], futures[key]))
        assert isinstance(result.means, jax.Array) and "level" in result.to_frame()["state"]
