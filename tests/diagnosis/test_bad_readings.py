"""A logger's codes are set aside and pointed out, however they come."""

import numpy as np
import pytest

import jaxmisspec as jm
from benchmarks.shared.oscillator import MODEL, TRUTH, record

ROWS = {
    "alone": [300],
    "a run": [*range(300, 303)],
    "long runs": [*range(40), *range(500, 560)],
    "a tenth": sorted(np.random.default_rng(0).choice(1000, 100, replace=False).tolist()),
}


def coded(rows, code=-999):
    y, force = record(None, 1)
    y[rows] = code
    return y, force


@pytest.mark.parametrize("code", [-999, 9999])
@pytest.mark.parametrize("rows", ROWS.values(), ids=ROWS)
def test_codes_are_outliers_and_no_term(rows, code):
    report = jm.diagnose(MODEL, TRUTH, *coded(rows, code))
    assert (report.verdict, report.repairs) == ("right", [])
    assert np.flatnonzero(report.outliers).tolist() == rows
    assert len(rows) == 1 or f"all hold the value {code}" in " ".join(str(report).split())


@pytest.mark.slow
@pytest.mark.parametrize("rows", [ROWS["a run"], ROWS["a tenth"]], ids=["a run", "a tenth"])
@pytest.mark.parametrize("function", [jm.detect, jm.correct])
@pytest.mark.filterwarnings("ignore::jaxmisspec.NumericalWarning")
def test_the_other_summaries_point_them_out(function, rows):
    assert "hold the value -999" in " ".join(str(function(MODEL, TRUTH, *coded(rows))).split())


@pytest.mark.parametrize("size", [0.4, 50])
def test_a_real_step_is_still_a_jump(size):
    y, force = record(None, 1)
    report = jm.diagnose(MODEL, TRUTH, y + size * (np.arange(1000) >= 620), force)
    (repair,) = report.repairs
    assert (repair.kind, repair.equation, repair.row) == ("jump", "y[0]", 620) and not report.outliers.any()
    assert abs(repair.coefficient - size) < 3 * repair.stderr
