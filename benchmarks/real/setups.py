"""`diagnose` on real systems, each under ten small changes of its set-up, and judged on rows that it never
saw.

python -m benchmarks.real.setups {cell,building,tanks,silverbox} PATH [--purpose P] [--only N ...] [--show]

cell: a Panasonic 18650PF on two drive cycles, as five-second means, with the columns cycle, amps, volts and
charge (Phillip Kollmeyer, University of Wisconsin-Madison; GitHub fededc88/Panasonic-18650PF-Data at
6d72048). building: the Armadillo box, with the columns outdoor, heater_kw and indoor (GitHub locie/pySIP at
da70d25). The others are described in tanks.py and repairs.py.
"""

import argparse
import dataclasses
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxmisspec as jm
from benchmarks.real import repairs
from benchmarks.real import tanks as two_tanks
from benchmarks.statistics.diagnosis import diagnose


class Setup(NamedTuple):
    head: float = 0.0  # The shares of the rows that are cut from each end
    tail: float = 0.0
    factor: float = 1.0  # On the starting values: times for every other one, and over for the rest
    other_noise: bool = False  # Variances shared, apart or freed, as each system says

    def rows(self, table):
        return table.iloc[round(self.head * len(table)) : len(table) - round(self.tail * len(table))]

    def start(self, guess):
        return {
            name: value * self.factor ** (-1) ** place for place, (name, value) in enumerate(guess.items())
        }


SETUPS = [
    Setup(),
    Setup(head=0.02),
    Setup(head=0.06),
    Setup(tail=0.02),
    Setup(tail=0.06),
    Setup(factor=1.3),
    Setup(factor=0.75),
    Setup(other_noise=True),
    Setup(head=0.03, other_noise=True),
    Setup(tail=0.03, factor=1.2, other_noise=True),
]


def both(report, model, measure):
    """A figure of the repaired model, and that of the unrepaired fit."""
    if report.purpose == "simulation":
        model = report.without(*(repair.kind for repair in report.repairs))[0]
    return measure(report.model, report.params), measure(model, report.fit.params)


def with_start(model, mean, variance):
    """The first state starts so, and any that a repair added as it did."""

    def of(field, p):
        return field(p) if callable(field) else field

    return dataclasses.replace(
        model,
        initial_mean=lambda p: jnp.atleast_1d(of(model.initial_mean, p)).at[0].set(mean),
        initial_cov=lambda p: jnp.atleast_1d(of(model.initial_cov, p)).at[0].set(variance),
    )


def _charging(p, x, amps):
    return amps * jnp.ones(1) / (3600 * 2.9)


def _volts(p, x, amps):
    return p["a"] + p["b"] * x[0] + p["r0"] * amps


def _sensor_var(p, x, u):
    return p["sensor_var"]


def cell(path, setup, **options):
    """The other noise: the charge's start is known to 1%, not exactly."""
    first, second = (rows for _, rows in pd.read_csv(path).groupby("cycle"))
    fitted = setup.rows(first)
    model = jm.StateSpaceModel(
        jm.discretize(_charging, 5.0),
        _volts,
        1e-10,
        _sensor_var,
        first["charge"].shift(fill_value=1.0)[fitted.index[0]],
        1e-4 if setup.other_noise else 1e-8,
        {"sensor_var": (0, None)},
        state_names="charge",
    )
    guess = setup.start({"a": 3.3, "b": 0.85, "r0": 0.03, "sensor_var": 1e-4})
    report = diagnose(model, guess, fitted["volts"], fitted["amps"], **options)
    data = second["volts"], second["amps"]

    def free_run(model, params):
        return 1e3 * repairs.free_run(with_start(model, 1.0, 1e-8), params, *data)

    def charge(model, params):
        errors = (
            jm.filter(with_start(model, 0.8, 0.04), params, *data).means[:, 0] - second["charge"].to_numpy()
        )
        return 100 * float(np.sqrt(np.mean(errors[100:] ** 2)))

    return report, {"free run, mV": both(report, model, free_run), "charge, %": both(report, model, charge)}


def _warming(p, x, u):
    return ((u["outdoor"] - x) / p["R"] + u["heater_kw"]) / p["C"]


def _first_state(p, x, u):
    return x[0]


def _process_var(p, x, u):
    return p["process_var"]


