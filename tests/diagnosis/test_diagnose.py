"""The search, on an oscillator whose data come from NumPy. The quick tests share one compilation."""

import html.parser
import re

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxmisspec as jm
from benchmarks.shared.oscillator import DEEP_FAULTS, FAULTS, MODEL, TRUTH, mends, record
from jaxmisspec._diagnosis.fitter import minimized

matplotlib.use("agg")

NAME = r"<script>$\nosuch$&"
SIZES = {"spring": -0.5, "actuator": 0.05, "sensor": 0.05, "delay": 1.0, "drift": 0.15 / 999}


def diagnose(fault, seed=1, params=TRUTH, **options):
    return jm.diagnose(MODEL, params, *record(fault, seed), **options)


@pytest.fixture(scope="module")
def stiffening():
    y, force = record("spring", 1)
    y[[100, 400, 401]] += [1.0, -50.0, 0.8]
    y[200:220] = np.nan
    return jm.diagnose(MODEL, TRUTH, pd.Series(y, name=NAME), pd.Series(force, name="force"))


@pytest.fixture(scope="module")
def right():
    return diagnose(None)


@pytest.mark.slow_except("spring", "friction", "actuator", "sensor")
@pytest.mark.parametrize("fault", [fault for fault in FAULTS if fault != "drag"])
def test_the_missing_term_is_named(fault):
    report = diagnose(fault)
    (repair,) = report.repairs
    (true,) = (one for one in (repair, *repair.rivals) if mends(one, fault))
    assert report.verdict == "repaired" and repair.p_value < 0.05
    if fault in SIZES:
        assert abs(true.coefficient - SIZES[fault]) < 3.5 * true.stderr < 0.7 * abs(SIZES[fault])


@pytest.mark.slow
def test_drag_is_named_about_as_often_as_the_manual_says():
    # At a rate of 60%, fewer than 3 of 12 comes 3 times in 1,000.
    reports = [diagnose("drag", seed) for seed in range(12)]
    assert (
        sum(mends(one, "drag") for r in reports for first in r.repairs[:1] for one in (first, *first.rivals))
        >= 3
    )


@pytest.mark.slow
@pytest.mark.parametrize("fault", [fault for fault in DEEP_FAULTS if fault != "slight wear"])
def test_a_deeper_fault_is_named(fault):
    report = diagnose(fault, seed=2)
    assert any(mends(one, fault) for one in (report.repairs[0], *report.repairs[0].rivals))
    assert report.verdict == "repaired" and all(repair.gain < 10 for repair in report.repairs[1:])


def test_the_screen_agrees_with_refits(right):
    last = right._outcome.last_round
    entries = last.rules.catalogue.entries(last.rules.surveyor(last.fit), ())
    chosen = {entry.term.kind: entry for entry in reversed(entries)}
    for entry in (chosen[kind] for kind in ("offset", "drift", "square", "jump", "delay", "bias", "change")):
        gain = last.fit.deviance - minimized(last.rules.fitter.adding(last.fit, entry.term)).deviance
        assert entry.score == pytest.approx(gain, rel=0.2, abs=0.3), entry.term


def test_a_right_model_is_left_alone_and_wrong_values_are_mended(right):
    assert (right.verdict, right.repairs, right.outliers.any()) == ("right", [], False)
    assert right.model is MODEL and right.to_frame().empty
    wrong = diagnose(None, params=TRUTH | {"stiffness": 9.0, "sensor_var": 1.0})
    assert (wrong.verdict, wrong.repairs) == ("parameters", [])
    assert wrong.params == pytest.approx(right.params, rel=2e-3)


def test_heavy_tails_do_not_make_right_values_wrong_nor_hide_a_wrong_one():
    series = [record(None, seed, degrees=4) for seed in range(8)]
    # At a rate of 5%, more than 2 of 8 comes 6 times in 1,000.
    assert sum(jm.diagnose(MODEL, TRUTH, *one).verdict == "parameters" for one in series) <= 2
    assert jm.diagnose(MODEL, TRUTH | {"stiffness": 4.4}, *series[0]).verdict == "parameters"


def test_outliers_are_set_aside_and_the_model_then_expects_them(stiffening):
    assert np.flatnonzero(stiffening.outliers).tolist() == [100, 400, 401]
    assert stiffening.verdict == "repaired" and mends(stiffening.repairs[0], "spring")
    assert stiffening.model.method == jm.EKF(outliers=0.01)


def test_a_term_beyond_max_repairs_leaves_the_model_unexplained():
    report = diagnose("spring", max_repairs=0)
    assert (report.verdict, report.repairs) == ("unexplained", [])
    assert "max_repairs" in report.misfit and "position**3" in report.misfit


def test_the_units_change_nothing():
    y, force = record("actuator", 1)
    plain = jm.diagnose(MODEL, TRUTH, y, force).repairs[0]
    (scaled,) = jm.diagnose(MODEL, TRUTH | {"gain": 1e-6}, y, 1e6 * force).repairs
    assert scaled.term == plain.term
    assert (scaled.coefficient * 1e12, scaled.gain) == pytest.approx(
        (plain.coefficient, plain.gain), rel=1e-3
    )


