"""jaxmisspec beside its peers, on the same data, in float64.

python -m benchmarks.speed [PART ...] [--quick] [--cpu-time]

Each ratio is the peer's time over ours: the median of the rounds, then the least and the greatest.
"""

import argparse
import os
import subprocess
import sys
import time

import jax

from benchmarks.speed import filtering, fitting, laws_speed, lengths, scaling, specialists, timing

PARTS = {
    "filter": filtering.one_series,
    "transforms": filtering.transformed,
    "fit": fitting.ar1,
    "small": specialists.small_jobs,
    "season": specialists.seasonal,
    "ring": filtering.large_ring,
    "lengths": lengths.other_lengths,
    "heston": fitting.heston,
    "laws": laws_speed.beside_particles,
    "scaling": scaling.growth,
}
OPT_IN = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument(
        "--quick", action="store_true", help="a tenth of the data: checks that the answers agree"
    )
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine: not the wall's time")
    options = parser.parse_args()
    if options.cpu_time:
        timing.timer = time.process_time
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}")
    jax.config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    print(
        f"JAX {jax.__version__} on {jax.default_backend()}, {os.cpu_count()} cores, XLA_FLAGS={flags!r}",
        flush=True,
    )
    for part in options.parts or PARTS:
        PARTS[part](*((1, 0.1) if options.quick else (7, 1)))
        if part == "transforms" and jax.__version_info__[:2] == (0, 10) and OPT_IN not in flags:
            print("\nThe same with the opt-in, for both libraries", flush=True)
            command = [sys.executable, "-m", "benchmarks.speed", part, *["--quick"] * options.quick]
            subprocess.run(command, env={**os.environ, "XLA_FLAGS": f"{flags} {OPT_IN}".strip()}, check=True)


if __name__ == "__main__":
    main()
