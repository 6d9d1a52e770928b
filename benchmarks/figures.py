"""Draws the images of the README and of the pages on diagnosis, plots, monitoring and experiments.

python -m benchmarks.figures [--directory docs/images]
"""

import argparse
import io
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pandas as pd
from PIL import Image

import jaxmisspec as jm
from benchmarks.shared import experiments, nile, oscillator
from benchmarks.shared.values import HESTON_GUESS, HESTON_TRUTH, TRUTH
from jaxmisspec import plot

GUESS = {"gamma": 0.6, "alpha": 2.8}  # Far enough off to show in a plot


def save(figure, path):
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=90)
    matplotlib.pyplot.close(figure)
    save_with_palette(buffer, path)


def save_with_palette(source, path):
    """A third of the size."""
    Image.open(source).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
    print(f"{path}: {path.stat().st_size / 1000:.0f} kB")


def dated(rows, **names):
    return pd.DataFrame(np.asarray(rows), index=pd.date_range("2024-01-01", periods=len(rows)), **names)


def ar1_figures():
    model = jm.models.ar1()
    drawn = jm.simulate(model, TRUTH, 500, key=jax.random.key(0))
    y = dated(drawn.observations, columns=["flow"])
    before, fit = jm.detect(model, GUESS, y), jm.correct(model, GUESS, y)
    figure = plot.autocorrelations(before, jm.detect(model, fit.params, y, fitted=2))
    figure.set_size_inches(7.5, 3.4)
    moves = (
        f"{name} from {GUESS[name]:g} to {fit.params[name]:.2f} (true {TRUTH[name]:g})" for name in TRUTH
    )
    figure.axes[0].set_title("Corrected " + " and ".join(moves), fontsize="medium")
    yield "before_after", figure
    yield "diagnostics", plot.diagnostics(before)
    yield "profile", plot.profile(model, fit.params, y)
    gappy = y[:150].copy()
    gappy.iloc[60:80] = np.nan
    yield (
        "states",
        plot.states(jm.smooth(model, fit.params, gappy), truth=drawn.states[:150], names=["level"]),
    )

    worn = jm.simulate(model, TRUTH | {"gamma": 0.5}, 200, key=jax.random.key(1)).observations
    stream = dated(np.concatenate([drawn.observations, worn]), columns=["flow"])
    yield "monitor", plot.monitor(jm.monitor(model, TRUTH, stream))

    design = {"steps": 500, "replications": 200, "key": jax.random.key(2)}
    objectives = ("whiteness", "likelihood")
    yield (
        "study",
        plot.study(
            {name: jm.monte_carlo(model, TRUTH, GUESS, objective=name, **design) for name in objectives}
        ),
    )


def experiment_figures():
    yield "intervals", plot.intervals(jm.profile(jm.models.local_level(), nile.GUESS, nile.flows()))
    y, push = experiments.lag_series(0, 200)
    check = jm.validate(experiments.LAG, experiments.LAG_TRUTH, y, push, horizon=None, burn_in=10)
    yield "validation", plot.validation(check)


def heston_figures():
    model, true, guess = jm.models.heston(), HESTON_TRUTH, HESTON_GUESS
    drawn = jm.simulate(model, true, 250, key=jax.random.key(0))
    names = [f"T = {years}, K = {strike}%" for years in (0.1, 0.5, 1) for strike in (90, 100, 110)]
    y = dated(drawn.observations, columns=names)
    fit = jm.correct(model, guess, y, drawn.inputs)
    before, after = (jm.detect(model, params, y, drawn.inputs, lags=8) for params in (guess, fit.params))
    yield "autocorrelations", plot.autocorrelations(before, after)


def report_picture(path):
    """The page of a diagnosis, as Chromium draws it."""
    browser = shutil.which("chromium")
    if browser is None:
        print(f"{path} was not drawn: chromium is not on the PATH.")
        return
    y, force = oscillator.record("spring", 1)
    y[[100, 400, 730]] += [1.0, -2.0, 0.8]
    data = pd.Series(y, name="gauge"), pd.Series(force, name="force")
    with tempfile.TemporaryDirectory() as scratch:
        page, picture = Path(scratch, "report.html"), Path(scratch, "report.png")
        jm.diagnose(oscillator.MODEL, oscillator.TRUTH, *data).to_html(page)
        flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--hide-scrollbars"]
        flags += ["--disable-quic", "--no-first-run", "--disable-component-update", "--disable-sync"]
        flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        flags += [f"--user-data-dir={scratch}", f"--screenshot={picture}", "--window-size=1040,1750"]
        subprocess.run([browser, *flags, page.as_uri()], check=True, capture_output=True, timeout=120)
        save_with_palette(picture, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--directory", type=Path, default=Path("docs/images"))
    directory = parser.parse_args().directory
    directory.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    matplotlib.use("agg")
    for figures in (ar1_figures, experiment_figures, heston_figures):
        for name, figure in figures():
            save(figure, directory / f"{name}.png")
    report_picture(directory / "report.png")


if __name__ == "__main__":
    main()
