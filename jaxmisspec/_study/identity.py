"""Tells one study from another: settings by value, and functions by their outputs at fixed points.

Saved studies hold these outputs, so a change to any fixed point needs a new version of the format.
"""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from .._base import linalg
from .._model.coordinates import Coordinates
from .._model.system import System
from .._simulation.simulate import draw
from .._xla.compiling import compiled
from ..laws._channels import names_of
from .design import Design, Start, keys_of, starts_of

Description = dict[str, dict[str, Any]]

# In standard deviations from the initial mean.
_OFFSETS = np.array([0.0, 0.6, -1.1, 2.3, -3.7, 9.1])
_OPTIMIZER_STEPS = 12
_TOLERANCES = {"float64": 1e-8, "float32": 1e-4}
_MOST_NAMED = 6


def _weights(size: int, dtype: Any) -> Float[np.ndarray, " size"]:
    """Positive and all different, so that a change in any entry or in their order shows."""
    return (0.5 + (np.arange(1, size + 1) * 0.6180339887498949) % 1).astype(dtype)


def _sums(series: PyTree, dtype: Any) -> Float[Array, " sums"]:
    """Two weighted sums down each column."""
    sums = [jnp.zeros(0, dtype)]
    for leaf in jax.tree.leaves(series):
        rows = jnp.asarray(leaf, dtype).reshape(len(leaf), -1)
        sums += [_weights(len(rows), dtype) @ rows, _weights(len(rows), dtype)[::-1] @ jnp.abs(rows)]
    return jnp.concatenate(sums)


def _of_covariance(cov: linalg.Covariance) -> Float[Array, "2 n"]:
    return jnp.stack([linalg.diagonal(cov), linalg.dense(cov) @ _weights(len(cov), cov.dtype)])


def _probe_model(design: Design, values: Float[Array, " entries"], inputs: PyTree) -> dict[str, Array]:
    system = System(design.model, design.layout.tree(values), inputs, values.dtype)
    mean, cov = system.initial_mean, system.initial_cov()[0]
    variance = linalg.diagonal(cov) + linalg.diagonal(system.transition_cov(mean, system.first_input))
    sd = jnp.sqrt(jnp.where(variance > 0, variance, 1)) * _weights(len(mean), mean.dtype)
    names = names_of(design.model.observation_law)

    def at(offset: Any, row: Any) -> dict[str, Array]:
        loose, u = mean + offset * sd, jax.tree.map(lambda rows: rows[row], system.inputs)
        x = system.constrain(loose)
        y = system.observation(x, u)
        return {
            "constraint": x,
            "transition": system.transition(x, u),
            "observation": y,
            "transition_cov": _of_covariance(system.transition_cov(x, u)),
            "observation_cov": _of_covariance(system.observation_cov(x, u)),
            "residual": system.residual(jnp.full_like(y, 3 * offset), jnp.full_like(y, -offset)),
        } | {f"observation_law, {', '.join(names)}": values for values in system.probe_of_laws(x, u)}

    rows = np.linspace(0, design.steps - 1, len(_OFFSETS)).astype(np.int32)
    outputs = jax.vmap(at)(_OFFSETS.astype(mean.dtype), rows)
    if system.is_diffuse.any() and not isinstance(design.model.initial_cov, str):
        outputs["diffuse states"] = jnp.asarray(system.is_diffuse, mean.dtype)
    return outputs | {"initial_mean": mean, "initial_cov": _of_covariance(cov)}


def _probe_optimizer(optimizer: optax.GradientTransformation, size: int, dtype: Any) -> Array:
    """Its first steps down a fixed bowl."""
    inner, weights = optax.with_extra_args_support(optimizer), _weights(size, dtype)

    def bowl(point: Array) -> Array:
        return jnp.sum(weights * (point - 3) ** 2)

    def advance(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], Array]:
        point, state = carry
        value, slope = jax.value_and_grad(bowl)(point)
        step, new = inner.update(slope, state, point, value=value, grad=slope, value_fn=bowl)
        point += step.astype(dtype)
        return (point, jax.tree.map(lambda a, b: a.astype(b.dtype), new, state)), point

    origin = jnp.zeros(size, dtype)
    return jax.lax.scan(advance, (origin, inner.init(origin)), length=_OPTIMIZER_STEPS)[1]


