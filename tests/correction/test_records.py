import dataclasses

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxmisspec as jm
from benchmarks.shared.records import WITH_OFFSET, ar1_records, lengths
from benchmarks.shared.systems import words
from benchmarks.shared.values import GUESS, TRUTH
from tests.reference import sampling_error

AR1, SIZES = jm.models.ar1(), lengths(60)
OFFSET_GUESS = {**GUESS, "offset": 0.0}


def dense_deviance(params, ys, offsets=0):
    """Twice the negative log-likelihood, from each record's whole covariance matrix."""
    total, gamma = 0, float(params["gamma"])
    for y, offset in zip(ys, np.broadcast_to(offsets, len(ys)), strict=True):
        lags = np.abs(np.subtract.outer(range(len(y)), range(len(y))))
        cov = float(params["alpha"]) ** 2 * 0.1 / (1 - gamma**2) * gamma**lags + 0.2 * np.eye(len(y))
        total += np.linalg.slogdet(2 * np.pi * cov)[1] + (y - offset) @ np.linalg.solve(cov, y - offset)
    return total


def test_likelihood_is_the_sum_over_records_of_very_unequal_lengths():
    ys = ar1_records(0, [300, *[3] * 20, 1])
    value = jm.loss(AR1, GUESS, jm.Records(ys), objective="likelihood")
    assert 2 * value == pytest.approx(dense_deviance(GUESS, ys))


def test_no_lag_crosses_from_one_record_to_the_next():
    ys, rng = ar1_records(0, [12, 9, 14, 7]), np.random.default_rng(0)
    model = dataclasses.replace(AR1, observation=lambda p, x, u: p["alpha"] * x * np.array([1, 0.5]) + u)
    ys, inputs = [np.c_[y, rng.normal(size=len(y))] for y in ys], [rng.normal(size=len(y)) for y in ys]
    for objective in ("whiteness", "paper"):
        forward, backward = (
            jm.loss(
                model, GUESS, jm.Records(ys[::way], inputs[::way]), objective=objective, lags=3, burn_in=1
            )
            for way in (1, -1)
        )
        assert forward == pytest.approx(float(backward), rel=1e-10)


def test_one_record_is_the_series_itself():
    (y,) = ar1_records(0, [500])
    assert jm.loss(AR1, GUESS, jm.Records([y])) == pytest.approx(float(jm.loss(AR1, GUESS, y)))


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["whiteness", "likelihood"])
def test_pooled_fits_are_calibrated(objective):
    fits = [
        jm.correct(AR1, GUESS, jm.Records(ar1_records(seed, SIZES)), objective=objective)
        for seed in range(300)
    ]
    slack = 3.5 * sampling_error(0.05, 300)
    assert np.mean([fit.p_value < 0.05 for fit in fits]) == pytest.approx(0.05, abs=slack)
    assert np.mean([bool(fit.odd_records) for fit in fits]) < 0.01 + 3.5 * sampling_error(0.01, 300)
    for name, value in TRUTH.items():
        covered = [abs(fit.params[name] - value) < 1.96 * fit.stderr[name] for fit in fits]
        assert np.mean(covered) == pytest.approx(0.95, abs=slack)


@pytest.mark.slow
def test_record_that_does_not_fit_the_others_is_named():
    ys = {f"trial {i}": y for i, y in enumerate(ar1_records(1, SIZES))}
    odd = f"trial {np.argmax(SIZES)}"
    ys[odd] = 2.2 * ys[odd]
    for result in (jm.correct(AR1, GUESS, jm.Records(ys)), jm.detect(AR1, TRUTH, jm.Records(ys))):
        assert result.odd_records == [odd] and f"Record '{odd}' does not fit the others" in words(result)
    ys["trial 3"][2] += 100
    assert "row 2 of record 'trial 3'" in words(jm.detect(AR1, TRUTH, jm.Records(ys)))


