"""Each kind of repair is found by the whole search, and its printed code is the model that is handed back."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import jaxmisspec as jm
from tests.diagnosis import pasted
from tests.diagnosis.first_order import CONTINUOUS, DISCRETE, VALUES, record

# For each kind: one of its values, the truth, and how near the fit must come.
KINDS = {
    "lag": ("time_constant", 12, 3),
    "delay": ("rows", 7, 0),
    "resonance": ("period", 11, 1.5),
    "cycle": ("period", 9, 0.7),
    "season": ("period", 12, 0.02),
    "trend": ("variance", 1e-3, 1e-3),
    "bias": ("coefficient", 0.2, 0.04),
    "change": ("after", 1.3, 0.06),
    "wander": ("highest", 1.3, 0.15),
    "variance_change": ("factor", 25, 15),
    "proportional": ("coefficient", 0.3, 0.05),
    "clustering": ("alpha", 0.2, 0.12),
    "curve": None,
    "saturation": ("knot", 0.5, 0.1),
    "jump": ("coefficient", 3, 1),
    "coloured": ("memory", 0.9, 0.07),
    "drift": ("coefficient", 1e-3, 2e-4),
    "square": ("coefficient", 0.05, 0.02),
    "noise": ("coefficient", 16, 4),
}
WITH_TIME = ("lag", "delay", "resonance", "cycle", "season", "trend", "wander", "coloured", "jump", "curve")


def found(report, kind):
    return next(one for one in (report.repairs[0], *report.repairs[0].rivals) if one.kind == kind)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "model"),
    [pytest.param(kind, DISCRETE, id=f"{kind}-discrete") for kind in KINDS]
    + [pytest.param(kind, CONTINUOUS, id=f"{kind}-uneven") for kind in WITH_TIME],
)
def test_the_kind_is_named_and_its_code_is_the_model(kind, model):
    y, inputs = record(kind, is_continuous=model is CONTINUOUS)
    assert found(jm.diagnose(model, VALUES, y, inputs, max_repairs=1), kind)

    exact = "level" if kind in ("drift", "coloured") else None
    report = jm.diagnose(model, VALUES, y, inputs, kinds=kind, max_repairs=1, exact=exact)
    (repair,) = report.repairs
    if KINDS[kind]:
        name, truth, reach = KINDS[kind]
        assert abs(repair.values[name] - truth) <= reach
    filtered = jm.filter(report.model, report.params, y, inputs, method=jm.EKF())
    assert filtered.log_likelihood == pytest.approx(
        pasted.log_likelihood(repair, report.params, y, inputs), abs=1e-4
    )
    if not report.outliers.any():
        np.testing.assert_allclose(
            filtered.standardized, report._outcome.final.run.residuals.standardized, atol=1e-6
        )
    assert len(report.model.state_names) == filtered.means.shape[1] and report.model.state_names[0] == "level"
    assert (
        not re.search(r"\b(nan|inf)\b", report.to_html())
        and "<svg" in report.to_html().partition("Before the repairs")[0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lag", "season", "change", "delay", "curve"])
def test_for_simulation(kind):
    report = jm.diagnose(DISCRETE, VALUES, *record(kind), purpose="simulation", max_repairs=1)
    assert found(report, kind)
    assert report.held_out["repaired"]["free run"] < report.held_out["fitted"]["free run"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lag", "season", "delay", "clustering"])
def test_on_records_with_gaps(kind):
    ys, inputs = zip(
        *(record(kind, seed, rows=rows) for seed, rows in enumerate((400, 300, 350))), strict=True
    )
    ys[0][50:70] = ys[1][::7] = np.nan
    data = jm.Records(ys, inputs)
    report = jm.diagnose(DISCRETE, VALUES, data, max_repairs=1)
    assert found(report, kind)
    assert not jm.detect(report.model, report.params, data, level=1e-4).misspecified


@pytest.mark.slow
def test_a_parameter_that_differs_among_records():
    ys, inputs = zip(*(record(seed=seed, rows=200) for seed in range(4)), strict=True)
    gains = np.array([1, 1.3, 0.8, 1.1])
    data = jm.Records(ys, [one / gain for one, gain in zip(inputs, gains, strict=True)])
    report = jm.diagnose(DISCRETE, VALUES, data)
    (repair,) = report.repairs
    assert (report.verdict, repair.kind, repair.parameter) == ("repaired", "differs", "b")
    np.testing.assert_allclose(report.params["b"], gains, atol=0.07)
    assert not jm.detect(report.model, report.params, data, level=1e-3).misspecified
    model, params = report.without("differs")
    assert params["b"] == pytest.approx(np.mean(report.params["b"]))
    assert jm.filter(model, params, *record(seed=9)).status.ok


@pytest.mark.slow
def test_simulated_clustering_is_what_its_own_filter_expects():
    y, inputs = record("clustering")
    report = jm.diagnose(DISCRETE, VALUES, y, inputs, kinds="clustering")
    inputs = record(rows=20_000)[1]
    y = jm.simulate(report.model, report.params, 20_000, key=jax.random.key(0), inputs=inputs).observations

    def memory_of_squares(model, params):
        squares = np.abs(jm.filter(model, params, y, inputs, method=jm.EKF()).standardized[:, 0])
        return np.corrcoef(squares[1:], squares[:-1])[0, 1]

    # The sampling error is 0.007.
    assert (
        abs(memory_of_squares(report.model, report.params)) < 0.03 < 0.1 < memory_of_squares(DISCRETE, VALUES)
    )


@dataclasses.dataclass(frozen=True)
class Heating(jm.Term):
    """A temperature that follows the squared input, and shifts a reading."""

    kind, states = "heating", ("temperature",)

    def parameters(self):
        return {"shift": self.Number(0.0), "cooling": self.Number(0.2, 0, 1)}

    def effects(self, values, now):
        return [self.Effect("equation", self.equation, values["shift"] * now.z[0])]

    def dynamics(self, values, now):
        return [self.State(rate=values["cooling"] * (jnp.square(now.u["push"]) - now.z[0]))]


def test_a_kind_with_a_hidden_state_from_outside_the_package():
    y, inputs = record()
    y += 0.8 * scipy.signal.lfilter([0.1], [1, -0.9], inputs["push"] ** 2)
    report = jm.diagnose(DISCRETE, VALUES, y, inputs, terms=[Heating("y[0]")], kinds=["heating", "offset"])
    (repair,) = report.repairs
    assert (report.verdict, repair.kind, repair.equation) == ("repaired", "heating", "y[0]")
    assert abs(repair.coefficient - 0.8) < 3 * repair.stderr and abs(repair.values["cooling"] - 0.1) < 0.03
    assert report.model.state_names == ("level", "temperature") and "Heating" in str(report)
    assert set(report.params) == {"a", "b", "heating_1", "heating_1_cooling"}
