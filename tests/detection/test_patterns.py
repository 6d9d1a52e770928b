"""A variance that changes and a season, which whiteness at a few lags hardly sees."""

import re

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmisspec as jm
from benchmarks.shared.values import TRUTH

MODEL, ROWS = jm.models.ar1(), np.arange(500)
FAULTS = {
    "falls to 0.": lambda y: y * np.where(ROWS < 300, 1.2, 0.6),
    "repeat every 23 rows": lambda y: y + 2.5 * np.sin(2 * np.pi * ROWS / 23),
}


def series():
    return np.asarray(jm.simulate(MODEL, TRUTH, 500, key=jax.random.key(0)).observations[:, 0])


@pytest.mark.parametrize("words", FAULTS)
@pytest.mark.parametrize("function", [jm.detect, jm.correct])
def test_the_test_rejects_and_says_what_it_saw(function, words):
    result = function(MODEL, TRUTH, pd.Series(FAULTS[words](series()), pd.RangeIndex(1500, 2000)))
    text = " ".join(str(result).split())
    assert result.p_value < 1e-3 and words in text
    if "falls" in words:  # A ratio of variances from 200 and 300 rows has an error of 13%.
        factor, year = re.search(r"falls to (\S+) of its size at about row \d+ \((\d+)\)", text).groups()
        assert float(factor) == pytest.approx(0.25, rel=0.4) and abs(int(year) - 1800) < 15


@pytest.mark.slow
@pytest.mark.parametrize("function", [jm.detect, jm.correct])
def test_so_it_does_under_jit_and_vmap(function):
    batch = np.stack([series(), *(spoil(series()) for spoil in FAULTS.values())])
    p_values = jax.jit(jax.vmap(lambda y: function(MODEL, TRUTH, y).p_value))(batch)
    np.testing.assert_allclose(p_values, [function(MODEL, TRUTH, y).p_value for y in batch], rtol=1e-2)
    assert p_values[0] > 0.05 > 1e-3 > p_values[1:].max()
