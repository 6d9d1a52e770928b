"""This checkout beside an earlier commit of it, each job in new processes that take turns.

python -m benchmarks.speed.since [--commit 0cdc916] [--rounds 3] [JOB ...]

Each ratio is this checkout's time over the commit's, from the least time of each.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxmisspec as jm
from benchmarks.shared import problems
from benchmarks.shared.values import GUESS, HESTON_GUESS, HESTON_TRUTH, TRUTH
from benchmarks.speed.timing import clock

ROOT = Path(__file__).parents[2]
KEY = jax.random.key(0)


def ar1():
    model = jm.models.ar1()
    y = jm.simulate(model, TRUTH, 500, key=KEY).observations
    return lambda: jm.correct(model, GUESS, y)


def heston():
    model = jm.models.heston()
    run = jm.simulate(model, HESTON_TRUTH, 100, key=KEY)
    return lambda: jm.correct(model, HESTON_GUESS, run.observations, run.inputs)


def study():
    return lambda: jm.monte_carlo(jm.models.ar1(), TRUTH, GUESS, steps=500, replications=4096, key=KEY)


def matrix():
    """The 64 entries of a transition matrix, by likelihood."""
    case = problems.linear(8, 8)
    model, y, start = case.model(), case.data(2000), case.params | {"A": 0.8 * case.params["A"]}
    return lambda: jm.correct(model, start, y, free="A", objective="likelihood")


def pendulum():
    """A log-likelihood of 100,000 rows."""
    case = problems.pendulum()
    model, y = case.model(), case.data(100_000)
    return lambda: jm.loss(model, case.params, y, objective="likelihood")


JOBS = {job.__name__: job for job in (ar1, heston, study, matrix, pendulum)}


def report(name):
    """The first call's seconds, and a later one's."""
    jax.config.update("jax_enable_x64", True)
    call = JOBS[name]()
    first, second = (clock(call)[1] for _ in range(2))
    print(json.dumps([first, min([second, *(clock(call)[1] for _ in range(min(int(1 / second), 50)))])]))


def in_new_process(name, package):
    code = f"from benchmarks.speed.since import report; report({name!r})"
    settings = os.environ | {"PYTHONPATH": str(ROOT), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=package, env=settings))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(JOBS)}; all by default")
    parser.add_argument("--commit", default="0cdc916")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"unknown job {unknown.pop()!r}")
    archive = subprocess.check_output(["git", "archive", options.commit, "jaxmisspec"], cwd=ROOT)
    print(f"JAX {jax.__version__}, beside {options.commit}")
    with tempfile.TemporaryDirectory() as earlier, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(earlier, filter="data")
        for name in options.jobs or JOBS:
            rounds = [
                [in_new_process(name, place) for place in (ROOT, earlier)] for _ in range(options.rounds)
            ]
            pairs = zip(("first call", "later"), *np.min(rounds, axis=0), strict=True)
            parts = (f"{kind} {now:.3g} s against {then:.3g} ({now / then:.2f})" for kind, now, then in pairs)
            print(f"{name:9}{'; '.join(parts)}", flush=True)


if __name__ == "__main__":
    main()
