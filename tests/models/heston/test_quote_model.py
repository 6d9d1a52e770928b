import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmisspec as jm

TRUTH = {"kappa": 3.0, "theta": 0.04, "sigma": 0.6, "rho": -0.7, "noise": 0.5}


@pytest.fixture(scope="module")
def panel():
    """Quotes from the true model, with one day missing and one expiry missing on ten others."""
    rng, dates = np.random.default_rng(0), pd.bdate_range("2024-01-02", periods=50)
    kappa, theta, sigma, _, noise = TRUTH.values()
    c, variances = 2 * kappa / (sigma**2 * (1 - np.exp(-kappa / 252))), [theta]
    for _ in dates:
        centrality = 2 * c * variances[-1] * np.exp(-kappa / 252)
        variances.append(rng.noncentral_chisquare(4 * kappa * theta / sigma**2, centrality) / (2 * c))
    expiries = pd.to_datetime(["2024-04-19", "2024-12-20"])
    levels = {"date": dates.delete(20), "expiry": expiries, "strike": np.arange(85.0, 120, 2.5)}
    table = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    table = table[(table["date"] > dates[9]) | (table["expiry"] == expiries[0])]
    strike, maturity = table["strike"].to_numpy(), (table["expiry"] - table["date"]).dt.days.to_numpy() / 365
    variance = np.array(variances[1:])[dates.get_indexer(table["date"])]
    price = jm.models.heston_price(TRUTH, variance, 100, strike, maturity, 0.03, 0.01, call=strike > 100)
    half_spread = rng.uniform(0.01, 0.05, len(table))
    mid = np.asarray(price) + noise * half_spread * rng.standard_normal(len(table))
    table = table.assign(type=np.where(strike > 100, "C", "P"), bid=mid - half_spread, ask=mid + half_spread)
    grid = {"tenors": (60, 300), "deltas": (0.75, 0.5, 0.25)}
    return jm.models.heston_from_quotes(
        table.assign(spot=100), noise="spread", rate=0.03, dividend=0.01, **grid
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jaxmisspec.DataWarning")
def test_true_parameters_leave_standard_normal_residuals(panel):
    simulated = jm.simulate(panel.model, TRUTH, len(panel), key=jax.random.key(0), inputs=panel.inputs)
    for y in (panel.y, np.asarray(simulated.observations)):
        residuals = np.asarray(jm.filter(panel.model, TRUTH, y, panel.inputs).standardized)
        residuals = residuals[~np.isnan(np.asarray(y))]
        low, high = stats.chi2.interval(0.999, residuals.size)
        assert low < np.sum(residuals**2) < high


def test_a_missing_noise_or_missing_contracts_are_named(panel):
    without_noise = {name: value for name, value in TRUTH.items() if name != "noise"}
    with pytest.raises(ValueError, match="noise"):
        jm.filter(panel.model, without_noise, panel.y, panel.inputs)
    with pytest.raises(ValueError, match=r"pass the panel's \.inputs"):
        jm.filter(panel.model, TRUTH, panel.y)
