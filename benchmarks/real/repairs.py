"""What `diagnose` finds in real systems. Validation records serve only for the last figure of each.

python -m benchmarks.real.repairs nile
python -m benchmarks.real.repairs {silverbox,tanks,emps,pendulum,spx} PATH [--max-repairs 5] [--html PATH]

silverbox: the Silverbox benchmark (Wigren and Schoukens, 2013), from GitHub biaslab/nsi-silverbox at
728f07e4. pendulum: six swings, from GitHub dynamicslab/MultiArm-Pendulum at e99a7e13, thinned to 100 Hz.
The others are described in tanks.py, emps.py, nile.py and heston_spx.py.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxmisspec as jm
from benchmarks.real import emps as drive
from benchmarks.real import heston_spx
from benchmarks.real import pendulum as swings
from benchmarks.real import tanks as two_tanks

ROWS_TO_START = 50
# A linear oscillator, with time counted in rows.
SILVERBOX = jm.StateSpaceModel(
    transition=jm.discretize(
        lambda p, x, u: jnp.array([x[1], -p["k"] * x[0] - p["c"] * x[1] + p["b"] * u + p["f"]]),
        1.0,
        substeps=2,
    ),
    observation=lambda p, x, u: x[0] + p["d"] * u + p["e"] * x[1],
    transition_cov=lambda p, x, u: jnp.array([0.0, p["speed_var"]]),
    observation_cov=lambda p, x, u: p["sensor_var"],
    initial_mean=[0.0, 0.0],
    initial_cov=0.01,
    bounds={"speed_var": (0, None), "sensor_var": (0, None)},
    state_names=["position", "speed"],
)
SILVERBOX_GUESS = {
    "k": 0.5,
    "c": 0.07,
    "b": 0.5,
    "f": 0.0,
    "d": 0.0,
    "e": 0.0,
    "speed_var": 1e-6,
    "sensor_var": 1e-6,
}
SILVERBOX_FITTED = slice(40650, 48650)
SILVERBOX_TESTS = {"multisine": slice(105712, 127400), "arrow": slice(100, 40575)}


def free_run(model, params, y, inputs, start=ROWS_TO_START):
    return float(jm.validate(model, params, y, inputs, horizon=None, burn_in=start).rmse[0])


def silverbox(path, **options):
    u, y = pd.read_csv(path).iloc[:, :2].to_numpy().T
    report = jm.diagnose(
        SILVERBOX, SILVERBOX_GUESS, y[SILVERBOX_FITTED], u[SILVERBOX_FITTED], burn_in=20, **options
    )
    return report, {
        f"{name}, mV": 1e3 * free_run(report.model, report.params, y[rows], u[rows])
        for name, rows in SILVERBOX_TESTS.items()
    }


def tanks(path, purpose="simulation", **options):
    table = pd.read_csv(path)
    report = jm.diagnose(
        two_tanks.MODEL, two_tanks.GUESS, table["yEst"], table["uEst"], purpose=purpose, **options
    )
    return report, {"V": free_run(report.model, report.params, table["yVal"], table["uVal"])}


def emps(path, **options):
    """The drive's model with its Coulomb friction held at zero."""
    table = pd.read_csv(path)
    force, position = (drive.NEWTONS_PER_VOLT * table["vir"]).shift(1).iloc[1:], table["qm"].iloc[1:]
    guess = {
        "mass": 80.0,
        "viscous": 300.0,
        "offset": -1.0,
        "acceleration_var": 1e-3,
        "encoder_var": drive.ENCODER_VAR,
    }
    report = jm.diagnose(drive.MODEL, guess | {"coulomb": 0.0}, position, force, free=list(guess), **options)
    forces = [-r.coefficient * report.params["mass"] for r in report.repairs if r.kind == "friction"]
    print("Friction:", *(f"{force:.2f} N" for force in forces), f"(published: {drive.PUBLISHED['coulomb']})")
    return report, {}


def nile(path, **options):
    from statsmodels.datasets import nile as data

    flow = data.load_pandas().data.astype({"year": int}).set_index("year")["volume"]
    return jm.diagnose(
        jm.models.local_level(), {"observation_var": 1e4, "level_var": 1e3}, flow, **options
    ), {}


def pendulum(path, **options):
    table = pd.read_csv(path)
    (fitted, starts), (kept_back, other_starts) = swings.read(table, "fit"), swings.read(table, "test")
    report = jm.diagnose(swings.MODEL, swings.GUESS | {"start": starts}, fitted, **options)
    first_seconds = jm.Records([y[:100] for y in np.split(kept_back.y, 2)], own="start")
    figures = {}
    for name, (model, params) in {
        "as given": (swings.MODEL, report.fit.params),
        "repaired": (report.model, report.params),
    }.items():
        params = jm.correct(
            model, params | {"start": other_starts}, first_seconds, free="start", objective="simulation"
        ).params
        figures[f"{name}, degrees"] = np.degrees(free_run(model, params, kept_back, None, start=0))
    return report, figures


def spx(path, **options):
    panel = jm.models.heston_from_quotes(pd.read_csv(path), noise="vega")
    training = panel[: heston_spx.quoted_rows(panel)[heston_spx.TRAINING_DAYS - 1] + 1]
    guess = heston_spx.TEXTBOOK | {"noise": heston_spx.START_NOISE["vega"]}
    return jm.diagnose(panel.model, guess, training.y, training.inputs, **options), {}


def main():
    systems = {system.__name__: system for system in (silverbox, tanks, emps, nile, pendulum, spx)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("system", choices=systems)
    parser.add_argument("path", nargs="?")
    parser.add_argument("--max-repairs", type=int, default=5)
    parser.add_argument("--purpose", choices=("filtering", "simulation"))
    parser.add_argument("--html")
    arguments = parser.parse_args()
    if arguments.path is None and arguments.system != "nile":
        parser.error(f"{arguments.system} needs the path of its data")
    jax.config.update("jax_enable_x64", True)
    options = {"max_repairs": arguments.max_repairs} | (
        {"purpose": arguments.purpose} if arguments.purpose else {}
    )
    began = time.process_time()
    report, figures = systems[arguments.system](arguments.path, **options)
    print(f"{report}\n\n{time.process_time() - began:.0f} s of CPU time.")
    for name, value in figures.items():
        print(f"Free-run RMSE on the validation record, {name}: {value:.3g}")
    report.to_html(arguments.html)


if __name__ == "__main__":
    main()
