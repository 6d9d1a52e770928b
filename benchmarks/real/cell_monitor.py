"""The monitor on a real cell's second drive cycle, with the model that `diagnose` makes of its first.

python -m benchmarks.real.cell_monitor PATH

The data are described in setups.py. The first cycle is the baseline. The fault is made, not measured: from a
row on, the voltage drops as if the resistance that the plain model fits were 20% higher.
"""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd

import jaxmisspec as jm
from benchmarks.real.setups import Setup, cell

EVERY, RISE, ONSETS = 2000, 0.2, 9


def watch(model, params, resistance, first, second):
    volts, amps = second["volts"].to_numpy(), second["amps"].to_numpy()
    onsets, rows = np.linspace(0.1, 0.9, ONSETS) * len(volts) // 1, np.arange(len(volts))
    print(f"{len(first):,} and {len(volts):,} rows, one false alarm in {EVERY:,} asked for")
    for title, options in (
        ("without a baseline", {"typical_inputs": first["amps"].to_numpy()}),
        (
            "with a baseline",
            {"baseline": first["volts"].to_numpy(), "baseline_inputs": first["amps"].to_numpy()},
        ),
    ):
        options["false_alarm_every"], delays, named = EVERY, [], 0
        healthy = jm.monitor(model, params, volts, amps, **options)
        for onset in onsets:
            with warnings.catch_warnings(action="ignore", category=jm.DataWarning):  # They were given above.
                worn = jm.monitor(
                    model, params, volts + RISE * resistance * amps * (rows >= onset), amps, **options
                )
            event = next((own for own in worn.events if not healthy.alarms[own.row]), None)
            delays.append(event.row + 1 - onset if event else np.inf)
            named += bool(event and event.parameter == "r0")
        print(
            f"{title}: {healthy.alarms.sum()} alarms on the healthy cycle, in {len(healthy.episodes)} "
            f"episodes; threshold {float(healthy.threshold):.3g}. Rows to the first new alarm after the "
            f"rise: median {np.median(delays):g} ({', '.join(f'{delay:g}' for delay in delays)}); r0 named "
            f"{named} times",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("path")
    path = parser.parse_args().path
    jax.config.update("jax_enable_x64", True)
    report, _ = cell(path, Setup())
    print(f"{report.verdict}: {', '.join(repair.kind for repair in report.repairs)}")
    cycles = (rows for _, rows in pd.read_csv(path).groupby("cycle"))
    watch(report.model, report.params, float(report.fit.params["r0"]), *cycles)


if __name__ == "__main__":
    main()
