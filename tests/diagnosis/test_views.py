"""With no repair to try, a wrong model is still not cleared, and the report says what was seen."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import jaxmisspec as jm
from benchmarks.shared import right_models
from tests.diagnosis.first_order import DISCRETE, VALUES, record


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("season", "repeat every 12 rows"),
        ("delay", "its value 7 rows earlier"),
        ("variance_change", "rises"),
        ("clustering", "comes in bursts"),
        ("proportional", "variance of the residuals of y depends on level"),
        ("change", "ask for a higher b"),
        ("curve", "mean of the residuals of y depends on push"),
    ],
)
def test_each_view_says_what_it_saw(fault, words):
    report = jm.diagnose(DISCRETE, VALUES, *record(fault), kinds=[])
    assert report.verdict == "unexplained" and words in report.misfit
    assert "<svg" in report.to_html().partition("What is still wrong")[2].partition("Parameters")[0]


def test_a_change_is_dated_and_is_no_run_of_outliers():
    (y, inputs), dates = record("variance_change"), pd.period_range("1950-01", periods=600, freq="M")
    report = jm.diagnose(DISCRETE, VALUES, pd.Series(y, dates), inputs.set_index(dates), kinds=[])
    assert "1975-0" in report.misfit and report.outliers.sum() <= 3


def test_right_says_what_was_looked_for():
    report = jm.diagnose(DISCRETE, VALUES, *record())
    text = " ".join(str(report).split())
    assert report.verdict == "right" and "seasons" in text and "A short record passes most models" in text


@pytest.mark.slow
def test_no_verdict_clears_what_the_structure_test_rejects():
    """AR(1) plus noise on drawn AR(2) series. Most fits put the sensor's variance at its bound."""
    rng, rejected = np.random.default_rng(0), 0
    for _ in range(15):
        radius, turn = rng.uniform(0.5, 0.95), rng.uniform(0.3, 1.5)
        y = scipy.signal.lfilter([1], [1, -2 * radius * np.cos(turn), radius**2], rng.normal(size=164))[50:]
        report = jm.diagnose(right_models.AR1, right_models.AR1_TRUTH, y + 3, kinds=[])
        if report.fit.p_value < 1e-3:
            rejected += 1
            assert report.verdict == "unexplained"
    assert rejected >= 8


@pytest.mark.slow
def test_a_value_at_its_bound_hides_no_term():
    """With its variance below zero, the sensor's noise could imitate these steps' colour."""
    y = np.cumsum(scipy.signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=200)))
    report = jm.diagnose(
        jm.models.local_level(), {"level_var": 1.0, "observation_var": 1.0}, y, kinds="coloured"
    )
    assert report.repairs[0].values["memory"] == pytest.approx(0.6, abs=0.2)


@pytest.mark.slow
def test_a_right_structure_is_seldom_faulted():
    # At a rate of 5%, more than 8 of 60 comes 3 times in 1,000. At 20% it comes 87 times in 100.
    verdicts = [
        jm.diagnose(*right_models.ar1(seed, 100, **noise)).verdict
        for noise in right_models.NOISES.values()
        for seed in range(20)
    ]
    assert sum(verdict in ("repaired", "unexplained") for verdict in verdicts) <= 8