def test_other_lengths_compile_nothing(caplog):
    y, force = record("spring", 1)
    str(jm.diagnose(MODEL, TRUTH, y, force))
    with jax.log_compiles():
        reports = [jm.diagnose(MODEL, TRUTH, y[:rows], force[:rows]) for rows in (900, 999)]
        assert all(mends(report.repairs[0], "spring") and str(report) for report in reports)
    assert "Compiling" not in caplog.text and reports[0].outliers.shape == (900, 1)


@pytest.mark.slow
def test_padding_changes_nothing(monkeypatch):
    y, force = record(None, 1, rows=900)
    y[-5:] += 0.5  # A step so late that only the true length places it.
    padded = jm.diagnose(MODEL, TRUTH, y + 0.05 * y**2, force, kinds=["square", "jump", "season"])
    monkeypatch.setenv("JAXMISSPEC_PLAIN", "1")
    plain = jm.diagnose(MODEL, TRUTH, y + 0.05 * y**2, force, kinds=["square", "jump", "season"])
    assert padded.repairs and padded.params == pytest.approx(plain.params, rel=1e-5)
    assert str(padded) == str(plain)


def test_a_few_rows_are_judged_at_once(caplog):
    with jax.log_compiles():
        report = jm.diagnose(MODEL, TRUTH, *record(None, 1, rows=14))
    assert "14 readings are too few" in str(report) and "Compiling" not in caplog.text


def test_too_few_readings_are_inconclusive():
    y, force = record("spring", 1)
    report = jm.diagnose(MODEL, TRUTH, np.where(np.arange(1000) < 12, y, np.nan), force)
    assert (report.verdict, report.repairs) == ("inconclusive", [])
    assert "12 readings" in str(report) and "12 readings" in report.to_html()
    with pytest.raises(ValueError, match="inconclusive"):
        jm.plot.diagnosis(report)


@pytest.mark.parametrize("fault", ["spring", "friction", "sensor"])
def test_the_code_that_is_printed_is_the_model_that_is_handed_back(fault):
    report = diagnose(fault)
    (repair,), p = report.repairs, report.params
    x, u, h = np.array([0.7, -0.1]), 0.3, 0.1

    def term(x, equation):
        return (
            eval(repair.code, {"jax": jax, "jnp": jnp, "x": x, "u": u}) if repair.equation == equation else 0
        )

    def rate(x):
        return np.array([x[1], p["gain"] * u - p["stiffness"] * x[0] - p["damping"] * x[1] + term(x, "x[1]")])

    k1 = rate(x)
    k2 = rate(x + h / 2 * k1)
    k3 = rate(x + h / 2 * k2)
    prepared = report.model.prepare(p)
    expected = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3))
    np.testing.assert_allclose(report.model.transition(prepared, x, u), expected, rtol=1e-8)
    np.testing.assert_allclose(report.model.observation(prepared, x, u), x[0] + term(x, "y[0]"), rtol=1e-8)


def test_the_report_keeps_names_as_text(stiffening, tmp_path):
    class Page(html.parser.HTMLParser):
        def handle_starttag(self, tag, attrs):
            tags.append(tag)
            assert not {"src", "href"} & dict(attrs).keys()

        def handle_data(self, data):
            texts.append(data)

    tags, texts = [], []
    page = stiffening.to_html(tmp_path / "report.html")
    Page().feed(page)
    assert (tmp_path / "report.html").read_text("utf-8") == page and stiffening._repr_html_() in page
    assert "script" not in tags and tags.count("svg") >= 6 and f"Residuals of {NAME}" in texts
    assert not re.search(r"\b(nan|inf)\b", page)
    assert NAME in str(stiffening) and "optimistic" in str(stiffening)
    assert stiffening.to_frame().loc[0, "coefficient"] == stiffening.params["cubic_1"]

    figure = jm.plot.diagnosis(stiffening)
    figure.canvas.draw()
    x, curve = figure.axes[0].lines[0].get_data()
    plt.close(figure)
    np.testing.assert_allclose(curve, stiffening.params["cubic_1"] * x**3)


def test_progress_goes_to_standard_error_when_asked(capsys):
    diagnose("spring")
    assert capsys.readouterr() == ("", "")
    diagnose("spring", progress=True)
    output, errors = capsys.readouterr()
    assert output == "" and "trying term 1" in errors


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"purpose": "simulate"}, ValueError, "simulation"),
        ({"max_repairs": -1}, ValueError, "max_repairs"),
        ({"max_repairs": 10**7}, ValueError, "max_repairs"),
        ({"kinds": ["lags"]}, ValueError, "lag"),
        ({"exact": "sped"}, ValueError, "speed"),
        ({"level": 5}, ValueError, "level"),
        ({"terms": [abs]}, TypeError, "must be a dict"),
        ({"terms": {"a": 3}}, TypeError, r"terms\['a'\]"),
        ({"terms": {"a": ("sped", lambda p, x, u: u)}}, ValueError, "speed"),
        ({"terms": {"a": lambda p, x, u: x}}, ValueError, "one number"),
    ],
)
def test_bad_arguments_are_named(options, error, words):
    with pytest.raises(error, match=words):
        jm.diagnose(MODEL, TRUTH, np.arange(30.0), np.ones(30), **options)


def test_a_transform_is_refused():
    with pytest.raises(TypeError, match="cannot run under"):
        jax.jit(lambda y: jm.diagnose(MODEL, TRUTH, y, np.ones(30)))(np.arange(30.0))
