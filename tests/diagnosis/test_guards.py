"""A term that passes its test and would do harm is refused, reported, and does not clear its model."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import jaxmisspec as jm
from jaxmisspec._diagnosis.guards import Guards
from tests.diagnosis.first_order import DISCRETE, VALUES, record


def assert_refused(report, kind, words):
    assert (report.verdict, report.repairs) == ("unexplained", [])
    miss = next(miss for miss in report.near_misses if miss.kind == kind and words in miss.why)
    assert miss.p_value < 0.05
    assert " ".join(miss.why.split()) in " ".join(str(report).split())
    assert set(report.params) == set(VALUES)


def test_a_term_that_runs_away_on_a_steady_input():
    rng, x, (_, inputs) = np.random.default_rng(0), [0.0], record()
    for push in inputs["push"]:
        x.append(0.7 * x[-1] + 0.005 * x[-1] ** 3 + push + 0.2 * rng.normal())
    y = x[1:] + 0.1 * rng.normal(size=len(inputs))
    assert_refused(
        jm.diagnose(DISCRETE, VALUES, y, inputs, kinds="cubic", exact="y[0]"), "cubic", "inputs held"
    )


def test_a_term_that_helps_the_next_row_and_spoils_a_free_run():
    y, inputs = record(rows=1000)
    y += scipy.signal.lfilter([2], [1, -0.95], np.random.default_rng(3).normal(size=1000))
    report = jm.diagnose(DISCRETE, VALUES, y, inputs, kinds="linear", exact="y[0]", free=[])
    assert_refused(report, "linear", "free run")


@pytest.mark.slow
def test_a_term_that_takes_the_effect_of_an_input_away():
    y, inputs = record()
    inputs = inputs.assign(twin=inputs["push"], push=inputs["push"] + 0.3 * record(seed=1)[1]["push"])
    report = jm.diagnose(DISCRETE, VALUES, y, inputs, kinds="linear", max_repairs=1)
    assert any("hardly respond to push" in miss.why for miss in report.near_misses)
    assert report.verdict == "unexplained" and report.params["b"] > 0.3


@dataclasses.dataclass(frozen=True)
class Twice(jm.Term):
    def parameters(self):
        return {"size": self.Number(), "again": self.Number()}

    def effects(self, values, now):
        return [self.Effect("equation", self.equation, (values["size"] + values["again"]) * now.x[0] ** 2)]


@pytest.mark.slow
def test_a_term_whose_size_is_not_known():
    report = jm.diagnose(DISCRETE, VALUES, *record("square"), terms=[Twice("y[0]")], kinds="custom")
    assert_refused(report, "custom", "smaller than its own error")


@pytest.mark.slow
def test_a_conservation_law_is_left_alone_unless_the_caller_says():
    tank = jm.StateSpaceModel(
        lambda p, x, u: x + u, lambda p, x, u: p["gauge"] * x, 1e-10, 0.01, 0.0, 1e-8, state_names="volume"
    )
    rng = np.random.default_rng(0)
    flow = np.sin(np.arange(500) / 30) / 10 + 0.1 * rng.normal(size=500)
    y = scipy.signal.lfilter([1], [1, -0.997], flow) + 0.1 * rng.normal(size=500)  # It leaks.
    report = jm.diagnose(tank, {"gauge": 1.0}, y, flow, kinds="linear")
    assert all(repair.equation == "y[0]" for repair in report.repairs) and report.verdict == "unexplained"
    assert "taken as exact" in report.near_misses[0].why

    (leak,) = jm.diagnose(tank, {"gauge": 1.0}, y, flow, kinds="linear", exact=[]).repairs
    assert leak.equation == "x[0]" and abs(leak.coefficient + 0.003) < 3 * leak.stderr
    assert leak.span["volume"] == pytest.approx((y.min(), y.max()), abs=0.4)
    placed = jm.diagnose(
        tank, {"gauge": 1.0}, y, flow, terms={"leak": ("volume", lambda p, x, u: jnp.sum(x))}, kinds="custom"
    )
    assert placed.verdict == "repaired"


def test_the_headline_quotes_rows_that_were_held_out():
    y, inputs = record("saturation")
    report = jm.diagnose(DISCRETE, VALUES, y, inputs, kinds="saturation")
    headline = " ".join(str(report).split("\n\n")[0].split())
    figures = [f"{report.held_out[stage]['one step'][0]:.3g}" for stage in ("given", "fitted", "repaired")]
    assert "{}, {} and {} one step ahead".format(*figures) in headline and "worse" not in headline
    assert report.held_out["fitted"]["one step"] > report.errors["fitted"]["one step"]
    assert "move the smoothed level by" in report.cautions[0]


@pytest.mark.slow
def test_a_term_that_stands_in_for_a_refused_noise(monkeypatch):
    monkeypatch.setattr(Guards, "objection", lambda _, fit, *more: "no" if fit.terms[-1]._is_noise else None)
    y, inputs = record(rows=1000)
    y += scipy.signal.lfilter([0.3], [1, -0.95], np.random.default_rng(3).normal(size=1000))
    report = jm.diagnose(DISCRETE, VALUES, y, inputs, kinds=["linear", "coloured"], free=[])
    assert not report.repairs and any("beside a noise" in miss.why for miss in report.near_misses)


@pytest.mark.slow
def test_a_curve_in_a_variable_that_only_falls_is_not_judged_by_its_ends():
    y, inputs = record(rows=500)
    inputs = inputs.assign(charge=np.linspace(1, 0, 500))
    y += 20 * np.exp(-inputs["charge"].to_numpy() / 0.05) + np.sin(6 * inputs["charge"].to_numpy())
    outcome = jm.diagnose(DISCRETE, VALUES, y, inputs, kinds="curve", max_repairs=1)._outcome
    assert outcome.final.terms[0].kind == "curve"
    is_within = outcome.guards._is_within_span(outcome.final, outcome.unrepaired)[:, 0]
    assert is_within[:455].all() and not is_within[455:].any()
