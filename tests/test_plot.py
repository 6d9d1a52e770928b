import io
import subprocess
import sys

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxmisspec as jm
from benchmarks.shared.ar1 import NINE_STRONG_CHANNELS, STRONG_LOADINGS, ar1_rows
from benchmarks.shared.values import TRUTH
from jaxmisspec import plot
from jaxmisspec._monitoring import monitor
from jaxmisspec._study.monte_carlo import monte_carlo

matplotlib.use("agg")

AR1, GUESS = jm.models.ar1(), {"gamma": 0.5, "alpha": 2.8}
# As mathtext the first would not parse, and a legend would drop the second.
NAMES = [r"$\nosuch$", "_hidden", "a$b$c", *"defghi"]
DATES = pd.date_range("2031-01-01", periods=120)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def y():
    return pd.Series(ar1_rows(np.random.default_rng(0), (120, 0.9))[:, 0], DATES, name=NAMES[0])


@pytest.fixture(scope="module")
def detections():
    rows = ar1_rows(np.random.default_rng(0), (120, 0.9), loadings=STRONG_LOADINGS)
    rows[10:20, 2] = rows[40:45] = np.nan
    return [
        jm.detect(NINE_STRONG_CHANNELS, params, pd.DataFrame(rows, DATES, NAMES)) for params in (GUESS, TRUTH)
    ]


def texts(figure):
    """What is written on the figure once it is drawn."""
    figure.savefig(io.BytesIO(), dpi=30)
    return " | ".join(text.get_text() for text in figure.findobj(matplotlib.text.Text))


@pytest.mark.slow
def test_matplotlib_is_needed_only_to_draw():
    code = """
import sys
import jaxmisspec, jaxmisspec.plot as plot
assert "matplotlib" not in sys.modules
sys.modules["matplotlib"] = None
for name in plot.__all__:
    try:
        getattr(plot, name)(*[None] * (3 if name == "profile" else 1))
    except ImportError as error:
        print(error)
"""
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert output.count("jaxmisspec[plot]") == len(plot.__all__)


@pytest.mark.slow
def test_autocorrelations_of_nine_channels_before_and_after(detections):
    figure = plot.autocorrelations(*detections)
    assert "before (p" in texts(figure)
    assert [ax.get_title() for ax in figure.axes] == NAMES
    for channel, ax in enumerate(figure.axes):
        for bars, detection in zip(ax.containers, detections, strict=True):
            np.testing.assert_allclose(bars.datavalues, detection.autocorrelations[:, channel])
        band = ax.patches[0].get_data().values
        np.testing.assert_allclose(band, 1.959964 * detections[0].autocorrelation_sds[:, channel], rtol=1e-6)


def test_given_axes_are_used_and_no_figure_is_made(detections):
    figure = plt.figure()
    axes = figure.subfigures(2)[0].subplots(1, 2)
    assert plot.autocorrelations(detections[0], channels=["_hidden", 0], axes=axes) is figure
    assert [ax.get_title() for ax in axes] == ["_hidden", NAMES[0]]
    assert len(plt.get_fignums()) == 1
    with pytest.raises(ValueError, match="9 panels"):
        plot.autocorrelations(detections[0], axes=axes)


def test_diagnostics(detections):
    figure = plot.diagnostics(detections[0], channel=NAMES[0])
    written = texts(figure)
    assert all(word in written for word in ("misspecified", "2031", "gamma", NAMES[0]))
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), detections[0].residuals[:, 0])
    worst = NAMES[np.argmin(detections[0].ljung_box.p_value)]
    assert f"of {worst}," in plot.diagnostics(detections[0]).axes[0].get_title()


@pytest.mark.parametrize(
    ("index", "word"),
    [
        (DATES.tz_localize("Asia/Tokyo"), "2031"),
        (pd.period_range("2031", periods=120, freq="M"), "2032"),
        (pd.Index(np.arange(1871, 1991), name="$year$"), "1900"),
        (pd.to_timedelta(np.arange(120), "s"), "seconds"),
        (pd.Index([rf"$\no{row}$" for row in range(120)]), "no119"),
    ],
)
def test_states_on_any_index(y, index, word):
    filtered = jm.filter(AR1, TRUTH, y.set_axis(index))
    figure = plot.states(filtered, truth=y / 3, names=[NAMES[0]], level=0.6827)
    assert word in texts(figure)
    top = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(float(np.max(filtered.means + np.sqrt(filtered.covs[:, 0]))), rel=1e-4)


def test_states_are_blank_while_a_diffuse_start_leaves_them_unknown():
    params = {"observation_var": 1.0, "level_var": 1.0}
    figure = plot.states(jm.filter(jm.models.local_level(), params, [np.nan, 5.0, 5.0]))
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), [np.nan, 5, 5])


def test_a_profile_is_the_loss_and_marks_failures(y):
    grid = [0.3, 0.9, 1.5]
    ax = plot.profile(AR1, GUESS, y, over={"gamma": grid}, objective="likelihood").axes[0]
    expected = [-jm.filter(AR1, GUESS | {"gamma": gamma}, y).log_likelihood for gamma in grid[:2]]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [*expected, np.nan])
    assert list(ax.lines[-1].get_xdata()) == [1.5]
    figure = plot.profile(AR1, TRUTH, y, objective="likelihood")
    assert [ax.get_xlabel() for ax in figure.axes] == ["alpha", "gamma"]
    assert all(np.isfinite(ax.lines[0].get_ydata()).all() for ax in figure.axes)


def test_the_monitors_trace_over_batches(y):
    y = y.copy()
    y.iloc[90] = 40
    first = monitor(AR1, TRUTH, y[:60], false_alarm_every=100)
    second = monitor(AR1, TRUTH, y[60:], false_alarm_every=100, state=first.state)
    figure = plot.monitor([first, second])
    assert second.events[0].cause in texts(figure)
    alarms = next(line for line in figure.axes[0].lines if line.get_label() == "alarm")
    assert list(alarms.get_xdata()) == list(DATES[np.r_[first.alarms, second.alarms]].to_numpy())
    with pytest.raises(ValueError, match="in order"):
        plot.monitor([second, first])


def test_study_boxes():
    study = monte_carlo(AR1, TRUTH, GUESS, steps=500, replications=8, key=jax.random.key(0))
    figure = plot.study({NAMES[0]: study, NAMES[1]: study}, parameters="gamma")
    assert all(name in texts(figure) for name in NAMES[:2])
    medians = [line.get_ydata()[0] for line in figure.axes[0].lines if line.get_linewidth() == 2]
    assert medians == pytest.approx([np.median(study.estimates["gamma"][study.converged])] * 2)
    assert len(plot.study(study).axes) == 2


def test_what_cannot_be_drawn_is_refused(y, detections):
    with pytest.raises(TypeError, match="result of detect"):
        plot.diagnostics(y)
    with pytest.raises(ValueError, match="is a batch"):
        plot.diagnostics(jax.tree.map(lambda leaf: leaf[None], detections[0]))
    with pytest.raises(ValueError, match="Did you mean '_hidden'"):
        plot.autocorrelations(detections[0], channels="hidden")
    with pytest.raises(ValueError, match="truth has shape"):
        plot.states(jm.filter(AR1, TRUTH, y), truth=y[1:])
    with pytest.warns(jm.NumericalWarning):
        failed = jm.filter(AR1, TRUTH | {"gamma": 1.0}, y)
    with pytest.raises(ValueError, match="nothing to draw"):
        plot.states(failed)
    assert not plt.get_fignums()
