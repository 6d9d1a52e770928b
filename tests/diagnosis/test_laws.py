"""`diagnose` under an observation law."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxmisspec as jm
from benchmarks.shared.counted import MODEL, PERIOD, TRUTH, record
from jaxmisspec import laws

pytestmark = pytest.mark.slow


def test_right_counts_are_left_alone():
    report = jm.diagnose(MODEL, TRUTH, record("none", 0))
    assert report.verdict == "right" and not report.outliers.any()


def test_a_season_in_the_counts_is_named():
    (season,) = jm.diagnose(MODEL, TRUTH, record("season", 0)).repairs
    assert season.kind == "season" and season.values["period"] == pytest.approx(PERIOD, abs=0.1)


def test_overdispersion_is_named_and_the_repaired_model_has_it():
    y = record("overdispersion", 1008)
    report = jm.diagnose(MODEL, TRUTH, y)
    (noise,) = report.repairs
    assert "overdispersion" in str(report) and abs(noise.coefficient - np.log(1.2)) < 3 * noise.stderr
    gaussian = jm.filter(report.model, report.params, y)
    assert gaussian.log_likelihood == pytest.approx(-report._outcome.final.deviance / 2, abs=1e-6)
    referee = jm.filter(report.model, report.params, y, method=jm.Particles(5000, key=jax.random.key(0)))
    assert referee.log_likelihood == pytest.approx(gaussian.log_likelihood, abs=1.5)


def test_an_outlier_is_named_and_the_filter_stays_the_same():
    y = record("none", 0)
    y[100] = 90
    report = jm.diagnose(MODEL, TRUTH, y)
    assert np.flatnonzero(report.outliers).tolist() == [100] and not report.repairs
    assert report.model.method == MODEL.method and "Mark them with NaN" in " ".join(str(report).split())


def test_a_laws_arguments_read_the_users_own_parameters_and_inputs():
    rng, model = (
        np.random.default_rng(0),
        dataclasses.replace(MODEL, observation_law=laws.Binomial(lambda p, u: u["tested"])),
    )
    inputs = {"tested": rng.integers(20, 60, 300), "dose": rng.normal(size=300)}
    y = rng.binomial(inputs["tested"], 1 / (1 + np.exp(-0.4 * inputs["dose"])))
    report = jm.diagnose(model, TRUTH | {"level": 0.1}, y, inputs, kinds="linear")
    assert report.repairs[0].term == "dose" and report.repairs[0].coefficient == pytest.approx(0.4, abs=0.07)
    assert jm.filter(report.model, report.params, y, inputs).status.ok


def test_a_free_run_is_refused():
    with pytest.raises(ValueError, match='Use purpose="filtering"'):
        jm.diagnose(MODEL, TRUTH, record("none", 0), purpose="simulation")
