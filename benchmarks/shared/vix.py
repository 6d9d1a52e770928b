"""Log VIX as an AR(1) around a mean plus noise, here and in statsmodels."""

import numpy as np
from arch.data import vix
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxmisspec as jm

MODEL = jm.StateSpaceModel(
    transition=lambda p, x, u: p["persistence"] * x,
    observation=lambda p, x, u: p["mean"] + x,
    transition_cov=lambda p, x, u: p["shock_var"],
    observation_cov=lambda p, x, u: p["noise_var"],
    initial_mean=0.0,
    initial_cov="stationary",
    bounds={"persistence": (-1, 1), "shock_var": (0, None), "noise_var": (0, None)},
)
GUESS = {"mean": 3.0, "persistence": 0.9, "shock_var": 0.01, "noise_var": 0.001}


def log_vix():
    """One row for each trading day. The dates are dropped, since a holiday is no step."""
    return np.log(vix.load()["vix"]).dropna().reset_index(drop=True)


def statsmodels_fit(y):
    fit = SARIMAX(y.to_numpy(), exog=np.ones(len(y)), order=(1, 0, 0), measurement_error=True).fit(
        disp=False, method="nm", maxiter=5000, xtol=1e-8, ftol=1e-12
    )
    return dict(zip(("mean", "persistence", "noise_var", "shock_var"), fit.params.tolist(), strict=True))
