"""The compiled work: simulate, test the start, and correct it, for one chunk of replications."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int

from .._base.status import first_of
from .._correction.correct import fit
from .._data.problem import Problem, first_precautions
from .._innovations.residuals import collect, status_of_data
from .._innovations.scoring import Scoring
from .._residuals.sizes import moments_for
from .._residuals.statistics import verdict_statistic
from .._simulation.simulate import draw
from .._xla.compiling import compiled
from .design import Design, keys_of


class Outcome(NamedTuple):
    """Each test is a χ² statistic with its degrees of freedom: the tail is slow to compile."""

    estimate: Float[Any, "*batch entries"]
    stderr: Float[Any, "*batch entries"]
    code: Int[Any, "*batch"]
    bad_row: Int[Any, "*batch"]
    detection: tuple[Float[Any, "*batch"], Int[Any, "*batch"]]
    structure: tuple[Float[Any, "*batch"], Int[Any, "*batch"]]


def _test_start(problem: Problem, scoring: Scoring) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The verdict of `detect`, without the derivatives that rank its suspects."""
    scoring = dataclasses.replace(scoring, needs_lags=True, runs_free=False)
    residuals, coverage = collect(problem, scoring, scoring.tested)
    moments, has_failed = moments_for(scoring, coverage), status_of_data(coverage, scoring).failed
    return jnp.where(has_failed, jnp.nan, verdict_statistic(moments, residuals.tested)), moments.size


def _replicate(design: Design, index: Int[Array, ""], start: Float[Array, " entries"]) -> Outcome:
    key, of_starts = keys_of(design.key_data, index)
    series = draw(design.model, design.layout, design.truth, design.steps, key, design.inputs)
    # What is left of a failed simulation must not pass for a series with gaps.
    is_hidden = series.status.failed | (False if design.missing is None else design.missing)
    y = jnp.where(is_hidden, jnp.nan, series.observations)
    problem = Problem(design.model, design.method, design.layout, start, y, series.inputs)._replace(
        precautions=first_precautions(design.model, y.shape[1])
    )
    options = design.options
    if options.starts > 1:
        options = options._replace(key_data=jax.random.key_data(jax.random.fold_in(of_starts, 1)))
    result = fit(problem, options, start, test_noise=False)
    status = first_of(series.status, result.status)
    structure = (jnp.where(status.failed, jnp.nan, result.statistic), result.degrees_of_freedom)
    detection = _test_start(problem, design.options.scoring)
    return Outcome(result._values, result._stderr, status.code, status.step, detection, structure)


def _run_share(
    design: Design,
    indices: Int[Array, " size"],
    starts: Float[Array, "size entries"],
    count: Array,
    width: int,
) -> Outcome:
    """The first `count` replications, `width` at a time. The count is data, so any count shares the code."""

    @jax.jit  # Traced once, for its shapes and for the loop.
    def run_group(indices: Array, starts: Array) -> Outcome:
        if width == 1:  # Under `vmap`, both sides of a model's branches would run.
            return jax.tree.map(lambda leaf: leaf[None], _replicate(design, indices[0], starts[0]))
        return jax.vmap(lambda index, start: _replicate(design, index, start))(indices, starts)

    def fill(group: Array, outcomes: Outcome) -> Outcome:
        first = group * width
        new = run_group(*(jax.lax.dynamic_slice_in_dim(rows, first, width) for rows in (indices, starts)))
        return jax.tree.map(lambda a, b: jax.lax.dynamic_update_slice_in_dim(a, b, first, 0), outcomes, new)

    shapes = run_group.eval_shape(indices[:width], starts[:width])
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(indices), *leaf.shape[1:]), leaf.dtype), shapes)
    return jax.lax.fori_loop(jnp.int32(0), (count + width - 1) // width, fill, empty)


@compiled
def run_chunk(
    design: Design,
    indices: Int[Any, "devices size"],
    starts: Float[Any, "devices size entries"],
    counts: Int[Any, " devices"],
    width: int,
    mesh: Mesh | None,
) -> Outcome:
    """Each device's share, with axes (devices, size) in front. Every process gets all of them."""
    if mesh is None:
        return jax.tree.map(
            lambda leaf: leaf[None], _run_share(design, indices[0], starts[0], counts[0], width)
        )

    def on_device() -> Outcome:
        own = jax.lax.axis_index(mesh.axis_names)
        share = _run_share(design, indices[own], starts[own], counts[own], width)
        return jax.lax.all_gather(share, mesh.axis_names)

    return jax.shard_map(on_device, mesh=mesh, in_specs=(), out_specs=PartitionSpec(), check_vma=False)()
