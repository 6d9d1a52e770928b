import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxmisspec as jm
from benchmarks.shared.linear import OBJECTIVES, linear_case, objective_gradient_gap
from benchmarks.shared.values import GUESS
from jaxmisspec._innovations.residuals import Coverage
from jaxmisspec._residuals import moments
from tests.reference import ar1_series


@pytest.mark.slow_except("whiteness-interpolation")
@pytest.mark.parametrize(("objective", "residual"), OBJECTIVES)
def test_gradient_matches_finite_differences_with_gaps(objective, residual):
    assert objective_gradient_gap(objective, residual) < 1e-6


@pytest.mark.parametrize("residual", ["interpolation", "innovation"])
def test_paper_and_squared_are_the_printed_sums(residual):
    model, params, y = linear_case(2, 2, missing=0)
    values = np.asarray(getattr(jm.filter(model, params, y), residual + "s"))
    values = values - values.mean(axis=0)
    gamma = np.array([(values[h:] * values[:-h]).sum(axis=0) / (len(y) - 1) for h in (1, 2, 3)])
    for objective, expected in (("paper", gamma.sum()), ("squared", (gamma**2).sum())):
        assert jm.loss(model, params, y, objective=objective, residual=residual, lags=3) == pytest.approx(
            expected
        )


@pytest.mark.slow
@pytest.mark.parametrize("channels", [2, 20])
def test_whiteness_is_the_sum_of_its_moments_and_lags_follow_each_channels_readings(channels):
    model, params, y = linear_case(2, channels, correlated=False)
    e = np.asarray(jm.filter(model, params, y).standardized)[4:]
    counts, squares = np.isfinite(e).sum(axis=0), np.nanmean(e**2, axis=0)

    def correlation_term(i, j, lag):
        now, past = (e[np.isfinite(e[:, i]), i],) * 2 if i == j else (e[:, i], e[:, j])
        products = now[lag:] * past[: len(past) - lag]
        return np.isfinite(products).sum() * np.nanmean(products) ** 2 / (squares[i] * squares[j])

    total = np.sum(counts * (np.nanmean(e, axis=0) ** 2 / squares + np.log(squares) ** 2 / 2))
    for i in range(channels):
        total += sum(correlation_term(i, i, lag) for lag in (1, 2, 3)) * (1 + 2 / counts[i])
        for j in range(i + 1, min(channels, i + 9)):
            total += correlation_term(i, j, 0) + correlation_term(i, j, 1) + correlation_term(j, i, 1)
    rows = np.isfinite(e).any(axis=1).sum()
    assert jm.loss(model, params, y, lags=3, burn_in=4) == pytest.approx(total / rows)


@pytest.mark.slow
def test_likelihood_is_the_filters_and_has_a_right_hessian():
    model, y = jm.models.ar1(), ar1_series()

    def loss(gamma):
        return jm.loss(model, {**GUESS, "gamma": gamma}, y, objective="likelihood")

    assert loss(0.8) == pytest.approx(-jm.filter(model, GUESS, y).log_likelihood)
    assert jax.hessian(loss)(0.8) == pytest.approx(
        float(loss(0.8001) - 2 * loss(0.8) + loss(0.7999)) / 1e-8, rel=1e-4
    )


def test_bad_value_under_a_transform_gives_infinity():
    y = ar1_series()
    values = jax.vmap(lambda alpha: jm.loss(jm.models.ar1(), {**GUESS, "alpha": alpha}, y))(
        np.array([3, -1, np.nan])
    )
    assert np.isfinite(values[0]) and (values[1:] == np.inf).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "whitness"}, "Did you mean 'whiteness'"),
        ({"residual": "zeta"}, "residual"),
        ({"lags": 0}, "lags must be at least 1"),
        ({"lags": 2.5}, "lags must be a Python integer"),
        ({"lags": 600}, "at least 605"),
        ({"burn_in": 500}, "burn_in"),
    ],
)
def test_bad_option_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.loss(jm.models.ar1(), GUESS, ar1_series(), **options)


def test_the_moments_have_the_first_and_second_derivatives_of_finite_differences():
    rng = np.random.default_rng(0)
    values, scored = rng.normal(size=(30, 2)), rng.random((30, 2)) > 0.2
    readings = moments.Readings(Coverage(jax.numpy.asarray(values), scored, None, None, None), lags=4)
    check_grads(jax.jit(readings.lag_sums), (values,), order=2)
