"""How often the monitor's episodes match the faults.

python -m benchmarks.statistics.episodes
"""

import jax
import numpy as np

import jaxmisspec as jm
from benchmarks.shared.ar1 import ar1_rows
from benchmarks.shared.values import TRUTH

RUNS = 100
# The right count, and stretches of (rows, gamma)
CASES = {
    "gamma 0.5 for 10,000 rows": (1, [(10_000, 0.5)]),
    "gamma 0.8 for 10,000 rows": (1, [(10_000, 0.8)]),
    "gamma 0.5 twice for 400 rows, 500 apart": (2, [(400, 0.5), (500, 0.9), (400, 0.5)]),
    "gamma 0.7 twice for 2,000 rows, 3,000 apart": (2, [(2000, 0.7), (3000, 0.9), (2000, 0.7)]),
}


def main():
    jax.config.update("jax_enable_x64", True)
    rng, model = np.random.default_rng(0), jm.models.ar1()

    def watch(every, stretches):
        return jm.monitor(model, TRUTH, ar1_rows(rng, *stretches), false_alarm_every=every)

    for every in (1000, 10_000):
        print(f"One false alarm in {every:,}")
        for title, (count, stretches) in CASES.items():
            share = np.mean([len(watch(every, stretches).episodes) == count for _ in range(RUNS)])
            print(f"  {title}: {count} episode(s) in {share:.0%} of {RUNS} runs")
        healthy = watch(every, [(200 * every, 0.9)])
        print(f"  no fault: {healthy.alarms.sum()} alarms in {len(healthy.episodes)} episodes")


if __name__ == "__main__":
    main()
