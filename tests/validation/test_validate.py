import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm
from benchmarks.shared import nile
from benchmarks.shared.records import ar1_records
from benchmarks.shared.values import TRUTH
from tests.reference import ar1_series, sampling_error, static_model

matplotlib.use("agg")
AR1, LEVEL = jm.models.ar1(), jm.models.local_level()
STATIONARY_VAR = 0.1 / 0.19


@pytest.mark.parametrize("horizon", [1, 4])
def test_predictions_are_the_closed_form_from_the_state_that_many_rows_before(horizon):
    y = ar1_series()
    result, filtered = jm.validate(AR1, TRUTH, y, horizon=horizon, burn_in=10), jm.filter(AR1, TRUTH, y)
    means = np.r_[np.zeros(horizon), filtered.means[:-horizon, 0]]
    variances = np.r_[np.full(horizon, STATIONARY_VAR), filtered.covs[:-horizon, 0, 0]]
    assert_allclose(result.predictions[:, 0], 3 * 0.9**horizon * means, atol=1e-12)
    variances = STATIONARY_VAR + 0.81**horizon * (variances - STATIONARY_VAR)
    assert_allclose(result.sds[:, 0] ** 2, 9 * variances + 0.2)
    assert_allclose(result.rmse, np.sqrt(np.mean((y - result.predictions[:, 0])[10:] ** 2)))
    assert result.coverage[0] == pytest.approx(0.95, abs=3.5 * sampling_error(0.05, 490 / horizon))


def test_each_record_runs_free_after_its_own_burn_in():
    ys = ar1_records(0, [30, 12, 21])
    result = jm.validate(AR1, TRUTH, jm.Records(dict(zip("abc", ys, strict=True))), horizon=None, burn_in=5)
    frame = result.to_frame()
    for name, y in zip("abc", ys, strict=True):
        last = jm.filter(AR1, TRUTH, y[:5]).means[-1, 0]
        assert_allclose(frame.loc[name, "prediction"]["y"][5:], 3 * last * 0.9 ** np.arange(1, len(y) - 4))
    assert np.isnan(result.errors).sum() == 15 and "A free run" in str(result)
    assert len(jm.plot.validation(result).axes[0].lines) == 2 + 2
    plt.close("all")


def test_errors_wrap_as_the_models_residual_does():
    model = static_model(
        3.1, 0.0, residual=lambda y, predicted: (y - predicted + np.pi) % (2 * np.pi) - np.pi
    )
    assert jm.validate(model, {}, [-3.1, np.nan]).rmse[0] == pytest.approx(2 * np.pi - 6.2)


def test_diffuse_start_is_not_scored_and_a_free_run_from_it_is_refused():
    result = jm.validate(LEVEL, nile.PUBLISHED, nile.flows().rename(r"$\nosuch$"))
    assert np.isnan(result.errors[:, 0]).tolist() == [True] + [False] * 99
    assert isinstance(result.to_frame().index, pd.Index) and result.to_frame().index[0] == 1871
    jm.plot.validation(result).canvas.draw()
    plt.close("all")
    with pytest.raises(ValueError, match="set burn_in"):
        jm.validate(LEVEL, nile.PUBLISHED, nile.flows(), horizon=None)
    with pytest.raises(ValueError, match="horizon must be at least 1"):
        jm.validate(LEVEL, nile.PUBLISHED, nile.flows(), horizon=0)


def test_bad_value_under_a_transform_gives_no_figure():
    results = jax.vmap(lambda alpha: jm.validate(AR1, {**TRUTH, "alpha": alpha}, ar1_series()))(
        np.array([3, -1.0])
    )
    assert results.status.failed.tolist() == np.isnan(results.rmse[:, 0]).tolist() == [False, True]
