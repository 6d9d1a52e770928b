"""`jaxmisspec demo`: a spring's missing term is found, and the paper's AR(1) is detected and corrected."""

import argparse
import concurrent.futures
from typing import Any

import jax
import jax.numpy as jnp

from .._base import tables
from .._correction.correct import correct
from .._detection.detect import detect
from .._diagnosis.diagnose import diagnose
from .._model.model import StateSpaceModel
from .._model.ode import discretize
from .._simulation.simulate import simulate
from .presets import PRESETS

_SPRING, _CUBIC, _ROWS = {"k": 4.0, "c": 0.6}, -0.5, 1000


def add_parser(commands: Any) -> argparse.ArgumentParser:
    text = "find the term that a spring's model lacks, then detect and correct wrong parameters in an AR(1)"
    return commands.add_parser("demo", help=text, description=f"{text[0].upper()}{text[1:]}.")


def _values(params: dict[str, float]) -> str:
    return tables.listing([f"{name} = {value:g}" for name, value in params.items()])


def _spring(cubic: float) -> StateSpaceModel:
    def motion(p: Any, x: Any, u: Any) -> Any:
        return jnp.array([x[1], u - p["k"] * x[0] - p["c"] * x[1] + cubic * x[0] ** 3])

    return StateSpaceModel(
        transition=discretize(motion, 0.1),
        observation=lambda p, x, u: x[0],
        transition_cov=jnp.array([0.0, 0.0025]),
        observation_cov=0.0025,
        initial_mean=jnp.zeros(2),
        initial_cov=1.0,
        state_names=["position", "speed"],
    )


def _missing_term() -> bool:
    story = (
        f"A mass on a spring is pushed by a known force, and its position is read {_ROWS:,} times. The "
        "spring stiffens as it stretches, but the model takes it to be linear. The first call compiles, "
        "which takes some seconds."
    )
    print(f"{tables.paragraph(story)}\n\n>>> jaxmisspec.diagnose(model, params, y, force)\n", flush=True)
    force = jnp.repeat(3 * jax.random.normal(jax.random.key(1), (_ROWS // 10,)), 10)
    y = simulate(_spring(_CUBIC), _SPRING, _ROWS, key=jax.random.key(0), inputs=force).observations
    report = diagnose(_spring(0.0), _SPRING, y, force)
    print(f"{report}\n\nThe truth was {_CUBIC} * position**3, with {_values(_SPRING)}.\n", flush=True)
    return bool(report.repairs)


def run(arguments: argparse.Namespace) -> bool:
    build, truth, guess, steps = PRESETS["ar1"]
    model = build()
    y = simulate(model, truth, steps, key=jax.random.key(0)).observations
    # Nearly all of the time is compilation, so the calls compile side by side.
    pool = concurrent.futures.ThreadPoolExecutor(1)
    detection, correction = pool.submit(detect, model, guess, y), pool.submit(correct, model, guess, y)
    pool.shutdown(wait=False)
    is_repaired = _missing_term()
    story = (
        "Where only the values are in doubt, the paper's two steps are enough. A hidden state follows "
        f"x = gamma * x + noise, and is seen as y = alpha * x + noise. Here {steps} rows are simulated with "
        f"{_values(truth)}, and the guess is {_values(guess)}."
    )
    print(tables.paragraph(story))
    print(f"\n>>> jaxmisspec.detect(model, guess, y)\n\n{detection.result()}", flush=True)
    print(f"\n>>> jaxmisspec.correct(model, guess, y)\n\n{correction.result()}")
    print(f"\nThe truth was {_values(truth)}.\nTo repeat this on 1,000 series: jaxmisspec study ar1")
    return is_repaired and bool(correction.result().converged)
