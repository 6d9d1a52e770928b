import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm
from benchmarks.shared import problems
from tests.reference import identity

DRIVEN = jm.StateSpaceModel(lambda p, x, u: x + u, identity, 0.5, 1.0, 0.0, 0.5)


def test_forecast_follows_future_inputs_and_continues_the_dates():
    y = pd.Series([np.nan, np.nan, 6.0], pd.date_range("2024-01-01", periods=3), name="level")
    result = jm.forecast(DRIVEN, {}, y, [1.0, 1.0, 1.0], steps=2, future_inputs=[10.0, 20.0])
    assert_allclose(result.observation_means[:, 0], [15, 35])
    assert_allclose(result.observation_covs[:, 0, 0], [2 / 3 + 1.5, 2 / 3 + 2])
    assert result.to_frame().loc["2024-01-05", ("observation", "level")] == pytest.approx(35)
    assert "level" in str(result)


def test_smoother_takes_each_input_with_its_own_row():
    inputs = np.array([1.0, 20.0, 300.0])
    assert_allclose(jm.smooth(DRIVEN, {}, inputs.cumsum(), inputs).means[:, 0], inputs.cumsum())


@pytest.mark.parametrize("future", [None, [1.0], [[1.0, 2.0]] * 2])
def test_future_inputs_must_be_like_inputs(future):
    with pytest.raises(ValueError, match="future_inputs"):
        jm.forecast(DRIVEN, {}, [1.0, 2.0], [0.0, 0.0], steps=2, future_inputs=future)


def test_a_large_unstable_model_keeps_its_covariances_symmetric():
    case = problems.nonlinear(20, 10)
    params = case.params | {"A": 1.5 * case.params["A"]}
    filtered = jm.filter(case.model(), params, case.data(300))
    ahead = jm.forecast(case.model(), params, case.data(300), steps=20)
    for covs in (filtered.covs, filtered.predicted_covs, ahead.covs):
        assert np.array_equal(covs, covs.mT)
    assert np.linalg.eigvalsh(filtered.covs).min() > 0
