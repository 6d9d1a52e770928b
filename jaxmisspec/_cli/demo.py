"""`jaxmisspec demo`: the paper's AR(1), detected and corrected."""

import argparse
import concurrent.futures
from typing import Any

import jax

from .._base import tables
from .._correction.correct import correct
from .._detection.detect import detect
from .._simulation.simulate import simulate
from .presets import PRESETS


def add_parser(commands: Any) -> argparse.ArgumentParser:
    text = "detect and correct wrong parameters in a simulated AR(1) series"
    return commands.add_parser("demo", help=text, description=f"{text[0].upper()}{text[1:]}.")


def _values(params: dict[str, float]) -> str:
    return tables.listing([f"{name} = {value:g}" for name, value in params.items()])


def run(arguments: argparse.Namespace) -> bool:
    build, truth, guess, steps = PRESETS["ar1"]
    story = (
        f"A hidden state follows x = gamma * x + noise, and is seen as y = alpha * x + noise. Here "
        f"{steps} rows are simulated with {_values(truth)}, and the guess is {_values(guess)}."
    )
    print(tables.paragraph(story), flush=True)
    model = build()
    y = simulate(model, truth, steps, key=jax.random.key(0)).observations
    # Nearly all of the time is compilation, so the two calls compile side by side.
    pool = concurrent.futures.ThreadPoolExecutor(2)
    detection, correction = pool.submit(detect, model, guess, y), pool.submit(correct, model, guess, y)
    pool.shutdown(wait=False)
    print(f"\n>>> jaxmisspec.detect(model, guess, y)\n\n{detection.result()}", flush=True)
    print(f"\n>>> jaxmisspec.correct(model, guess, y)\n\n{correction.result()}")
    print(f"\nThe truth was {_values(truth)}.\nTo repeat this on 1,000 series: jaxmisspec study ar1")
    return bool(correction.result().converged)
