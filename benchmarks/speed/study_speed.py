"""How the time and memory of an AR(1) study grow with its replications.

python -m benchmarks.speed.study_speed
"""

import argparse
import time

import jax

import jaxmisspec as jm
from benchmarks.shared.values import GUESS, TRUTH
from benchmarks.speed.timing import peak_megabytes

STEPS = 500


def timed(function, *arguments):
    wall, cpu = time.perf_counter(), time.process_time()
    function(*arguments)
    return time.perf_counter() - wall, time.process_time() - cpu


def study(replications):
    return jm.monte_carlo(
        jm.models.ar1(), TRUTH, GUESS, steps=STEPS, replications=replications, key=jax.random.key(0)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--replications", type=int, nargs="+", default=[10_000, 100_000])
    counts = parser.parse_args().replications
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}. First call: {{:.1f}} s, {{:.1f}} s of CPU.".format(*timed(study, 1)))

    for count in counts:
        wall, cpu = timed(study, count)
        print(
            f"{count:,} replications: {wall:.1f} s, {1e3 * wall / count:.3f} ms a fit "
            f"({1e3 * cpu / count:.3f} of CPU), peak memory {peak_megabytes():.0f} MB"
        )


if __name__ == "__main__":
    main()
