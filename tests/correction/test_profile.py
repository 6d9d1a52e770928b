import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm

import jaxmisspec as jm
from benchmarks.shared import nile
from benchmarks.shared.systems import words

matplotlib.use("agg")
LEVEL = jm.models.local_level()


@pytest.mark.slow
def test_nile_limits_are_where_statsmodels_profile_crosses():
    y = nile.flows()
    result, twin = (
        jm.profile(LEVEL, nile.GUESS, y),
        sm.tsa.UnobservedComponents(y.to_numpy(), "llevel", use_exact_diffuse=True),
    )
    assert (result.lower["level_var"], result.upper["level_var"]) == pytest.approx((252, 5985), rel=3e-3)
    best = twin.loglike([float(result.params[name]) for name in nile.PUBLISHED])
    assert result.fit.log_likelihood == pytest.approx(best) and result.fit.aic == pytest.approx(4 - 2 * best)
    for limit in (result.lower["observation_var"], result.upper["observation_var"]):
        rest = scipy.optimize.minimize_scalar(lambda q, r=limit: -twin.loglike([r, np.exp(q)]), (6, 8))
        assert 2 * (best + rest.fun) == pytest.approx(3.8415, abs=2e-3)
    values, deviances = result.curves["level_var"]
    assert (np.diff(values) > 0).all() and min(deviances[[0, -1]]) > result.threshold
    band = jm.plot.profile(result).axes[0].lines[-1]
    assert band.get_xdata() == pytest.approx((252, 5985), rel=3e-3)
    plt.close("all")
    assert "level_var crosses a bound: use `profile`" in words(result.fit)


def test_side_that_the_data_do_not_limit_is_open():
    for seed in range(4):
        result = jm.profile(
            LEVEL, dict.fromkeys(nile.GUESS, 1.0), np.random.default_rng(seed).normal(size=100)
        )
        row = result.to_frame().loc["level_var"]
        assert row["open_below"] and row["lower"] == 0 and "0 (open)" in words(result)
        assert not row["open_above"] and row["estimate"] < row["upper"] < 0.2


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="level must lie"):
        jm.profile(LEVEL, nile.GUESS, nile.flows(), level=95)
    with pytest.raises(ValueError, match="not free"):
        jm.profile(LEVEL, nile.GUESS, nile.flows(), free="level_var", over="observation_var")