def building(path, setup, **options):
    """The other noise: the sensor's variance is held as given."""
    table = pd.read_csv(path)
    fitted, columns = setup.rows(table[:170]), ["outdoor", "heater_kw"]
    guess = setup.start({"R": 15.0, "C": 4.0, "process_var": 0.01, "sensor_var": 0.001})
    model = jm.StateSpaceModel(
        jm.discretize(_warming, 0.5),
        _first_state,
        _process_var,
        _sensor_var,
        round(fitted["indoor"].iloc[0], 1),
        1.0,
        dict.fromkeys(guess, (0, None)),
        frozen=["sensor_var"] * setup.other_noise,
        state_names="indoor",
    )
    report, rows = (
        diagnose(model, guess, fitted["indoor"], fitted[columns], **options),
        table.loc[fitted.index[0] :],
    )

    def run(model, params, colder=0, first=170 - fitted.index[0]):
        return jm.validate(
            model, params, rows["indoor"], rows[columns] - [colder, 0], horizon=None, burn_in=first
        )

    def effect(model, params):
        """On the last row of a free run over all rows."""
        return float(np.subtract(*(run(model, params, colder, 1).predictions[-1, 0] for colder in (0, 15))))

    free_run = both(report, model, lambda model, params: float(run(model, params).rmse[0]))
    return report, {"free run, K": free_run, "effect of 15 K colder, K": both(report, model, effect)}


_ONE_VARIANCE = dataclasses.replace(
    two_tanks.MODEL,
    transition_cov=lambda p, x, u: p["upper_var"],
    bounds={name: bound for name, bound in two_tanks.MODEL.bounds.items() if name != "lower_var"},
)


def tanks(path, setup, purpose="simulation", **options):
    """The other noise: both tanks share one variance."""
    table = pd.read_csv(path)
    model, fitted = _ONE_VARIANCE if setup.other_noise else two_tanks.MODEL, setup.rows(table)
    guess = {name: value for name, value in setup.start(two_tanks.GUESS).items() if name in model.bounds}
    report = diagnose(model, guess, fitted["yEst"], fitted["uEst"], purpose=purpose, **options)
    return report, {
        "free run, V": both(report, model, lambda *own: repairs.free_run(*own, table["yVal"], table["uVal"]))
    }


def silverbox(path, setup, **options):
    """The other noise: the position has the speed's variance too."""
    table = pd.read_csv(path).iloc[:, :2].set_axis(["u", "y"], axis=1)
    model, fitted = repairs.SILVERBOX, setup.rows(table[repairs.SILVERBOX_FITTED])
    model = dataclasses.replace(model, transition_cov=_speed_var) if setup.other_noise else model
    report = diagnose(
        model, setup.start(repairs.SILVERBOX_GUESS), fitted["y"], fitted["u"], burn_in=20, **options
    )
    return report, {
        f"{name}, mV": both(
            report, model, lambda *own, rows=table[rows]: 1e3 * repairs.free_run(*own, rows["y"], rows["u"])
        )
        for name, rows in repairs.SILVERBOX_TESTS.items()
    }


def _speed_var(p, x, u):
    return p["speed_var"]


def main():
    systems = {system.__name__: system for system in (cell, building, tanks, silverbox)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("system", choices=systems)
    parser.add_argument("path")
    parser.add_argument("--purpose", choices=("filtering", "simulation"))
    parser.add_argument("--max-repairs", type=int, default=5)
    parser.add_argument("--only", type=int, nargs="*", help="these set-ups alone, from 0 to 9")
    parser.add_argument("--show", action="store_true", help="print each report")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    options, found = (
        {"max_repairs": arguments.max_repairs}
        | ({"purpose": arguments.purpose} if arguments.purpose else {}),
        [],
    )
    for number in arguments.only or range(len(SETUPS)):
        began = time.process_time()
        report, figures = systems[arguments.system](arguments.path, SETUPS[number], **options)
        found.append(figures)
        shown = "; ".join(
            f"{name} {ours:.3g} (unrepaired {theirs:.3g})" for name, (ours, theirs) in figures.items()
        )
        kinds = ", ".join(f"{repair.kind} in {repair.equation}" for repair in report.repairs)
        print(
            *[report] * arguments.show,
            f"{number}: {report.verdict} [{kinds}] {shown}; {time.process_time() - began:.0f} s",
            sep="\n",
            flush=True,
        )
    for name in found[0]:
        ours, theirs = np.array([figures[name] for figures in found]).T
        print(
            f"{name}: median {np.median(ours):.3g}, from {ours.min():.3g} to {ours.max():.3g}; unrepaired "
            f"{np.median(theirs):.3g}; the worst ratio is {np.max(ours / theirs):.2f}"
        )


if __name__ == "__main__":
    main()
