"""`detect` blames only what the residuals single out."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxmisspec as jm
from benchmarks.shared.systems import (
    LEVEL_TRUTH,
    OSCILLATOR,
    OSCILLATOR_TRUTH,
    level_series,
    oscillator_series,
    words,
)
from tests.reference import sampling_error

LEVEL = jm.models.local_level()


@pytest.mark.slow
def test_slow_sensor_has_lags_of_its_own():
    model = jm.StateSpaceModel(
        lambda p, x, u: p["gamma"] * x, lambda p, x, u: x, lambda p, x, u: 1 - p["gamma"] ** 2, 0.1, 0.0, 1.0
    )
    rates = {0.9: [], 0.99: []}
    for seed in range(200):
        y = np.array(jm.simulate(model, {"gamma": 0.99}, 4000, key=jax.random.key(seed)).observations)
        y[np.arange(4000) % 20 > 0] = np.nan
        for gamma, rejected in rates.items():
            rejected.append(bool(jm.detect(model, {"gamma": gamma}, y).misspecified))
    assert np.mean(rates[0.9]) > 0.95
    assert np.mean(rates[0.99]) == pytest.approx(0.05, abs=3 * sampling_error(0.05, 200))
    wrong = jm.detect(model, {"gamma": 0.9}, y)
    assert wrong.autocorrelations[0, 0] > 0.4 and wrong.ljung_box.p_value[0] < 1e-6


@pytest.mark.parametrize(("name", "value"), [("stiffness", 12.0), ("gain", 3.0), ("damping", 3.0)])
def test_noise_is_not_blamed_for_dynamics_that_are_far_off(name, value):
    for seed in range(5):
        text = words(jm.detect(OSCILLATOR, {**OSCILLATOR_TRUTH, name: value}, *oscillator_series(seed)))
        assert "cannot rank" in text or f"suspect is {name}" in text


@pytest.mark.parametrize(("name", "value"), [("stiffness", 4.3), ("q", 1e-4), ("r", 5e-4)])
def test_value_that_explains_the_misfit_is_blamed(name, value):
    assert f"suspect is {name}," in words(
        jm.detect(OSCILLATOR, {**OSCILLATOR_TRUTH, name: value}, *oscillator_series(0))
    )


def test_outliers_are_named_without_their_echoes_and_a_wrong_value_shows_behind_them():
    y = level_series(1)
    y[[100, 250, 400]] += 60
    verdict = jm.detect(LEVEL, LEVEL_TRUTH, y)
    assert verdict.misspecified and np.flatnonzero(verdict.outliers).tolist() == [100, 250, 400]
    assert "nothing else looks wrong" in words(verdict) and "suspect" not in words(verdict)
    assert "suspect is level_var" in words(jm.detect(LEVEL, {**LEVEL_TRUTH, "level_var": 0.005}, y))


@pytest.mark.slow
def test_outliers_are_named_under_a_transform_too():
    batch = np.stack([level_series(1), level_series(2)])
    batch[1, 77] += 60
    verdicts = jax.vmap(lambda y: jm.detect(LEVEL, LEVEL_TRUTH, y))(batch)
    assert np.argwhere(verdicts.outliers).tolist() == [[1, 77, 0]]
    text = words(jax.tree.map(lambda leaf: leaf[1], verdicts))
    assert "outliers, at row 77" in text and "suspect" not in text


def test_wrong_start_is_blamed_in_place_of_outliers():
    model = dataclasses.replace(LEVEL, initial_mean=lambda p: p["start"], initial_cov=0.0)
    text = words(jm.detect(model, {**LEVEL_TRUTH, "start": 100.0}, level_series(0)))
    assert "suspect is start, which looks too high" in text
