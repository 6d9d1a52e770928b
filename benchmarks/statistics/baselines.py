"""The monitor on a model that is not exact, with and without a baseline.

python -m benchmarks.statistics.baselines [--baselines 100] [--only CASE ...]
"""

import argparse
import warnings

import jax
import numpy as np
import scipy.signal

import jaxmisspec as jm
from benchmarks.shared.ar1 import coloured_rows, student
from benchmarks.shared.values import TRUTH


def bursts(rng, rows):
    """Noise whose log sd wanders, with a memory of 100 rows and an sd of a half."""
    return rng.normal(size=rows) * np.exp(
        scipy.signal.lfilter([1], [1, -0.99], rng.normal(0, 0.07, rows)) - 0.25
    )


EVERY, WATCHED, CHANGE = 5000, 20_000, 1000
# The baseline's rows, and how all rows are drawn.
CASES = {
    "coloured": (5000, {}),
    "short": (500, {}),
    "long": (20_000, {}),
    "gaps": (5000, {"missing": 0.2}),
    "tails": (5000, {"noise": student}),
    "bursts": (5000, {"noise": bursts}),
    "exact": (5000, {"colour": 0.0}),
}


def trial(rng, rows, drawn):
    """Without and with a baseline: the false alarms, the delay when gamma falls, and whether it is named."""
    model, healthy = jm.models.ar1(), coloured_rows(rng, (rows, 0.9), **drawn)
    later, worn = (
        coloured_rows(rng, (WATCHED, 0.9), **drawn),
        coloured_rows(rng, (CHANGE, 0.9), (3000, 0.5), **drawn),
    )
    for baseline in (None, healthy):
        options = {"false_alarm_every": EVERY, "baseline": baseline}
        events = jm.monitor(model, TRUTH, worn, **options).events
        event = next((event for event in events if event.row >= CHANGE), None)
        alarms = jm.monitor(model, TRUTH, later, **options).alarms.sum()
        yield alarms, event.row + 1 - CHANGE if event else np.inf, bool(event and event.parameter == "gamma")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baselines", type=int, default=100)
    parser.add_argument("--only", nargs="*", choices=CASES)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The baseline")
    print(f"False alarms over the rate asked for, one in {EVERY:,}; then gamma falls from 0.9 to 0.5")
    for name in arguments.only or CASES:
        rng = np.random.default_rng(list(CASES).index(name))
        found = np.array([list(trial(rng, *CASES[name])) for _ in range(arguments.baselines)])
        for title, (alarms, delays, named) in zip(("without", "with"), found.transpose(1, 2, 0), strict=True):
            ratios = alarms * EVERY / WATCHED
            print(
                f"  {name}, {title} a baseline: {ratios.mean():.2f} ± "
                f"{ratios.std() / len(ratios) ** 0.5:.2f}, at worst {ratios.max():.2f}; caught "
                f"{np.isfinite(delays).mean():.0%}, median delay {np.median(delays):.0f}, gamma named "
                f"{named.mean():.0%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
