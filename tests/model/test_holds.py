"""Inputs within a step, against closed forms and against a model that is given each row's last input."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.signal
from numpy.testing import assert_allclose

import jaxmisspec as jm
from tests.reference import first_state

DT, PARAMS, ROWS = 0.5, {"rate": 0.8, "gain": 2.0}, 61


def lag(p, x, u):
    return p["gain"] * u - p["rate"] * x


def by_hand(p, x, u):
    """The exact response to a ramp from u[1] to u[0]."""
    kept = jnp.exp(-p["rate"] * DT)
    late = 1 - (1 - kept) / (p["rate"] * DT)
    return kept * x + p["gain"] / p["rate"] * (late * u[0] + (1 - kept - late) * u[1])


def model_of(transition, transition_cov=0.01):
    return jm.StateSpaceModel(transition, first_state, transition_cov, 0.01, 0.0, 0.1)


def with_last(u):
    return np.stack([u, np.r_[u[0], u[:-1]]], axis=1)


def drawn(seed=0, rows=ROWS):
    rng = np.random.default_rng(seed)
    u, x, y = rng.normal(size=rows), 0.0, []
    for pair in with_last(u):
        x = float(by_hand(PARAMS, x, pair)) + 0.1 * rng.normal()
        y.append(x + 0.1 * rng.normal())
    return np.array(y), u


LINEAR, BY_HAND = model_of(jm.discretize(lag, DT, substeps=24, hold="linear")), model_of(by_hand)
CONSTANT = model_of(jm.discretize(lag, DT, substeps=24))
Y, U = drawn()


def path(transition, inputs, rows=3):
    model = jm.StateSpaceModel(transition, first_state, 0.0, 0.0, 0.0, 0.0)
    return jm.simulate(model, {}, rows, key=jax.random.key(0), inputs=inputs).states[:, 0]


TIMES = np.array([0.5, 1.0, 1.5])
CLOCKS = {
    "dict": ({"t": TIMES}, "t", lambda u: u["t"]),
    "series": (pd.Series(TIMES, name="t"), "t", lambda u: u),
    "position": (np.stack([0 * TIMES, TIMES], axis=1), 1, lambda u: u[1]),
    "frame read by position": (pd.DataFrame({"a": 1.0, "t": TIMES}), "t", lambda u: u[1]),
    "frame in a dict": ({"log": pd.DataFrame({"a": 1, "t": TIMES})}, "t", lambda u: u["log"]["t"]),
    "frame and lax": (pd.DataFrame({"a": 1.0, "t": TIMES}), "t", lambda u: u["t"] * jax.lax.abs(u)[0]),
}


@pytest.mark.slow_except("dict-constant")
@pytest.mark.parametrize("hold", ["constant", "linear"])
@pytest.mark.parametrize("form", CLOCKS)
def test_time_runs_on_within_every_step(form, hold):
    inputs, time, read = CLOCKS[form]
    step = jm.discretize(lambda p, x, u: jnp.sin(2 * read(u)) - x, DT, substeps=4, hold=hold, time=time)
    exact = (np.sin(2 * TIMES) - 2 * np.cos(2 * TIMES) + 2 * np.exp(-TIMES)) / 5
    assert_allclose(path(step, inputs), exact, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("table", [dict, pd.DataFrame])
def test_a_time_of_whole_numbers_runs_on_and_an_index_is_held(table):
    def rate(p, x, u):
        return jnp.array([1.0, 10.0])[u["gear"]] * u["force"] + u["t"]

    inputs = table({"gear": np.array([0, 1, 0]), "force": np.array([1.0, 3.0, 7.0]), "t": np.arange(1, 4)})
    found = path(jm.discretize(rate, 1.0, hold="linear", time="t"), inputs)
    assert_allclose(np.diff(found, prepend=0), [1 + 0.5, 10 * 2 + 1.5, 5 + 2.5])


@pytest.mark.slow
def test_a_frames_whole_numbers_are_held_when_read_by_position_too():
    model = model_of(jm.discretize(lambda p, x, u: u[0] * u[1], 1.0, hold="linear"), 0.0)
    inputs = pd.DataFrame({"on": [1, 0, 1], "force": [1.0, 3.0, 7.0]})
    simulation = jm.simulate(model, {}, 3, key=jax.random.key(0), inputs=inputs)
    assert_allclose(np.diff(simulation.states[:, 0]), [0, 5], atol=1e-12)
    assert_allclose(jm.filter(model, {}, np.full(3, np.nan), simulation.inputs).means[:, 0], [1, 1, 6])
    with pytest.warns(jm.DataWarning, match="moves no input"):
        jm.filter(model, {}, np.zeros(3), inputs.astype(int))


@pytest.mark.slow
def test_the_exponential_method_is_exact_for_a_ramp_over_a_long_step():
    slope, loading, u = np.array([[0, 1], [-40.0, -0.6]]), np.array([0, 1.0]), np.r_[0, U[:8]]
    step = jm.discretize(lambda p, x, u: slope @ x + loading * u, 3.0, stiff=True, hold="linear")
    model = jm.StateSpaceModel(step, first_state, 0.0, 0.0, [0.0, 0.0], 0.0)
    exact = scipy.signal.lsim((slope, loading[:, None], [[1, 0]], [[0]]), u, 3.0 * np.arange(9))[2]
    assert_allclose(jm.simulate(model, {}, 9, key=jax.random.key(0), inputs=u).states, exact, atol=1e-12)


@pytest.mark.slow
def test_the_exponential_method_names_a_step_too_long_for_its_clock():
    step = jm.discretize(lambda p, x, u: jnp.sin(2 * u) - x, 3.0, stiff=True, time=0)
    with pytest.warns(jm.NumericalWarning, match="too long"):
        path(step, 6 * TIMES)


@pytest.mark.slow
def test_noise_follows_the_inputs_and_the_clock_and_a_step_of_zero_has_none():
    def rate(p, x, u):
        return -u["rate"] * x

    options = {"substeps": 200, "hold": "linear", "time": "t"}
    noise = jax.jit(jm.discretize_noise(rate, lambda p, x, u: u["t"] ** 2, lambda u: u["dt"], **options))
    row, last = {"rate": 3.0, "t": 2.0, "dt": 0.5}, {"rate": 1.0, "t": 1.5, "dt": 9.0}
    exact = scipy.integrate.solve_ivp(
        lambda t, cov: t**2 - 2 * (1 + 4 * (t - 1.5)) * cov, (1.5, 2), [0], rtol=1e-10, atol=1e-12
    )
    assert_allclose(noise(None, 1.0, row, last)[0, 0], exact.y[0, -1], rtol=1e-4)
    assert noise(None, 1.0, row | {"dt": 0.0}, last) == 0


CALLS = {
    "filter": lambda *a: jm.filter(*a).means,
    "unscented": lambda *a: jm.filter(*a, method=jm.UKF()).means,
    "smooth": lambda *a: jm.smooth(*a).means,
    "validate": lambda *a: jm.validate(*a, horizon=3).predictions,
    "free run": lambda *a: jm.validate(*a, horizon=None).predictions,
    "simulate": lambda m, p, y, u: jm.simulate(m, p, len(y), key=jax.random.key(0), inputs=u).observations,
    "correct": lambda *a: jm.correct(*a, objective="likelihood").params["rate"],
    "detect": lambda *a: jm.detect(*a).residuals,
    "gradient": lambda m, p, y, u: jax.grad(lambda p: jm.loss(m, p, y, u, objective="likelihood"))(p)["rate"],
    "batch": lambda m, p, y, u: jax.vmap(lambda u: jm.filter(m, p, y, u).means)(np.stack([u, -u])),
    "theory": lambda m, p, y, u: jm.theory.moments(m, p, p | {"gain": 1}, steps=ROWS, inputs=u).error_means,
}


@pytest.mark.slow_except("filter")
@pytest.mark.parametrize("name", CALLS)
def test_a_linear_hold_equals_the_exact_response_to_each_ramp(name):
    call = CALLS[name]
    assert_allclose(call(LINEAR, PARAMS, Y, U), call(BY_HAND, PARAMS, Y, with_last(U)), atol=1e-6)


@pytest.mark.slow
def test_a_forecast_moves_on_from_the_last_input_even_to_whole_numbers():
    future, pairs = np.array([3, 0, 1]), with_last(np.r_[U, 3, 0, 1])
    exact = jm.forecast(BY_HAND, PARAMS, Y, pairs[:-3], steps=3, future_inputs=pairs[-3:])
    assert_allclose(jm.forecast(LINEAR, PARAMS, Y, U, steps=3, future_inputs=future).means, exact.means, 1e-7)


@pytest.mark.slow
def test_each_record_starts_with_its_own_first_input():
    ys, us = [Y[:40], Y[40:]], [U[:40], U[40:]]
    ours, theirs = jm.Records(ys, us), jm.Records(ys, [with_last(u) for u in us])
    losses = [jm.loss(m, PARAMS, y, objective="likelihood") for m, y in ((LINEAR, ours), (BY_HAND, theirs))]
    assert_allclose(*losses, atol=1e-6)
    ahead = jm.forecast(LINEAR, PARAMS, ours, steps=1, future_inputs=[[5.0], [5.0]])
    exact = jm.forecast(BY_HAND, PARAMS, theirs, steps=1, future_inputs=[np.array([[5, u[-1]]]) for u in us])
    assert_allclose([one.means for one in ahead], [one.means for one in exact], rtol=1e-7)


@pytest.mark.slow
def test_a_large_model_keeps_the_hold_once_its_gain_has_settled():
    rates, (y, u) = np.linspace(0.5, 2, 10), drawn(1, 300)
    models = [
        jm.StateSpaceModel(step, lambda p, x, u: x.sum(), 0.01, 0.01, np.zeros(10), 0.1)
        for step in (LINEAR.transition, by_hand)
    ]
    found = [
        jm.filter(m, PARAMS | {"rate": rates}, y, v).means
        for m, v in zip(models, (u, with_last(u)), strict=True)
    ]
    assert_allclose(*found, atol=1e-6)


@pytest.mark.slow
def test_a_saved_stream_carries_the_last_input(tmp_path):
    u = np.r_[U[:20], 2, 3, U[22:]]
    state, means = None, []
    for rows, inputs in (
        (slice(20), u[:20]),
        (slice(20, 21), [2]),
        (slice(21, 22), [3]),
        (slice(22, None), u[22:]),
    ):
        result = jm.filter(LINEAR, PARAMS, Y[rows], inputs, state=state)
        jm.save_state(tmp_path / "state", result.state)
        state = jm.load_state(tmp_path / "state")
        means.append(result.means)
    assert_allclose(np.concatenate(means), jm.filter(LINEAR, PARAMS, Y, u).means, atol=1e-12)
    plain = jm.filter(CONSTANT, PARAMS, Y, U).state
    assert (plain.version, state.version) == (1, 2)
    for model, other in ((LINEAR, plain), (CONSTANT, state)):
        with pytest.raises(ValueError, match="`hold` differs"):
            jm.filter(model, PARAMS, Y, U, state=other)
    with pytest.raises(ValueError, match="another form of inputs"):
        jm.filter(LINEAR, PARAMS, Y, U[:, None], state=state)


@pytest.mark.slow
def test_a_stream_of_frames_goes_on_in_any_order_of_columns_and_in_a_scan(tmp_path):
    model = model_of(jm.discretize(lambda p, x, u: lag(p, x, u["force"] * u["on"]), DT, hold="linear"))
    frame = pd.DataFrame({"force": U, "on": np.arange(ROWS) % 2})
    whole, first = jm.filter(model, PARAMS, Y, frame), jm.filter(model, PARAMS, Y[:30], frame[:30])
    jm.save_state(tmp_path / "state", first.state)
    later = jm.filter(
        model, PARAMS, Y[30:], frame[30:][["on", "force"]], state=jm.load_state(tmp_path / "state")
    )
    assert_allclose(later.means, whole.means[30:], atol=1e-12)

    def advance(state, row):
        return jm.filter(LINEAR, PARAMS, *row, state=state).state, None

    last = jax.lax.scan(advance, jm.filter(LINEAR, PARAMS, Y[:1], U[:1]).state, (Y[1:, None], U[1:, None]))[0]
    assert_allclose(last.mean, jm.filter(LINEAR, PARAMS, Y, U).means[-1], atol=1e-12)


@pytest.mark.slow
def test_a_monitor_carries_the_last_input_over_blocks_and_files(tmp_path):
    y, u = drawn(2, 1200)
    whole = jm.monitor(LINEAR, PARAMS, y, u, free=[])
    assert_allclose(
        whole.statistic, jm.monitor(BY_HAND, PARAMS, y, with_last(u), free=[]).statistic, atol=1e-4
    )
    first = jm.monitor(LINEAR, PARAMS, y[:50], u[:50], free=[]).state
    jm.save_state(tmp_path / "state", first)
    eqx.tree_serialise_leaves(tmp_path / "leaves", first)
    for state in (
        jm.load_state(tmp_path / "state"),
        eqx.tree_deserialise_leaves(tmp_path / "leaves", whole.state),
    ):
        later = jm.monitor(LINEAR, PARAMS, y[50:], u[50:], free=[], state=state)
        assert_allclose(later.statistic, whole.statistic[50:], atol=1e-9)
    assert int(first.version) == 3
    with pytest.raises(ValueError, match="`hold` differs"):
        jm.monitor(CONSTANT, PARAMS, y, u, free=[], state=first)


@pytest.mark.slow
def test_a_study_uses_the_hold_and_is_known_by_it(tmp_path):
    def study(model, inputs, **options):
        options |= {"replications": 2, "key": jax.random.key(0), "objective": "likelihood"}
        return jm.monte_carlo(model, PARAMS, PARAMS, steps=ROWS, inputs=inputs, **options)

    found = study(LINEAR, U, directory=tmp_path)
    assert_allclose(found.estimates["gain"], PARAMS["gain"], atol=0.25)  # Four standard errors
    with pytest.raises(ValueError, match="transition gives other values"):
        study(CONSTANT, U, directory=tmp_path)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="Did you mean 'linear'"):
        jm.discretize(lag, DT, hold="liner")
    with pytest.raises(TypeError, match="name of an input"):
        jm.discretize_noise(lag, 1.0, DT, time=0.5)
    for inputs in ({"time": TIMES}, pd.DataFrame({"time": TIMES})):
        with pytest.raises(ValueError, match="Did you mean 'time'"):
            path(jm.discretize(lag, DT, time="tim"), inputs)
    with pytest.raises(ValueError, match="time='t' must name one input"):
        path(jm.discretize(lag, DT, time="t"), None)
    with pytest.raises(ValueError, match="no column 'forc'"):
        path(jm.discretize(lambda p, x, u: u["forc"], DT, hold="linear"), pd.DataFrame({"force": TIMES}))


def test_a_hold_inside_another_function_is_refused_unless_it_is_given_the_last_row():
    step = LINEAR.transition
    with pytest.raises(ValueError, match="hides the last row"):
        jm.filter(model_of(lambda p, x, u: step(p, x, u)), PARAMS, Y, U)
    assert_allclose(step(PARAMS, 1.0, 2.0, -1.0), by_hand(PARAMS, 1.0, [2.0, -1.0]), rtol=1e-7)
    assert_allclose(step(PARAMS, 1.0, 2.0), by_hand(PARAMS, 1.0, [2.0, 2.0]), rtol=1e-7)


def named_lag(p, x, u):
    return lag(p, x, u["force"]) + jnp.sin(u["t"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "acting"), [("delay", lambda u: np.r_[[u[0]] * 3, u[:-3]]), ("curve", None)]
)
def test_diagnose_moves_its_terms_with_the_inputs_and_hands_back_the_model_that_it_judged(kind, acting):
    options = {"substeps": 2, "hold": "linear", "time": "t"}
    model = model_of(
        jm.discretize(named_lag, DT, **options), jm.discretize_noise(named_lag, 0.02, DT, **options)
    )
    inputs = pd.DataFrame({"force": np.random.default_rng(0).normal(size=400), "t": DT * np.arange(400)})
    true, given = model, inputs.assign(force=acting(inputs["force"].to_numpy())) if acting else inputs
    if not acting:

        def bent(p, x, u):
            return lag(p, x, jnp.tanh(u["force"])) + jnp.sin(u["t"])

        true = dataclasses.replace(model, transition=jm.discretize(bent, DT, **options))
    y = jm.simulate(true, PARAMS, 400, key=jax.random.key(0), inputs=given).observations
    report = jm.diagnose(model, PARAMS, y, inputs, kinds=[kind])
    assert (report.verdict, [repair.kind for repair in report.repairs]) == ("repaired", [kind])
    errors = jm.validate(report.model, report.params, y, inputs).errors
    assert_allclose(errors, report._outcome.final.trace.errors, atol=1e-6)
    assert np.std(errors[50:]) < 1.03 * np.std(jm.validate(true, PARAMS, y, given).errors[50:])
    # With one function replaced, it is an ordinary model, and is extended again as a whole.
    other = dataclasses.replace(report.model, observation_cov=0.01)
    if acting:
        assert report.repairs[0].values["rows"] == 3
        again = jm.diagnose(other, report.params, y, inputs, kinds=[], free=["gain"])
        assert_allclose(again._outcome.final.trace.errors, errors, atol=0.01)
