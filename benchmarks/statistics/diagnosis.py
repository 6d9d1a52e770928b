"""How often `diagnose` names the term that an oscillator's model lacks, and how often it invents one.

python -m benchmarks.statistics.diagnosis [--runs 40] [--right-runs 200] [--purpose filtering]
"""

import argparse
import collections

import jax
import numpy as np

import jaxmisspec as jm
from benchmarks.shared.oscillator import FAULTS, MODEL, TRUTH, mends, record

NOISES = {"clean": {}, "1% outliers": {"outliers": 0.01}, "Student's t, 4 degrees": {"degrees": 4}}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--right-runs", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--purpose", default="filtering")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    def reports(fault, runs, **noise):
        for seed in arguments.first_seed + np.arange(runs):
            yield jm.diagnose(MODEL, TRUTH, *record(fault, seed, **noise), purpose=arguments.purpose)

    print("fault: runs with the true term first, first or a rival, no repair, two or more; median rivals")
    for fault in FAULTS if arguments.runs else ():
        found = [report.repairs for report in reports(fault, arguments.runs)]
        firsts = [repairs[0] for repairs in found if repairs]
        counts = (
            sum(mends(first, fault) for first in firsts),
            sum(any(mends(one, fault) for one in (first, *first.rivals)) for first in firsts),
            len(found) - len(firsts),
            sum(len(repairs) > 1 for repairs in found),
        )
        rivals = np.median([len(first.rivals) for first in firsts] or [0])
        print(f"{fault:9} {counts} of {len(found)}; {rivals:g}", flush=True)
    for name, noise in NOISES.items() if arguments.right_runs else ():
        runs = arguments.right_runs // (2 if "degrees" in noise else 1)
        verdicts, kinds, repaired = collections.Counter(), collections.Counter(), 0
        for report in reports(None, runs, **noise):
            verdicts[report.verdict] += 1
            kinds.update(repair.kind for repair in report.repairs)
            repaired += bool(report.repairs)
        print(
            f"No fault, {name}: {repaired} of {runs} get a repair {dict(kinds)}. Verdicts: {dict(verdicts)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
