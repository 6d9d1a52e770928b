"""Derivatives of the estimates in the data, and the influence of each row."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm
from benchmarks.shared.experiments import gaps_to_finite_differences
from benchmarks.shared.records import WITH_OFFSET, ar1_records, lengths
from benchmarks.shared.values import GUESS
from tests.reference import ar1_series

AR1 = jm.models.ar1()


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["whiteness", "likelihood", "simulation"])
def test_gradients_in_data_and_inputs_match_finite_differences(objective):
    assert max(gaps_to_finite_differences(objective)) < 0.01


@pytest.mark.slow
def test_shifting_a_record_shifts_its_own_offset_alone():
    ys = ar1_records(0, lengths(40, 20, 30))

    def offsets(shift):
        records = jm.Records([ys[0] + shift, *ys[1:]], own="offset")
        return jm.correct(WITH_OFFSET, {**GUESS, "offset": 0.0}, records, objective="likelihood").params[
            "offset"
        ]

    assert_allclose(jax.jacfwd(offsets)(0.0), np.eye(40)[0], atol=1e-5)


@pytest.mark.slow
def test_influence_finds_the_reading_that_moves_an_estimate():
    y = ar1_series()
    y[200] += 12
    result = jm.influence(AR1, GUESS, y, objective="likelihood")
    assert result.rows("alpha")[0] == 200 and "row 200" in str(result) and "check them" in str(result)
    moved = [
        jm.correct(AR1, GUESS, y + step * (np.arange(500) == 200), objective="likelihood")
        for step in (0.1, -0.1)
    ]
    expected = [(moved[0].params[name] - moved[1].params[name]) / 0.2 for name in result.names]
    assert_allclose(result.slopes[200, 0], expected, rtol=0.01)
    assert result.to_frame()["alpha"].shape == (500, 1)
