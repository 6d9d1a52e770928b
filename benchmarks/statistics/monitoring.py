"""The monitor's false alarms, its delay, and its cost.

python -m benchmarks.statistics.monitoring [--alarms 400] [--changes 1000]
"""

import argparse
import time

import jax
import numpy as np

import jaxmisspec as jm
from benchmarks.shared.ar1 import NINE_STRONG_CHANNELS, STRONG_LOADINGS, ar1_rows, with_gaps
from benchmarks.shared.values import HESTON_TRUTH, TRUTH

DRIVEN = jm.StateSpaceModel(
    lambda p, x, u: p["gamma"] * x + p["b"] * u, lambda p, x, u: 3 * x, 0.1, 0.2, 0.0, "stationary"
)


def false_alarms(rng, alarms):
    def report(title, every, flags):
        ratio = np.mean(flags) * every
        print(f"  {title:52} {every:7,} {ratio:5.2f} ± {ratio / np.sqrt(np.sum(flags)):.2f}", flush=True)

    print("False alarms over the rate asked for:")
    for title, model, loadings in (
        ("1 channel", jm.models.ar1(), 1.0),
        ("9 channels", NINE_STRONG_CHANNELS, STRONG_LOADINGS),
    ):
        for every in (1000, 10_000):
            y = ar1_rows(rng, (alarms * min(every, 5000), 0.9), loadings=loadings)
            for share in (0, 0.3):
                result = jm.monitor(model, TRUTH, with_gaps(rng, y, share), false_alarm_every=every)
                report(f"AR(1), {title}, {share:.0%} missing", every, result.alarms)

    y = ar1_rows(rng, (alarms * 1000, 0.9))
    y[::200] += rng.choice([-20, 20], y[::200].shape)
    for skip in (0, 1):
        result = jm.monitor(jm.models.ar1(), TRUTH, y, false_alarm_every=1000, skip_outliers=skip)
        report(f"AR(1), an outlier every 200 rows, skip_outliers={skip}", 1000, result.alarms)

    u = np.sin(np.arange(alarms * 1000) / 5)
    y = ar1_rows(rng, (len(u), 0.9), push=u)
    for title, typical in (("without", None), ("with", u[:500])):
        result = jm.monitor(
            DRIVEN, {"gamma": 0.9, "b": 1.0}, y, u, false_alarm_every=1000, typical_inputs=typical
        )
        report(f"AR(1) with an input, {title} typical_inputs", 1000, result.alarms)

    # Many paths, since over one long path the spot would leave any sensible range.
    model, flags = jm.models.heston(), []
    for key in jax.random.split(jax.random.key(0), alarms // 10):
        drawn = jm.simulate(model, HESTON_TRUTH, 2500, key=key)
        options = {"false_alarm_every": 1000, "typical_inputs": [100.0]}
        flags.append(jm.monitor(model, HESTON_TRUTH, drawn.observations, drawn.inputs, **options).alarms)
    report("Heston", 1000, flags)


def delays(rng, changes):
    print("gamma falls from 0.9 to 0.5, one false alarm in 1,000:")
    for change, free in ((0, None), (300, None), (300, [])):
        found = []
        for _ in range(changes):
            y = ar1_rows(rng, (change, 0.9), (3000, 0.5))
            events = jm.monitor(jm.models.ar1(), TRUTH, y, false_alarm_every=1000, free=free).events
            event = next(event for event in events if event.row >= change)
            found.append((event.row - change + 1, abs(event.onset - change), event.parameter == "gamma"))
        delay, onset, _ = np.median(found, axis=0)
        print(
            f"  at row {change}, free={free}: median delay {delay:.0f}, "
            f"median error of the onset {onset:.0f}, gamma named {np.mean(found, axis=0)[2]:.1%}",
            flush=True,
        )


def cost(rng):
    model, y = jm.models.ar1(), ar1_rows(rng, (200_000, 0.9))
    start = time.perf_counter()
    state = jm.monitor(model, TRUTH, y[:1]).state
    print(f"First call, with compilation and calibration: {time.perf_counter() - start:.1f} s")
    start, flags = time.perf_counter(), []
    whole = jm.monitor(model, TRUTH, y[1:], state=state)
    print(f"A long batch: {(time.perf_counter() - start) / len(y) * 1e6:.1f} µs a row")
    start = time.perf_counter()
    for row in range(1, 501):
        jm.monitor(model, TRUTH, y[row : row + 1], state=state)
    print(f"One row a call: {(time.perf_counter() - start) / 500 * 1e3:.1f} ms")
    for piece in np.split(y[1:], np.sort(rng.choice(np.arange(1, len(y) - 1), 500, replace=False))):
        result = jm.monitor(model, TRUTH, piece, state=state)
        state = result.state
        flags.append(result.alarms)
    differences = np.sum(np.concatenate(flags) != whole.alarms)
    print(f"In 501 random pieces, {differences} of {whole.alarms.sum()} alarms differ.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--alarms", type=int, default=400, help="false alarms to expect at one in 1,000")
    parser.add_argument("--changes", type=int, default=1000, help="series for each delay")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    cost(rng)
    delays(rng, arguments.changes)
    false_alarms(rng, arguments.alarms)


if __name__ == "__main__":
    main()
