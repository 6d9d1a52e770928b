"""The Nile's annual flow, and the variances of Durbin and Koopman (2012)."""

from statsmodels.datasets import nile

PUBLISHED = {"observation_var": 15099.0, "level_var": 1469.1}
GUESS = {"observation_var": 5000.0, "level_var": 5000.0}


def flows():
    return nile.load_pandas().data.astype({"year": int}).set_index("year")["volume"]