@pytest.mark.slow
@pytest.mark.parametrize("count", [pytest.param(3, marks=pytest.mark.slow), 40])
def test_own_parameters_reach_the_minimum_with_the_errors_of_least_squares(count):
    offsets = np.linspace(-5, 5, count)
    ys = [y + offset for y, offset in zip(ar1_records(2, lengths(count, 30, 40)), offsets, strict=True)]
    fit = jm.correct(WITH_OFFSET, OFFSET_GUESS, jm.Records(ys, own="offset"), objective="likelihood")
    assert fit.status.ok and fit.params["offset"].shape == fit.stderr["offset"].shape == (count,)
    assert -2 * fit.log_likelihood == pytest.approx(dense_deviance(fit.params, ys, fit.params["offset"]))
    for record in (0, count - 1):
        along = lambda offset: dense_deviance(fit.params, [ys[record]], offset)  # noqa: B023, E731
        best = scipy.optimize.minimize_scalar(along).x
        assert fit.params["offset"][record] == pytest.approx(best, abs=1e-3)
        claimed = (along(best + 1) - along(best)) ** -0.5
        assert fit.stderr["offset"][record] == pytest.approx(claimed, rel=1e-3 if count > 3 else 0.5)
    for name in GUESS:
        for step in (-0.02, 0.02):
            moved = {**fit.params, name: fit.params[name] + step * fit.stderr[name]}
            assert dense_deviance(moved, ys, fit.params["offset"]) > -2 * fit.log_likelihood


@pytest.mark.slow
def test_many_own_parameters_do_not_fail_the_structure_test_and_their_bias_is_said():
    sizes = lengths(200, 20, 40)
    fits = [
        jm.correct(WITH_OFFSET, OFFSET_GUESS, jm.Records(ar1_records(seed, sizes), own="offset"))
        for seed in range(30)
    ]
    assert all(fit.converged for fit in fits) and "biases shared variances" in words(fits[0])
    assert np.mean([fit.p_value < 0.05 for fit in fits]) < 0.05 + 3.5 * sampling_error(0.05, 30)


def test_own_value_is_given_once_or_for_each_record_even_if_it_is_as_long_as_the_records():
    model = jm.StateSpaceModel(lambda p, x, u: x, lambda p, x, u: x, 1.0, 1.0, lambda p: p["start"], 0.0)
    ys, starts = list(np.random.default_rng(0).normal(size=(2, 8, 2))), np.array([[1.0, 2.0], [3.0, 4.0]])
    for given, each in ((starts, starts), (starts[0], starts[[0, 0]])):
        pooled = jm.loss(model, {"start": given}, jm.Records(ys, own="start"), objective="likelihood")
        alone = [
            jm.loss(model, {"start": s}, y, objective="likelihood") for s, y in zip(each, ys, strict=True)
        ]
        assert pooled == pytest.approx(float(sum(alone)))


@pytest.mark.slow
def test_gradient_of_a_pooled_loss_matches_finite_differences():
    ys = ar1_records(0, [20, 6, 11])
    records, offsets = jm.Records(ys, own="offset"), np.array([0.1, -0.2, 0.3])
    slopes = jax.grad(lambda p: 2 * jm.loss(WITH_OFFSET, p, records, objective="likelihood"))(
        {**GUESS, "offset": offsets}
    )
    assert_allclose(
        slopes["offset"],
        scipy.optimize.approx_fprime(offsets, lambda o: dense_deviance(GUESS, ys, o)),
        atol=1e-5,
    )


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame])
def test_long_table_gives_records_in_order_of_appearance_with_inputs_by_name(table):
    frame = table({"run": list("bbaab"), "level": [1.0, 2, 3, 4, 5], "push": [0.0, 1, 0, 1, 2]})
    records = jm.Records.from_frame(frame, by="run", y="level", inputs=["push"])
    assert (records.names, records.lengths) == (["b", "a"], [3, 2])
    model = dataclasses.replace(AR1, observation=lambda p, x, u: p["alpha"] * x + u["push"])
    value = jm.loss(model, GUESS, records, objective="likelihood")
    assert 2 * value == pytest.approx(dense_deviance(GUESS, [np.array([1, 1, 3.0]), np.array([3, 3.0])]))
    with pytest.raises(ValueError, match="Did you mean 'level'"):
        jm.Records.from_frame(frame, by="run", y="levl")


@pytest.mark.parametrize(
    ("ys", "options", "message"),
    [
        ({"a": np.ones((9, 2)), "b": np.ones(9)}, {}, "Record 'b'.*same channels"),
        ([np.ones(9), []], {}, "Record 1: y is empty"),
        ([], {}, "no record"),
        ([np.ones(9)] * 2, {"inputs": [np.ones(9)]}, "one item for each of the 2"),
        ([np.ones(9)] * 2, {"inputs": [np.ones(9), np.ones(8)]}, "Record 1: inputs has shape"),
        ([np.arange(9), [1, np.inf]], {}, "row 1 of record 1"),
        ([np.arange(9)] * 2, {"own": "gama"}, "own names 'gama'.*Did you mean 'gamma'"),
    ],
)
def test_bad_records_are_named(ys, options, message):
    with pytest.raises(ValueError, match=message):
        jm.correct(AR1, GUESS, jm.Records(ys, **options))
