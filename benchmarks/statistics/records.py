"""Many short records of AR(1): how well pooled fits are calibrated, and how their cost grows.

python -m benchmarks.statistics.records [--replications 1000]
"""

import argparse
import time

import jax
import numpy as np

import jaxmisspec as jm
from benchmarks.shared.rates import accuracy, rejection_rate
from benchmarks.shared.records import WITH_OFFSET, ar1_records, lengths
from benchmarks.shared.values import GUESS, TRUTH
from benchmarks.speed.timing import peak_megabytes


def calibration(replications):
    model, sizes = jm.models.ar1(), lengths(300)
    results = {"detect": [], "whiteness": [], "likelihood": []}
    for seed in range(replications):
        records = jm.Records(ar1_records(seed, sizes))
        results["detect"].append(jm.detect(model, TRUTH, records))
        for objective in ("whiteness", "likelihood"):
            results[objective].append(jm.correct(model, GUESS, records, objective=objective))
    for name, found in results.items():
        odd = np.mean([bool(result.odd_records) for result in found])
        print(f"{name}: rejects {rejection_rate(found):.1%}, names a record {odd:.1%}", end=" ")
        print("" if name == "detect" else accuracy(found, TRUTH), flush=True)


def growth():
    for count in (100, 1000, 10_000):
        offsets = np.random.default_rng(0).normal(size=count)
        ys = [y + offset for y, offset in zip(ar1_records(0, lengths(count)), offsets, strict=True)]
        records, seconds = jm.Records(ys, own="offset"), []
        for _ in range(2):
            began = time.process_time()
            fit = jm.correct(WITH_OFFSET, GUESS | {"offset": 0.0}, records)
            seconds.append(time.process_time() - began)
        print(
            f"{count:,} records with an own offset: first call {seconds[0]:.1f} s of CPU, then "
            f"{seconds[1]:.3f} s in {fit.steps} steps; peak memory {peak_megabytes():.0f} MB; "
            f"{jm.StatusCode(int(fit.status)).name}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--replications", type=int, default=1000)
    replications = parser.parse_args().replications
    jax.config.update("jax_enable_x64", True)
    growth()
    calibration(replications)


if __name__ == "__main__":
    main()
