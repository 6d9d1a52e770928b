"""A quaternion filter: how often `detect` rejects its true values, and whether `diagnose` names a bias.

python -m benchmarks.statistics.attitude [--runs 10] [--series 1000] [--bias 0.01] [--show]
"""

import argparse
import time

import jax
import numpy as np

import jaxmisspec as jm
from benchmarks.shared.attitude import MODEL, RATES, TRUTH, record
from benchmarks.statistics.diagnosis import diagnose


def size(seeds):
    for rates, is_commanded in (("Commanded", True), ("Measured", False)):
        results = [jm.detect(MODEL, TRUTH, *record(seed, is_commanded=is_commanded)) for seed in seeds]
        share, nis = np.mean([(one.misspecified, one.nis.mean) for one in results], axis=0)
        print(f"{rates} rates: detect rejects {share:.1%} of {len(seeds):,}. Mean NIS {nis:.3f}.", flush=True)


def diagnoses(seeds, bias, show):
    """The biased axis changes from run to run."""
    hits = 0
    for seed in seeds:
        began, axis = time.process_time(), seed % 3
        report = diagnose(MODEL, TRUTH, *record(seed, bias=bias * np.eye(3)[axis]))
        terms = [(repair.kind, repair.term) for repair in report.repairs]
        hits += terms[:1] == [("bias", f"a bias in {RATES[axis]}")] if bias else not terms
        found = "; ".join(
            f"{repair.kind}: {repair.formula} (rivals {[rival.kind for rival in repair.rivals]})"
            for repair in report.repairs
        )
        print(f"  seed {seed}: {report.verdict}. {found} [{time.process_time() - began:.0f} s]", flush=True)
        if show:
            print(report)
    outcome = (
        f"A bias of {bias:g}: it is first, on the right axis," if bias else "No bias: nothing is repaired"
    )
    print(f"{outcome} in {hits} of {len(seeds)} runs.", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=10, help="of diagnose, with a bias and without")
    parser.add_argument("--series", type=int, default=1000, help="for detect")
    parser.add_argument("--bias", type=float, default=0.01, help="in radians a second")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--show", action="store_true", help="print each report")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.series:
        size(range(options.first_seed, options.first_seed + options.series))
    for bias in (options.bias, 0) if options.runs else ():
        diagnoses(range(options.first_seed, options.first_seed + options.runs), bias, options.show)


if __name__ == "__main__":
    main()
