"""Where passes are costly, the search fits fewer candidates and uses every core."""

import threading

import numpy as np
import pytest

import jaxmisspec as jm
from benchmarks.shared.oscillator import MODEL, TRUTH, mends, record
from jaxmisspec._diagnosis import effort, rounds
from jaxmisspec._xla import threads

ROWS = 7000


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["friction", "drag", "crack", "slow sensor"])
def test_the_missing_term_is_named(fault):
    report = jm.diagnose(MODEL, TRUTH, *record(fault, 5, ROWS))
    assert report._outcome.given.program.effort is effort.SPARING
    assert report.verdict == "repaired" and mends(report.repairs[0], fault)


@pytest.mark.slow
def test_far_values_are_mended_and_nothing_is_added():
    far = {
        name: value * factor
        for (name, value), factor in zip(TRUTH.items(), (2, 0.3, 3, 50, 0.02), strict=True)
    }
    report = jm.diagnose(MODEL, far, *record(None, 5, ROWS))
    assert report.verdict == "parameters" and not report.repairs
    for name, value in TRUTH.items():  # The loosest, a variance, has a standard error of 5%.
        np.testing.assert_allclose(report.params[name], value, rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("hums", "added"), [(1, 2), (2, 1)])
def test_a_slight_term_is_added_only_if_it_is_the_last(hums, added):
    (y, force), rows = record(None, 5, ROWS), np.arange(ROWS)
    y += 0.5 * np.sin(1.3 * rows) + 0.018 * sum(np.sin(turn * rows) for turn in (0.9, 2.1)[:hums])
    report = jm.diagnose(MODEL, TRUTH, y, force, kinds="season")
    assert len(report.repairs) == added
    assert ("search stopped there" in report.misfit) == (hums == 2)


@pytest.mark.slow
def test_a_curve_wins_where_no_named_term_comes_near():
    report = jm.diagnose(MODEL, TRUTH, *record("dead zone", 5, ROWS), kinds=["curve", "cubic", "square"])
    assert report.repairs[0].kind == "curve"


@pytest.mark.slow
def test_a_named_term_comes_before_a_curve_that_does_little_more_of_a_vast_gain(monkeypatch):
    def first():
        report = jm.diagnose(MODEL, TRUTH, *record("dead zone", 5), kinds=["curve", "cubic"], max_repairs=1)
        return report.repairs[0]

    curve = first()
    monkeypatch.setattr(rounds, "_VAST_GAIN", 10)
    monkeypatch.setattr(rounds, "_MOST_OF_THE_WORK", 0.2)
    cubic = first()
    assert (curve.kind, cubic.kind) == ("curve", "cubic") and cubic.gain < curve.gain


def test_an_interrupt_neither_waits_for_the_other_cores_nor_begins_more_work(monkeypatch):
    monkeypatch.setattr(threads.os, "cpu_count", lambda: 2)
    has_begun, may_end, has_ended, begun = threading.Event(), threading.Event(), threading.Event(), []

    def work(place):
        begun.append(place)
        if threading.current_thread() is threading.main_thread():
            has_begun.wait(10)
            raise KeyboardInterrupt
        has_begun.set()
        may_end.wait(10)
        has_ended.set()

    with pytest.raises(KeyboardInterrupt):
        threads.on_all_cores(work, range(9))
    assert not has_ended.is_set()
    may_end.set()
    for thread in threading.enumerate():
        if thread.name.startswith("jaxmisspec_"):
            thread.join(10)
    assert sorted(begun) == [0, 1]
