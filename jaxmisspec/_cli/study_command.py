"""`jaxmisspec study`: `monte_carlo` from the command line."""

import argparse
import json
from typing import Any

import jax

from .._innovations.scoring import RESIDUALS
from .._model import parameters
from .._model.model import StateSpaceModel
from .._residuals.objectives import BY_NAME
from .._study.monte_carlo import monte_carlo
from .presets import PRESETS
from .reading import imported, read_model, read_values

_DEFAULT_STEPS = 500
_PASSED_ON = ("free", "objective", "residual", "lags", "burn_in", "max_steps", "chunk_size", "directory")
_EPILOG = """\
examples:
  jaxmisspec study ar1 --replications 10000 --directory runs/ar1
  jaxmisspec study heston --free theta --replications 50 --json
  jaxmisspec study my_file:model --true a=0.9 b=[1,2] --start a=0.7

exit codes:
  0    the study ran; failed fits are counted in the output
  1    no fit converged, or the study could not run or be saved
  2    a bad argument, or a directory that holds a different study
  130  interrupted"""


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "study",
        help="run a Monte Carlo study",
        description="Simulate many series at the true parameters; on each, test the start and correct it.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    words: dict[str, Any] = {"nargs": "+", "action": "extend"}
    values = words | {"metavar": "NAME=VALUE", "default": []}
    count: dict[str, Any] = {"type": int, "metavar": "N"}

    add = parser.add_argument_group("the study").add_argument
    add(
        "model", help=f"{', '.join(PRESETS)}, or module:attribute for your model or a function that builds it"
    )
    add("--true", **values, help="the true parameters, or module:attribute; built-in models have defaults")
    add(
        "--start",
        **values,
        help="where the start differs from the truth, or module:attribute, which may be a function of a key",
    )
    add("--inputs", metavar="MODULE:ATTRIBUTE", help="inputs, with one row for each step")
    add("--steps", **count, help=f"rows in each series (default: {_DEFAULT_STEPS}, and 100 for heston)")
    add("--replications", **count, default=1000, help="how many series (default: %(default)s)")
    add("--seed", **count, default=0, help="of the random key (default: %(default)s)")

    add = parser.add_argument_group("each fit, as for jaxmisspec.correct").add_argument
    add("--free", **words, metavar="NAME", help="the parameters to correct (default: all)")
    add("--objective", choices=list(BY_NAME), help="what to minimise (default: whiteness)")
    add("--residual", choices=RESIDUALS, help="for paper and squared (default: interpolation)")
    add("--lags", **count, help="the last lag scored (default: from the size of the data)")
    add("--burn-in", **count, help="first rows to filter but not score (default: 0)")
    add("--max-steps", **count, help="the optimiser's limit (default: 200)")
    add("--prior-sd", **values, help="how far each start can be trusted")

    add = parser.add_argument_group("running").add_argument
    add("--directory", help="save each finished chunk here, and resume from what is there")
    add(
        "--chunk-size", **count, help="replications on a device between two saves (default: suits the device)"
    )
    add("--distributed", action="store_true", help="join the other tasks of a Slurm or Open MPI job")
    add("--json", action="store_true", help="print the summary as JSON")
    return parser


def _truth_and_start(model: StateSpaceModel, arguments: argparse.Namespace) -> tuple[Any, Any]:
    preset = PRESETS.get(arguments.model)
    truth = read_values("--true", arguments.true, None if preset is None else preset.truth)
    if truth is None:
        raise ValueError(f"{arguments.model} needs its true parameters: add --true NAME=VALUE ...")
    if preset is None or arguments.start:
        return truth, read_values("--start", arguments.start, truth)
    # A parameter that is not corrected stays at its truth.
    layout, _ = parameters.flatten(model, preset.start, float)
    free = [layout.names[entry] for entry in parameters.select_free(model, layout, arguments.free)]
    return truth, {**truth, **{name: preset.start[name] for name in free}}


def run(arguments: argparse.Namespace) -> bool:
    if not 0 <= arguments.seed < 2**63:
        raise ValueError(f"--seed must be from 0 to 2**63 - 1, not {arguments.seed}.")
    if arguments.distributed:
        jax.distributed.initialize()  # Before the user's module can start JAX on this process alone
    model = read_model(arguments.model)
    steps = PRESETS[arguments.model].steps if arguments.model in PRESETS else _DEFAULT_STEPS
    study = monte_carlo(
        model,
        *_truth_and_start(model, arguments),
        steps=steps if arguments.steps is None else arguments.steps,
        replications=arguments.replications,
        key=jax.random.key(arguments.seed),
        inputs=None if arguments.inputs is None else imported(arguments.inputs),
        prior_sd=read_values("--prior-sd", arguments.prior_sd),
        **{name: value for name in _PASSED_ON if (value := getattr(arguments, name)) is not None},
    )
    if jax.process_index() == 0:
        summary = {"model": arguments.model, "seed": arguments.seed} | study.to_dict()
        print(json.dumps(summary, indent=2, allow_nan=False) if arguments.json else study)
    return study.failed < study.replications
