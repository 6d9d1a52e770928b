"""Runs the experiments. Compilation is most of the cost, so they share as few programs as they can."""

import concurrent.futures
import sys
import time
from typing import NamedTuple

import jax
import numpy as np

import jaxmisspec as jm

from .experiments import TRUTH

_COMPILED_TOGETHER = 2


class Program(NamedTuple):
    """All that `monte_carlo` compiles anew for, but the length of the series."""

    model: str
    free: tuple[str, ...]
    objective: str
    residual: str
    lags: int


class Result(NamedTuple):
    study: jm.Study
    seconds: float


def _program(experiment, estimator):
    lags = 2 if estimator.objective == "likelihood" else experiment.lags  # Its estimate uses no lags.
    free = tuple(name for name, _ in experiment.start)
    return Program(experiment.model, free, estimator.objective, estimator.residual, lags)


def _start(experiment):
    start = TRUTH[experiment.model] | dict(experiment.start)
    if not experiment.start_sd:
        return start

    def draw(key):
        shifts = experiment.start_sd * jax.random.normal(key, (len(start),))
        return {name: value + shift for (name, value), shift in zip(start.items(), shifts, strict=True)}

    return draw


def _study(program, experiment, steps, seed):
    """A shorter series is the head of a longer one, with the rest marked as missing."""
    began = time.perf_counter()
    study = jm.monte_carlo(
        getattr(jm.models, program.model)(),
        TRUTH[program.model],
        _start(experiment),
        steps=steps,
        missing=np.arange(steps) >= experiment.steps,
        replications=experiment.replications,
        key=jax.random.key(seed),
        progress=False,
        free=program.free,
        objective=program.objective,
        residual=program.residual,
        lags=program.lags,
    )
    return Result(study, time.perf_counter() - began)


def run_tables(tables, seed):
    """Yields ((experiment, estimator), result), timed without compilation."""
    cells, longest = {}, {}
    for table in tables:
        for row in table.rows:
            for estimator in table.estimators:
                program = _program(row.experiment, estimator)
                cells.setdefault(program, {})[row.experiment, estimator] = None
                # One length for a model and its free parameters, so that all objectives see the same data.
                longest[program[:2]] = max(longest.get(program[:2], 0), row.experiment.steps)

    def compile_program(program):
        experiment = next(iter(cells[program]))[0]._replace(replications=1, start_sd=0.0)
        _study(program, experiment, longest[program[:2]], seed)

    programs = list(cells)
    for first in range(0, len(programs), _COMPILED_TOGETHER):
        batch = programs[first : first + _COMPILED_TOGETHER]
        with concurrent.futures.ThreadPoolExecutor(len(batch)) as pool:
            list(pool.map(compile_program, batch))
        for program in batch:
            results = {}
            for experiment, estimator in cells[program]:
                same = experiment._replace(lags=program.lags)
                if same not in results:
                    results[same] = _study(program, experiment, longest[program[:2]], seed)
                yield (experiment, estimator), results[same]
        print(f"{first + len(batch)} of {len(programs)} programs done", file=sys.stderr, flush=True)
        jax.clear_caches()  # Each program holds memory maps, and a process may have only so many.