@compiled
def _probe(design: Design, start: Float[Array, " entries"]) -> dict[str, Array]:
    model, options, dtype, inputs = design.model, design.options, start.dtype, design.inputs
    outputs = {"inputs": _sums(inputs, dtype)}
    if model.simulator is not None:
        series = draw(
            model, design.layout, design.truth, design.steps, keys_of(design.key_data, 0)[0], inputs
        )
        inputs = series.inputs
        outputs["the model's simulator"] = _sums((series.states, series.observations, inputs), dtype)
    if options.optimizer is not None:
        outputs["optimizer"] = _probe_optimizer(options.optimizer, len(options.free), dtype)
    # Two models can agree at the truth and differ where a fit goes.
    coordinates = Coordinates.of(design.layout, start, options.free)
    moved = coordinates.natural(coordinates.start + 0.1 * _weights(len(options.free), dtype))
    points = jnp.stack([design.truth, design.layout.replace(start, options.free, moved)])
    of_model = jax.lax.map(lambda values: _probe_model(design, values, inputs), points)
    return outputs | {f"the model's {name}": values for name, values in of_model.items()}


def _listed(values: Any) -> list[float | None]:
    """JSON has no NaN or infinity."""
    return [value if np.isfinite(value) else None for value in np.ravel(values).tolist()]


def settings_of(design: Design) -> dict[str, Any]:
    """All that must match exactly."""
    options, scoring, names = design.options, design.options.scoring, design.layout.names
    gaps = design.missing if design.missing is not None and design.missing.any() else None
    return {
        "precision": design.truth.dtype.name,
        "parameters": list(names),
        "bounds": [_listed(pair) for pair in design.layout.limits.T],
        "key": design.key_data.tolist(),
        "steps": design.steps,
        "missing": None if gaps is None else hashlib.sha256(np.packbits(gaps).tobytes()).hexdigest()[:16],
        "free": [names[entry] for entry in options.free],
        "objective": scoring.objective,
        "residual": scoring.residual,
        "lags": scoring.lags,
        "burn_in": scoring.burn_in,
        "prior_sd": None if options.prior_sd is None else _listed(options.prior_sd),
        "max_steps": int(options.max_steps),
        "method": design.method.description,
        "starts": options.starts,
        "diffuse start": isinstance(design.model.initial_cov, str) and design.model.initial_cov == "diffuse",
    }


def describe(design: Design, start: Start) -> Description:
    starts = starts_of(design, start, np.arange(4, dtype=np.uint32))
    values = {"true_params": design.truth, "start_params": starts if callable(start) else start}
    return {
        "settings": settings_of(design),
        "values": {name: _listed(numbers) for name, numbers in values.items()},
        "outputs": {name: _listed(numbers) for name, numbers in _probe(design, starts[0]).items()},
    }


def _is_close(saved: Any, given: Any, precision: str, has_rounding: bool) -> bool:
    if saved is None or given is None or len(saved) != len(given):
        return saved == given
    old, new = np.array(saved, float), np.array(given, float)
    # An output that cancels to nearly 0 keeps the rounding error of its larger neighbours.
    floor = has_rounding * 100 * np.finfo(precision).eps * np.abs(np.nan_to_num(new)).max(initial=0)
    return bool(np.allclose(old, new, _TOLERANCES[precision], floor, equal_nan=True))


def _value_differences(argument: str, names: list[str], saved: Any, given: Any, precision: str) -> list[str]:
    if _is_close(saved, given, precision, False):
        return []
    if not len(saved) == len(given) == len(names):
        return [f"{argument} gives other starts"]
    return [
        f"{argument} has {name!r} = {old} there and {new} here"
        for name, old, new in zip(names, saved, given, strict=True)
        if not _is_close([old], [new], precision, False)
    ]


def differences(saved: Description, given: Description) -> list[str]:
    """In words. Other settings or values change the outputs too, so outputs are named only after those."""
    settings, precision = given["settings"], given["settings"]["precision"]
    before = {"starts": 1} | saved["settings"]  # Version 1 had one start, and did not say so.
    found = [
        f"{name} is {before[name]!r} there and {value!r} here"
        for name, value in settings.items()
        if before[name] != value
    ]
    if not found:
        for name, values in given["values"].items():
            found += _value_differences(
                name, settings["parameters"], saved["values"][name], values, precision
            )
    found = found or [
        f"{name} gives other values"
        for name in sorted(saved["outputs"].keys() | given["outputs"].keys())
        if not _is_close(saved["outputs"].get(name), given["outputs"].get(name), precision, True)
    ]
    return found[:_MOST_NAMED]
