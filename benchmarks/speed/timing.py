"""Times several contenders in turn, so that a busy moment hits them all alike."""

import re
import resource
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

_LEAST_SECONDS = 0.05
timer = time.perf_counter


class Timing(NamedTuple):
    answer: np.ndarray
    first: float  # Seconds for the first call, compilation included
    warm: np.ndarray  # Seconds for a call, in each round
    cores: float  # CPU time over wall time


def clock(function, calls=1):
    wall, cpu = timer(), time.process_time()
    for _ in range(calls):
        answer = jax.block_until_ready(function())
    return answer, (timer() - wall) / calls, (time.process_time() - cpu) / calls


def peak_megabytes():
    """Of this process. On Linux `ru_maxrss` starts from the parent's, so it serves only on macOS."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def race(contenders, rounds):
    firsts = {name: clock(function) for name, function in contenders.items()}
    calls = {name: max(1, int(_LEAST_SECONDS / clock(function)[1])) for name, function in contenders.items()}
    samples = [{name: clock(contenders[name], calls[name])[1:] for name in contenders} for _ in range(rounds)]
    timings = {}
    for name, (answer, first, _) in firsts.items():
        wall, cpu = np.array([sample[name] for sample in samples]).T
        answer = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(answer)])
        timings[name] = Timing(answer, first, wall, cpu.sum() / wall.sum())
    return timings


def _duration(seconds):
    scale, unit = next(
        pair for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")) if seconds >= pair[0]
    )
    return f"{seconds / scale:.3g} {unit}"


def compare(title, contenders, rounds, work=1, unit="call", tolerance=1e-6):
    """Race them, check each answer against the first's, and print each time as a multiple of the first's.

    `work` is the number of units in one call, or a dict of that number for each contender.
    """
    timings = race(contenders, rounds)
    work = work if isinstance(work, dict) else dict.fromkeys(timings, work)
    each = {name: timing.warm / work[name] for name, timing in timings.items()}
    ours = next(iter(timings))
    print(f"\n{title}")
    for name, timing in timings.items():
        reference = timings[ours].answer[: len(timing.answer)]
        gap = np.linalg.norm(timing.answer - reference) / np.linalg.norm(reference)
        if not gap <= tolerance:
            raise SystemExit(f"{name} disagrees with {ours} by {gap:.1e}, so their times cannot be compared.")
        line = (
            f"  {name:12}{_duration(np.median(each[name])):>9} a {unit}, first call {timing.first:5.2f} s, "
        )
        line += f"{timing.cores:.1f} cores"
        if name != ours:
            ratios = each[name] / each[ours]
            line += (
                f": {np.median(ratios):.1f}x ({ratios.min():.1f} to {ratios.max():.1f}), agrees to {gap:.0e}"
            )
        print(line, flush=True)
