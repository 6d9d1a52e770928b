"""The model that is handed back is an ordinary one, and is what the report says."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmisspec as jm
from benchmarks.shared import oscillator
from jaxmisspec._diagnosis import program
from tests.diagnosis.first_order import CONTINUOUS, DISCRETE, VALUES, record


def pushed(p, x, u):
    return p["gain"] * u + 0 * x


@pytest.mark.slow
def test_a_term_shapes_the_noise_within_a_step():
    rng, x, force = np.random.default_rng(0), [0.0], np.random.default_rng(1).normal(size=1000)
    variance = 0.02 * (1 - np.exp(-2))  # Of dx = (u − x) dt + noise of intensity 0.04, over a step of 1
    for u in force:
        x.append(u + (x[-1] - u) / np.e + variance**0.5 * rng.normal())
    model = jm.StateSpaceModel(
        jm.discretize(pushed, 1.0, substeps=4),
        lambda p, x, u: x,
        jm.discretize_noise(pushed, 0.04, 1.0),
        0.0025,
        0.0,
        1.0,
    )
    y = x[1:] + 0.05 * rng.normal(size=1000)
    report = jm.diagnose(model, {"gain": 1.0}, y, force, kinds=["linear", "cubic", "noise"])
    (repair,) = report.repairs
    assert (repair.kind, repair.equation) == ("linear", "x[0]")
    assert report.model.transition_cov(report.params, jnp.zeros(1), 0.0) == pytest.approx(variance, rel=0.02)

    # A second diagnosis still adds to the derivative, and keeps the first's term.
    again = jm.diagnose(report.model, report.params, y, force - 0.1, kinds="offset", exact="y[0]")
    assert (
        again.repairs[0].statements.startswith("dx[0] +=") and abs(again.repairs[0].coefficient - 0.1) < 0.02
    )
    assert set(again.params) == {"gain", "linear_1", "offset_1"}


@pytest.mark.slow
def test_the_simulator_is_kept():
    def exact(p, key, steps, inputs):
        return jnp.arange(float(steps)), jnp.arange(float(steps)), inputs

    y, inputs = record("square")
    report = jm.diagnose(
        dataclasses.replace(DISCRETE, simulator=exact), VALUES, y, inputs, kinds="square", exact="level"
    )
    series = jm.simulate(report.model, report.params, 5, key=jax.random.key(0), inputs=inputs[:5])
    np.testing.assert_allclose(
        series.observations[:, 0], np.arange(5) + report.params["square_1"] * np.arange(5) ** 2
    )


def test_writing_into_the_data_changes_no_report():
    y, force = oscillator.record("spring", 1)
    before, after = (jm.diagnose(oscillator.MODEL, oscillator.TRUTH, y, force) for _ in range(2))
    page = before.to_html()
    y[:], force[:] = 0, 1
    assert after.to_html() == page


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "values", "effect"),
    [
        ("square", lambda rng: rng.integers(0, 200, 600).astype("uint8"), lambda v: (v / 100.0) ** 2),
        ("delay", lambda rng: rng.random(600) < 0.5, lambda v: np.append(v[0], v[:-1]) * 1.0 - v),
        ("saturation", lambda rng: 1e9 + rng.random(600), lambda v: 4 * np.maximum(v - 1e9 - 0.6, 0)),
    ],
    ids=["bytes", "flags", "a far knot"],
)
def test_the_code_holds_for_any_input(kind, values, effect):
    y, inputs = record()
    other = values(np.random.default_rng(1))
    inputs = {"push": inputs["push"].to_numpy(), "other": other}
    report = jm.diagnose(DISCRETE, VALUES, y + effect(other), inputs, kinds=kind, max_repairs=1)
    (repair,), earlier = report.repairs, {"other": np.append(other[0], other[:-1])}
    with jax.numpy_dtype_promotion("standard"):
        term = eval(repair.code, {"jax": jax, "jnp": jnp, "u": inputs, "previous_u": earlier})
    own = {name: report.params[name] for name in VALUES}
    assert jm.filter(DISCRETE, own, y + effect(other) - term, inputs).log_likelihood == pytest.approx(
        float(jm.filter(report.model, report.params, y + effect(other), inputs).log_likelihood), abs=1e-4
    )


def at_300(p, x, u):
    return oscillator.motion(p, x - jnp.array([300.0, 0.0]), u)


@pytest.mark.slow
def test_a_spring_that_rests_far_from_zero():
    y, force = oscillator.record("spring", 1)
    model = dataclasses.replace(
        oscillator.MODEL, transition=jm.discretize(at_300, 0.1), initial_mean=[300.0, 0.0]
    )
    report = jm.diagnose(model, oscillator.TRUTH, y + 300, force)
    (repair,) = report.repairs
    assert (report.verdict, repair.kind) == ("repaired", "cubic") and abs(
        repair.coefficient + 0.5
    ) < 3 * repair.stderr
    assert abs(repair.values["centre"] - 300) < 0.1


@pytest.mark.slow
def test_a_negative_step_is_named_through_the_repairs():
    y, inputs = record("bias", is_continuous=True)
    report = jm.diagnose(CONTINUOUS, VALUES, y, inputs, kinds="bias")
    inputs.loc[40, "dt"] = -0.5
    with pytest.warns(jm.NumericalWarning, match="row 40 is negative"):
        jm.filter(report.model, report.params, y, inputs)
    with pytest.warns(jm.NumericalWarning, match="row 40 is negative"):
        assert jm.diagnose(CONTINUOUS, VALUES, y, inputs).verdict == "inconclusive"


@pytest.mark.slow
def test_the_search_and_its_model_lower_for_cuda_with_no_host_call():
    y, inputs = record("clustering")
    y += 0.3 * np.sin(np.arange(600))
    report = jm.diagnose(DISCRETE, VALUES, y, inputs, kinds=["clustering", "season"])
    assert len(report.repairs) == 2
    search = report._outcome.final.program
    series, *rest = search._arguments(False, search.series.inputs, 2)

    def both(values):
        filtered = jm.filter(report.model, report.params | {"a": values[0]}, y, inputs).log_likelihood
        return filtered, program._pass(series._replace(values=values), *rest)[1].deviance

    text = jax.export.export(jax.jit(both), platforms=["cuda"])(series.values).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*(callback|lapack)|xla_cpu_small_call", text)
