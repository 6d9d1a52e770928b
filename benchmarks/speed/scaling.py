"""Ten times the work, against ourselves. Each size runs in its own process, to measure its memory."""

import concurrent.futures
import multiprocessing

import jax
import numpy as np

import jaxmisspec as jm
from benchmarks.shared import problems
from benchmarks.shared.values import GUESS, TRUTH
from benchmarks.speed.timing import peak_megabytes, race


def _loss_over_steps(rows):
    case = problems.pendulum()
    model, y = case.model(), case.data(rows)
    return lambda: jm.loss(model, case.params, y, objective="likelihood")


def _fit_over_steps(rows):
    y = jm.simulate(jm.models.ar1(), TRUTH, rows, key=jax.random.key(0)).observations
    return lambda: jm.correct(jm.models.ar1(), GUESS, y).p_value


def _study(count):
    return lambda: (
        jm.monte_carlo(
            jm.models.ar1(), TRUTH, GUESS, steps=500, replications=count, key=jax.random.key(0)
        ).mse
    )


def _over_channels(objective, channels):
    case = problems.linear(2, channels)
    model, y = case.model(), case.data(2000)
    return lambda: jm.loss(model, case.params, y, objective=objective)


SERIES = {
    "steps, likelihood of the pendulum": (_loss_over_steps, (), 100_000),
    "steps, `correct` on AR(1)": (_fit_over_steps, (), 100_000),
    "replications": (_study, (), 2000),
    "channels, likelihood": (_over_channels, ("likelihood",), 20),
    "channels, whiteness": (_over_channels, ("whiteness",), 20),
}


def _measure(build, arguments, rounds):
    jax.config.update("jax_enable_x64", True)
    timing = race({"": build(*arguments)}, rounds)[""]
    warm = np.median(timing.warm)
    return warm, max(timing.first - warm, 0), peak_megabytes()


def growth(rounds, scale):
    print("\nTen times the work")
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for title, (build, fixed, size) in SERIES.items():
            size = max(int(size * scale), 20)
            small, large = (
                pool.submit(_measure, build, (*fixed, n), min(rounds, 3)).result() for n in (size, 10 * size)
            )
            print(
                f"  {size:,} to {10 * size:,} {title}: time {large[0] / small[0]:.1f}x, "
                f"peak memory {small[2]:.0f} to {large[2]:.0f} MB, "
                f"compilation {small[1]:.1f} to {large[1]:.1f} s",
                flush=True,
            )
