"""What ten more series of other lengths cost, in first calls."""

import functools

import jaxmisspec as jm
from benchmarks.shared.oscillator import MODEL, TRUTH, record
from benchmarks.speed.timing import clock

ROWS, OTHERS = 500, range(450, 500, 5)


def other_lengths(rounds, scale):
    print(f"\nA first call at {ROWS} rows, then {len(OTHERS)} more from {OTHERS[0]} to {OTHERS[-1]}")
    y, force = record("spring", 0, ROWS)
    for function in (jm.filter, jm.smooth, jm.loss, jm.detect, jm.correct, jm.diagnose):
        first, *later = (
            clock(functools.partial(function, MODEL, TRUTH, y[:rows], force[:rows]))[1]
            for rows in (ROWS, *OTHERS)
        )
        print(f"  {function.__name__:10}{first:5.2f} s, then {sum(later) / first:.2f} times that", flush=True)
