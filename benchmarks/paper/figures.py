"""The paper's Heston figures, and the averages that one series cannot show."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import jaxmisspec as jm
from jaxmisspec import plot

from .experiments import TRUTH
from .report import markdown

_TRUTH = TRUTH["heston"]
_DAYS, _LAGS = 50, 10
_GIVEN = [
    ("kappa", 4.0),
    ("kappa", 4.48),
    ("kappa", 4.96),
    ("theta", 0.036),
    ("sigma", 0.448),
    ("rho", -0.56),
]


def _save(figure, path):
    figure.savefig(path, dpi=70)
    plt.close(figure)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(32, Image.Quantize.FASTOCTREE)
    small.save(path, optimize=True)


def _series(model, seed, index):
    simulation = jm.simulate(model, _TRUTH, _DAYS, key=jax.random.fold_in(jax.random.key(seed), index))
    return simulation.observations, simulation.inputs


def autocorrelations(directory, seed, replications):
    """Draws the first series at each given value, and returns a table over all the series."""
    model, rows = jm.models.heston(), []
    data = [_series(model, seed, index) for index in range(replications)]
    for name, value in _GIVEN:
        tests = [jm.detect(model, _TRUTH | {name: value}, *one, lags=_LAGS, free="kappa") for one in data]
        figure = plot.autocorrelations(tests[0])
        figure.supxlabel(f"Filtered with {name} = {value:g}; the truth is {_TRUTH[name]:g}")
        _save(figure, directory / f"paper_autocorrelations_{name}_{abs(value):g}.png")
        first_lag = np.array([np.mean(test.autocorrelations[0]) for test in tests])
        error = first_lag.std(ddof=1) / np.sqrt(replications)
        rejected = np.mean([test.misspecified for test in tests])
        rows.append([f"{name} = {value:g}", f"{first_lag.mean():.3f} ± {error:.3f}", f"{rejected:.1%}"])
    table = markdown(["Given", "Mean lag-1 autocorrelation", "`detect` rejects"], rows)
    return f"### Heston, one parameter off, N = {_DAYS}, {replications} replications\n\n{table}"


def profile(directory, seed, objectives):
    model = jm.models.heston()
    series, grid = _series(model, seed, 0), {"theta": np.linspace(0.02, 0.04, 81)}
    figure, axes = plt.subplots(1, len(objectives), figsize=(9, 3.4), layout="constrained", squeeze=False)
    for ax, objective in zip(axes[0], objectives, strict=True):
        plot.profile(model, _TRUTH, *series, over=grid, objective=objective, lags=_LAGS, axes=ax)
    _save(figure, directory / "paper_profile.png")


def boxes(directory, table, results):
    experiment = table.rows[0].experiment
    studies = {estimator.title: results[experiment, estimator].study for estimator in table.estimators}
    _save(plot.study(studies), directory / "paper_boxes.png")
