"""How often `diagnose` names the term that a model lacks, clears a wrong model, and faults a right one.

python -m benchmarks.statistics.diagnosis [static] [deep] [right] [counts] [--runs 40] [--right-runs 100]
"""

import argparse
import collections
import itertools
import time
from pathlib import Path

import jax
import numpy as np

import jaxmisspec as jm
from benchmarks.shared import counted, right_models
from benchmarks.shared.oscillator import DEEP_FAULTS, FAULTS, MODEL, TRUTH, mends, record


def diagnose(*arguments, **options):
    # Each compiled kernel holds memory maps, and Linux allows a process about 65,000.
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
    return jm.diagnose(*arguments, **options)


def faults(names, options):
    print(
        "fault: runs with the true term first, first or a rival, anywhere; cleared, repaired without it, "
        "2+ terms"
    )
    for fault in (name for name in names if not options.only or name in options.only):
        tally, others, began = np.zeros(6, int), collections.Counter(), time.process_time()
        for seed in options.first_seed + np.arange(options.runs):
            y, inputs = record(fault, seed, options.rows or 1000)
            report = diagnose(MODEL, TRUTH, y, inputs, purpose=options.purpose)
            found = [
                [mends(one, fault) for one in (repair, *repair.rivals)] for repair in report.repairs
            ] or [[False]]
            anywhere = any(map(any, found))
            is_cleared, is_false = (
                report.verdict in ("right", "parameters"),
                report.verdict == "repaired" and not anywhere,
            )
            tally += [found[0][0], any(found[0]), anywhere, is_cleared, is_false, len(found) > 1]
            if not any(found[0]):
                others[report.repairs[0].kind if report.repairs else report.verdict] += 1
        seconds = time.process_time() - began
        print(
            f"{fault:15} {tally.tolist()} of {options.runs}; else {dict(others)}; {seconds:.0f} s",
            flush=True,
        )


def right(options):
    print("A right model: the runs that get a repair or are unexplained")
    rates = []
    for (name, case), rows, (kind, noise) in itertools.product(
        right_models.CASES.items(),
        [options.rows] if options.rows else (100, 1000),
        right_models.NOISES.items(),
    ):
        if options.only and name not in options.only:
            continue
        verdicts, causes, began = collections.Counter(), collections.Counter(), time.process_time()
        for seed in options.first_seed + np.arange(options.right_runs):
            report = diagnose(*case(seed, rows, **noise), purpose=options.purpose)
            verdicts[report.verdict] += 1
            seen = [one.view for one in report._outcome.seen] or ["refused"] * (
                report.verdict == "unexplained"
            )
            causes.update([repair.kind for repair in report.repairs[:1]] or seen[:1])
        rates.append((verdicts["repaired"] + verdicts["unexplained"]) / options.right_runs)
        seconds = time.process_time() - began
        print(
            f"{name}, {rows} rows, {kind}: {rates[-1]:.0%} {dict(causes)}. {dict(verdicts)}; {seconds:.0f} s",
            flush=True,
        )
    print(f"All: {np.mean(rates):.1%}. The worst: {max(rates):.0%}.")


def counts(options):
    print(
        "Poisson counts of mean 5 on a latent AR(1), 400 rows: the runs with that fault named, and with "
        "any repair"
    )
    for fault, kind in {"season": "season", "overdispersion": "noise", "none": None}.items():
        named, verdicts, began = 0, collections.Counter(), time.process_time()
        for seed in options.first_seed + np.arange(options.right_runs):
            report = diagnose(counted.MODEL, counted.TRUTH, counted.record(fault, seed))
            named += [repair.kind for repair in report.repairs[:1]] == [kind]
            verdicts[report.verdict] += 1
        print(
            f"{fault}: {named} of {options.right_runs}. {dict(verdicts)}; "
            f"{time.process_time() - began:.0f} s",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help="any of static, deep, right and counts; all by default"
    )
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--right-runs", type=int, default=100)
    parser.add_argument("--rows", type=int, help="in place of 1,000, and for a right model of 100 too")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--purpose", default="filtering")
    parser.add_argument("--only", nargs="*", help="these faults or right models alone")
    options = parser.parse_args()
    parts = options.parts or ("static", "deep", "right", "counts")
    if unknown := set(parts) - {"static", "deep", "right", "counts"}:
        parser.error(f"unknown part {unknown.pop()!r}")
    jax.config.update("jax_enable_x64", True)
    for part, names in (("static", FAULTS), ("deep", DEEP_FAULTS)):
        if part in parts and options.runs:
            faults(names, options)
    if "right" in parts and options.right_runs:
        right(options)
    if "counts" in parts and options.right_runs:
        counts(options)


if __name__ == "__main__":
    main()
