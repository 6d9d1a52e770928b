import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxmisspec as jm
from benchmarks.shared.values import GUESS, TRUTH
from tests.reference import ar1_series, identity, static_model

PAIR = static_model([0.0, 0.0])
INDEFINITE = np.array([[1.0, 2.0], [2.0, 1.0]])


@pytest.mark.parametrize("name", ["transition_cov", "observation_cov", "initial_cov"])
@pytest.mark.parametrize("value", [-1.0, INDEFINITE, np.array([[1.0, 0.5], [0.0, 1.0]]), np.ones(3)])
def test_what_is_no_covariance_is_named_as_a_value_and_as_a_function(name, value):
    with pytest.raises(ValueError, match=name):
        jm.filter(dataclasses.replace(PAIR, **{name: value}), {}, np.zeros((3, 2)))
    function = jax.tree_util.Partial(_constant, np.asarray(value))
    with pytest.raises(ValueError, match=name):
        jm.filter(dataclasses.replace(PAIR, **{name: function}), {}, np.zeros((3, 2)))


def _constant(value, *args):
    return value


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": 0.9}, "transition must be a function"),
        ({"transition": lambda p, x, u: x[0]}, r"transition gives shape \(1,\)"),
        ({"observation": lambda p, x, u: p["gain"] * x}, "'gain'.*not in params"),
        ({"initial_cov": "stationery"}, "Did you mean 'stationary'"),
        ({"initial_mean": np.nan}, "initial_mean"),
        ({"bounds": {"a": (1, 0)}}, "lower bound"),
        ({"bounds": {"a": 1}}, r"\(lower, upper\)"),
        ({"bounds": {"b": (0, 1)}}, "'b', which is not in params"),
        ({"bounds": {"a": (2, None)}}, "'a' = 1 is outside"),
        ({"method": "ekf"}, "method"),
    ],
)
def test_bad_model_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.filter(dataclasses.replace(PAIR, **change), {"a": 1.0}, np.zeros((3, 2)))


@pytest.mark.parametrize(("gamma", "message"), [(np.nan, "'gamma' = nan"), ("0.8", "'gamma' is '0.8'")])
def test_bad_parameter_is_named(gamma, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.filter(jm.models.ar1(), {**GUESS, "gamma": gamma}, [1.0])


def test_simulation_has_the_models_moments():
    noise, count = np.array([[2.0, 1.0], [1.0, 0.5]]), 20_000  # Singular
    model = jm.StateSpaceModel(lambda p, x, u: 0 * x + u, identity, noise, [0.3, 0.0], [0.0, 0.0], 1.0)
    run = jm.simulate(model, {}, count, key=jax.random.key(1), inputs=np.full(count, 5.0))
    assert_allclose(run.observations.mean(axis=0), 5, atol=4 * np.sqrt(2.3 / count))
    assert_allclose(np.cov(run.observations.T), noise + np.diag([0.3, 0]), rtol=4 * np.sqrt(2.2 / count))
    assert_allclose(run.states[:, 0] - 5, 2 * (run.states[:, 1] - 5), atol=1e-12)


def test_simulation_starts_from_the_initial_law():
    keys = jax.random.split(jax.random.key(0), 20_000)
    first = jax.vmap(lambda key: jm.simulate(jm.models.ar1(), TRUTH, 1, key=key).states[0, 0])(keys)
    assert first.var() == pytest.approx(0.1 / 0.19, rel=4 * np.sqrt(2 / len(keys)))


def test_simulation_reports_its_first_bad_row():
    with pytest.warns(jm.NumericalWarning, match="step 1"):
        jm.simulate(jm.models.square_root(), {"alpha": 1.0, "gamma": 20.0}, 5, key=jax.random.PRNGKey(0))


@pytest.mark.parametrize(
    ("steps", "key", "message"), [(0, None, "steps"), (5.0, None, "steps"), (5, 0, "key")]
)
def test_bad_simulation_arguments_are_named(steps, key, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.simulate(jm.models.ar1(), TRUTH, steps, key=key)


def test_outputs_too_large_for_memory_are_refused():
    with pytest.raises(ValueError, match=r"limit is [\d.]+ GB"):
        jm.simulate(jm.models.ar1(), TRUTH, 10**13, key=jax.random.key(0))
    wide = jm.StateSpaceModel(identity, lambda p, x, u: x[0], 1.0, 1.0, np.zeros(1000), 1.0)
    with pytest.raises(ValueError, match=r"1000 states.*limit is"):
        jm.filter(wide, {}, np.zeros(10**6))
    with pytest.raises(ValueError, match=r"lags.*limit is"):
        jm.detect(jm.models.ar1(), GUESS, np.arange(2e6), lags=10**6)


class Dynamics(eqx.Module):
    weights: jax.Array
    activation: object


@pytest.mark.slow
def test_parameters_may_be_modules_with_named_and_frozen_entries():
    model = jm.StateSpaceModel(
        transition=lambda p, x, u: p["net"].activation(p["net"].weights[0, 0] * x),
        observation=lambda p, x, u: p["net"].weights[0, 1] * p["gains"][0] * x,
        transition_cov=0.1,
        observation_cov=0.2,
        initial_mean=0.0,
        initial_cov="stationary",
        bounds={"net.weights": (0, None), "net.weights[0,0]": (-1, 1)},
        frozen="gains",
    )
    params, y = {"net": Dynamics(jnp.array([[0.0, 2.8]]), jnp.positive), "gains": [1]}, ar1_series()
    fit, plain = jm.correct(model, params, y), jm.correct(jm.models.ar1(), GUESS, y)
    assert fit.names == ["net.weights[0,0]", "net.weights[0,1]"]
    assert_allclose(fit.params["net"].weights, [[plain.params["gamma"], plain.params["alpha"]]], rtol=1e-4)
    assert fit.params["net"].activation is jnp.positive
    assert (fit.params["gains"], fit.stderr["gains"]) == ([1], [0])


SPRING = np.array([[0.0, 1.0], [-4.0, -0.3]])


def _spring(p, x, u):
    return SPRING @ x


def test_discretize_converges_to_the_matrix_exponential_at_fourth_order():
    x, exact = jnp.array([1.0, 0.0]), scipy.linalg.expm(0.5 * SPRING)[:, 0]
    errors = [np.linalg.norm(jm.discretize(_spring, 0.5, substeps=k)({}, x, None) - exact) for k in (8, 16)]
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.1)
    with pytest.raises(ValueError, match="dt must be one positive number"):
        jm.discretize(_spring, np.ones(3))


@pytest.mark.slow
def test_per_row_steps_agree_with_a_diffrax_solver():
    def solved(p, x, dt):
        term = diffrax.ODETerm(lambda t, state, args: _spring(p, state, dt))
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, dt, dt / 8, x, adjoint=diffrax.ForwardMode()).ys[
            0
        ]

    steps, y = np.array([0.1, 0.3, 0.05, 0.2]), np.array([1.0, 0.5, 0.4, 0.0])
    ours, theirs = (
        jm.filter(
            jm.StateSpaceModel(transition, lambda p, x, u: x[0], 0.01, 0.1, [1.0, 0.0], 1.0), {}, y, steps
        )
        for transition in (jm.discretize(_spring, lambda dt: dt, substeps=20), solved)
    )
    assert_allclose(ours.means, theirs.means, atol=1e-7)
