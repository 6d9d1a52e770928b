"""This checkout beside an earlier commit of it, each job in new processes that take turns.

python -m benchmarks.speed.since [--commit 8812fb4] [--rounds 3] [--silverbox PATH] [--emps PATH] [JOB ...]

Each ratio is this checkout's time over the commit's, from the least time of each. The last three jobs take
minutes, and run only when named. benchmarks/real/repairs.py says where their data come from.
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
from benchmarks.shared import oscillator, problems
from benchmarks.shared.values import GUESS, HESTON_GUESS, HESTON_TRUTH, TRUTH
from benchmarks.speed.timing import clock

ROOT = Path(__file__).parents[2]
KEY = jax.random.key(0)


def ar1():
    model = jm.models.ar1()
    y = jm.simulate(model, TRUTH, 500, key=KEY).observations
    return lambda: jm.correct(model, GUESS, y)


def detect():
    model = jm.models.ar1()
    y = jm.simulate(model, TRUTH, 500, key=KEY).observations
    return lambda: jm.detect(model, GUESS, y)


def loop():
    """2,000 plain fits."""
    model, keys = jm.models.ar1(), jax.random.split(KEY, 2000)
    series = np.asarray(jax.vmap(lambda key: jm.simulate(model, TRUTH, 500, key=key).observations)(keys))
    return lambda: [float(jm.correct(model, GUESS, y).params["gamma"]) for y in series]


def _first_repair(report):
    str(report)
    return f"{report.repairs[0].kind} in {report.repairs[0].equation}, of {len(report.repairs)}"


def readme():
    """The README's `diagnose`, with its text."""
    code, names = (ROOT / "README.md").read_text("utf-8").split("```python\n")[1], {}
    before, _, call = code.partition("report = ")
    exec(before, names)
    return lambda: _first_repair(eval(call.splitlines()[0], names))


def friction():
    y, force = oscillator.record("friction", 0, 20_000)
    return lambda: _first_repair(jm.diagnose(oscillator.MODEL, oscillator.TRUTH, y, force))


def silverbox():
    from benchmarks.real import repairs

    return lambda: _first_repair(repairs.silverbox(os.environ["DATA_PATH"])[0])


def emps():
    from benchmarks.real import repairs

    return lambda: _first_repair(repairs.emps(os.environ["DATA_PATH"])[0])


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


JOBS = {job.__name__: job for job in (ar1, detect, heston, readme, loop, study, matrix, pendulum)}
LONG_JOBS = {job.__name__: job for job in (friction, silverbox, emps)}


def report(name):
    """The first call's seconds of wall and CPU time, a later one's, and what a diagnosis found."""
    jax.config.update("jax_enable_x64", True)
    call = (JOBS | LONG_JOBS)[name]()
    answer, first, cpu = clock(call)
    later = [] if name in (*LONG_JOBS, "loop") else [clock(call)[1]]
    later += [clock(call)[1] for _ in range(min(int(1 / later[0]), 50) if later else 0)]
    print(json.dumps([[first, cpu, *sorted(later)[:1]], answer if isinstance(answer, str) else None]))


def in_new_process(name, package, data):
    code = f"from benchmarks.speed.since import report; report({name!r})"
    settings = os.environ | {
        "PYTHONPATH": str(ROOT),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "DATA_PATH": data,
    }
    return json.loads(
        subprocess.check_output([sys.executable, "-c", code], cwd=package, env=settings).splitlines()[-1]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(JOBS | LONG_JOBS)}")
    parser.add_argument("--commit", default="8812fb4")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--silverbox", type=os.path.abspath)
    parser.add_argument("--emps", type=os.path.abspath)
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS | LONG_JOBS):
        parser.error(f"unknown job {unknown.pop()!r}")
    archive = subprocess.check_output(["git", "archive", options.commit, "jaxmisspec"], cwd=ROOT)
    print(f"JAX {jax.__version__}, beside {options.commit}")
    with tempfile.TemporaryDirectory() as earlier, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(earlier, filter="data")
        for name in options.jobs or JOBS:
            data = getattr(options, name, "")
            if data is None:
                parser.error(f"{name} needs the path of its data, as --{name} PATH")
            rounds = [
                [in_new_process(name, place, data) for place in (ROOT, earlier)]
                for _ in range(options.rounds)
            ]
            least = np.min([[seconds for seconds, _ in pair] for pair in rounds], axis=0)
            pairs = zip(("first call", "its CPU time", "later"), *least, strict=False)
            parts = [f"{kind} {now:.3g} s against {then:.3g} ({now / then:.2f})" for kind, now, then in pairs]
            found = " against ".join(answer for _, answer in rounds[0] if answer)
            print(f"{name:10}{'; '.join(filter(None, [*parts, found]))}", flush=True)


if __name__ == "__main__":
    main()
