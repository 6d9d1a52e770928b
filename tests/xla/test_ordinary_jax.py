"""JAX as people use it. Every test also runs under strict promotion: see conftest.py."""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jaxmisspec as jm
from benchmarks.shared.values import GUESS
from tests.reference import ar1_series

AR1 = jm.models.ar1()
IN_SHARD_MAP = """
import os, jax, numpy as np, pytest
from jax.sharding import AxisType, PartitionSpec as P
import jaxmisspec as jm
from tests.reference import ar1_series
from benchmarks.shared.values import GUESS

jax.config.update("jax_enable_x64", True)
model, y = jm.models.ar1(), np.stack([ar1_series(seed, 64) for seed in range(2)])
mesh = jax.make_mesh((2,), ("d",), axis_types=(AxisType.Auto,))

def sharded(call, **options):
    each = lambda params, y: jax.vmap(lambda rows: call(params, rows))(y)
    return jax.jit(jax.shard_map(each, mesh=mesh, in_specs=(P(), P("d")), out_specs=P("d"), **options))

loss = lambda params, rows: jm.loss(model, params, rows, objective="likelihood")
for call in (
    lambda params, rows: jm.smooth(model, params, rows).means,
    lambda params, rows: jm.correct(model, params, rows).params["gamma"],
):
    np.testing.assert_allclose(sharded(call)(GUESS, y), [call(GUESS, rows) for rows in y], rtol=1e-6)
slopes = jax.grad(lambda params: sharded(loss)(params, y).sum())(GUESS)
expected = jax.grad(lambda params: loss(params, y[0]) + loss(params, y[1]))(GUESS)
jax.tree.map(np.testing.assert_allclose, slopes, expected)

os.environ["JAXMISSPEC_PLAIN"] = "1"
with pytest.raises(TypeError, match="Pass check_vma=False"):
    sharded(lambda params, rows: loss(params, rows))(GUESS, y)
np.testing.assert_allclose(sharded(loss, check_vma=False)(GUESS, y), [loss(GUESS, rows) for rows in y])
"""


ON_DEFAULT_MESH = """
import contextlib, jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec as P
import jaxmisspec as jm
from tests.reference import ar1_series
from benchmarks.shared.values import GUESS

jax.config.update("jax_enable_x64", True)
model, y = jm.models.ar1(), np.stack([ar1_series(seed, 64) for seed in range(2)])
mesh, GAMMAS = jax.make_mesh((2,), ("d",)), np.array([0.5, 0.8])
spread = lambda array: jax.device_put(array, NamedSharding(mesh, P("d")))
loss = lambda params, rows: jm.loss(model, params, rows, objective="likelihood")
for call, batch in (
    (lambda rows: loss(GUESS, rows), y),
    (lambda gamma: jax.grad(loss)(GUESS | {"gamma": gamma, "alpha": 3 + 0 * gamma}, y[0])["gamma"], GAMMAS),
    (lambda gamma: loss(GUESS | {"gamma": gamma}, y[0]), GAMMAS),
    (lambda rows: jm.correct(model, GUESS, rows).params["gamma"], y),
):
    expected = [call(one) for one in batch]
    for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
        with context():
            found = jax.jit(jax.vmap(call))(spread(batch))
        np.testing.assert_allclose(found, expected, rtol=1e-6)
        assert found.sharding.spec == P("d")

study = lambda: jm.monte_carlo(model, GUESS, GUESS, steps=64, replications=2, key=jax.random.key(0))
with jax.set_mesh(mesh):
    inside = study()
np.testing.assert_array_equal(inside.estimates["gamma"], study().estimates["gamma"])
"""


@pytest.mark.slow
@pytest.mark.parametrize("script", [IN_SHARD_MAP, ON_DEFAULT_MESH], ids=["shard_map", "default mesh"])
def test_sharded_calls_and_gradients_equal_the_plain_ones(script):
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", script]
    done = subprocess.run(
        command, env=environment, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.adam(0.1), 3),
        pytest.param(optax.MultiSteps(optax.sgd(0.3), 60), marks=pytest.mark.slow),
        pytest.param(
            optax.apply_if_finite(optax.inject_hyperparams(optax.adam)(0.1), 5), marks=pytest.mark.slow
        ),
    ],
)
def test_optax_wrappers_converge(optimizer):
    fit, expected = (jm.correct(AR1, GUESS, ar1_series(), optimizer=chosen) for chosen in (optimizer, None))
    assert fit.status.ok and fit.params["gamma"] == pytest.approx(float(expected.params["gamma"]), rel=1e-4)


def test_what_cannot_work_says_what_to_do():
    unchanged = jax.custom_vjp(lambda x: x)
    unchanged.defvjp(lambda x: (x, None), lambda _, slope: (slope,))
    with pytest.raises(TypeError, match=r"Give that function a jax\.custom_jvp"):
        jm.filter(dataclasses.replace(AR1, observation=lambda p, x, u: unchanged(x)), GUESS, ar1_series())
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float64)
    with pytest.raises(TypeError, match="Export for one length"):
        jax.export.export(jax.jit(lambda y: jm.filter(AR1, GUESS, y).means))(rows)
    with pytest.raises(TypeError, match="Pass the optimiser that it wraps"):
        jm.correct(AR1, GUESS, ar1_series(), optimizer=optax.lookahead(optax.adam(0.1), 5, 0.5))
