"""`monte_carlo`: how well does the correction work on this model?"""

import contextlib
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree
from tqdm import tqdm

from .._base import checks
from .._base.status import DataWarning, NumericalWarning, StatusCode, warn
from .._model.model import StateSpaceModel
from .._xla.compiling import is_plain_call
from . import identity
from .design import read_design
from .engine import Engine
from .hosts import Hosts
from .outcomes import Outcomes
from .store import Store
from .study import Study

_MOST_REPLICATIONS = 2**31
_BAD_COVARIANCES = (StatusCode.BAD_INITIAL_COV, StatusCode.BAD_TRANSITION_COV, StatusCode.BAD_OBSERVATION_COV)


def monte_carlo(
    model: StateSpaceModel,
    true_params: PyTree,
    start_params: PyTree,
    *,
    steps: int,
    replications: int,
    key: PRNGKeyArray,
    inputs: PyTree = None,
    chunk_size: int | None = None,
    directory: str | os.PathLike[str] | None = None,
    missing: ArrayLike | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
    **correct_options: Any,
) -> Study:
    """Simulate many series at the true parameters; on each, test the start and correct it.

    Replication i depends on `key` and i alone. The two halves of `jax.random.split(jax.random.fold_in(key,
    i))` go to `simulate` and to `start_params`.

    Args:
        model: The model.
        true_params: The parameters that make the data.
        start_params: The values in doubt, or a function of a key that draws them with `jax.random`.
        steps: The rows in each series.
        replications: How many series.
        key: A JAX random key.
        inputs: Inputs that all series share, as for `simulate`.
        chunk_size: How many replications a device runs between two saves. None suits the device.
        directory: Where to save each finished chunk. The same call then resumes the study, and one with more
            replications extends it. A `DataWarning` names damaged chunks, and a mix of estimators.
        missing: Booleans of shape (steps,) or (steps, m): True hides that value in every series.
        devices: The devices to share the work. None takes all, those of other processes too.
        progress: Whether to show a bar on standard error. None shows one on a terminal.
        **correct_options: Any keyword argument of `correct`.

    Returns:
        A `Study`, with one estimate, standard error and verdict for each replication.

    Raises:
        ValueError: The directory holds a different study.
        RuntimeError: Another run is writing to it.
        OSError: It cannot be read or written. Chunks that were saved are kept.
    """
    if not is_plain_call():
        raise TypeError("monte_carlo cannot run under jit or vmap. Call it plainly, or transform `correct`.")
    design, start = read_design(
        model, true_params, start_params, steps, key, inputs, missing, correct_options
    )
    replications, entries = checks.whole_number("replications", replications, 1), len(design.truth)
    if replications > _MOST_REPLICATIONS:
        raise ValueError(f"replications must be at most {_MOST_REPLICATIONS:,}, not {replications:,}.")
    numbers = replications * (3 * entries + 5)
    checks.fits_in_memory(f"The results of {replications:,} replications", numbers, float, "Ask for fewer.")
    engine = Engine(design, start, devices, chunk_size, replications)
    hosts = Hosts(engine.is_distributed)
    hosts.check_agreement(
        identity.settings_of(design)
        | {"true_params": design.truth.tolist(), "start_params": callable(start) or start.tolist()}
        | {"replications": replications, "chunk_size": chunk_size, "directory": directory is None}
    )

    records, is_done = Outcomes.blank(replications, entries, design.truth.dtype), np.zeros(replications, bool)
    store = None if directory is None else Store(directory, identity.describe(design, start))
    if store is not None:
        hosts.on_first(store.read, records, is_done)
        records, is_done = hosts.from_first((records, is_done))
    if not is_done.all():
        _complete(engine, hosts, store, records, is_done, progress)

    study = Study(
        records, design.truth, design.layout, design.options.free, steps, design.options.scoring.objective
    )
    if study.mixes_estimators:
        warn(study._provenance(), DataWarning)
    for trouble in study._troubles():
        warn(trouble, NumericalWarning)
    return study


def _complete(
    engine: Engine,
    hosts: Hosts,
    store: Store | None,
    records: Outcomes,
    is_done: np.ndarray,
    progress: bool | None,
) -> None:
    """Run the replications that are not done, into `records` and the store."""
    with contextlib.ExitStack() as stack:
        if store is not None:
            stack.callback(store.release)
            hosts.on_first(store.claim)
        is_hidden = True if not hosts.is_first else None if progress is None else not progress
        bar = stack.enter_context(
            tqdm(total=len(is_done), initial=int(is_done.sum()), unit="fit", disable=is_hidden, leave=False)
        )
        for span, rows in stack.enter_context(contextlib.closing(engine.run(is_done))):
            # Unless something in it is drawn, such a fault is the caller's and would repeat in every fit.
            is_fixed = not callable(engine.start) and engine.design.model.simulator is None
            if is_fixed and np.isin(rows.status, _BAD_COVARIANCES).all():
                raise ValueError(StatusCode(rows.status[0]).message)
            records.put(span, rows)
            if store is not None:
                hosts.on_first(store.write, span, rows)
            bar.update(len(span))
