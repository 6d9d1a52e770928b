"""The library gives the same results with JAX's internals, without them, and when they fail."""

import ast
import re
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm
from jaxmisspec._xla import fusion, scalars, switch, tracing, vmap_rule
from jaxmisspec._xla.compiling import is_plain_call

Y = np.random.default_rng(0).normal(size=(64, 12))
INTERNAL = re.compile(
    r"jax\.(extend|interpreters|_src|lib|experimental\.scheduling|core\.(?!Tracer)|make_jaxpr)"
    r"|equinox\.internal|eqx\.internal|jaxlib|compiler_options|\.jaxpr\.|\.eqns"
)


@pytest.fixture(autouse=True)
def _tuned_again(monkeypatch):
    monkeypatch.setattr(switch, "_failures", [])
    monkeypatch.setattr(switch, "_is_given_up", False)
    monkeypatch.delenv(switch.VARIABLE, raising=False)


def _loss():
    """Of a new model, so that nothing is traced yet."""
    model = jm.StateSpaceModel(lambda p, x, u: p * jnp.sin(x), lambda p, x, u: x, 0.1, 0.2, 0.0, 1.0)
    return lambda p, y: jm.loss(model, p, y, objective="likelihood")


def _results():
    loss = _loss()
    return np.hstack([loss(0.8, Y[0]), jax.vmap(jax.jit(loss), (None, 0))(0.8, Y), jax.grad(loss)(0.8, Y[0])])


@pytest.fixture(scope="module")
def tuned():
    return _results()


def _fail(*_, **__):
    raise AttributeError("gone")


def test_the_switch_turns_every_internal_off(tuned, monkeypatch):
    monkeypatch.setenv(switch.VARIABLE, "1")
    for module, name in [
        (tracing, "interpret"),
        (tracing, "lift"),
        (fusion, "lift"),
        (vmap_rule, "_primitive"),
    ]:
        monkeypatch.setattr(module, name, _fail)
    monkeypatch.setattr("jax.extend.core.get_opaque_trace_state", _fail)
    assert_allclose(_results(), tuned, rtol=1e-12)
    assert not switch._failures
    with pytest.raises(ValueError, match="infinite"):
        _loss()(0.8, [np.inf])


@pytest.mark.parametrize("setting", ["0", "1"])
def test_a_transform_is_noticed_either_way(setting, monkeypatch):
    monkeypatch.setenv(switch.VARIABLE, setting)
    seen = []
    for transform in (lambda f: f, jax.jit, jax.vmap, jax.grad, jax.jacfwd):
        transform(lambda x: seen.append(is_plain_call()) or x.sum())(np.ones(1))
    assert seen == [True, False, False, False, False]


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [(tracing, "bind", _fail), (scalars, "scan", _fail), (vmap_rule, "_differentiate", _fail)],
)
def test_an_internal_that_fails_costs_one_warning(module, name, value, tuned, monkeypatch):
    monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(vmap_rule, "_primitive", vmap_rule._primitive.__wrapped__)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_allclose(_results(), tuned, rtol=1e-12)
    assert len(caught) == 1 and switch.VARIABLE in str(caught[0].message)


def test_a_call_that_falls_back_turns_nothing_off_for_others(monkeypatch):
    calls, bind, failing = [], tracing.bind, _loss()
    monkeypatch.setattr(tracing, "bind", _fail)
    with pytest.warns(RuntimeWarning, match="plain path"):
        expected = failing(0.8, Y[0])
    monkeypatch.setattr(tracing, "bind", lambda *arguments: calls.append(1) or bind(*arguments))
    assert failing(0.8, Y[0]) == expected and not calls  # It is not tried again,
    assert _loss()(0.8, Y[0]) == pytest.approx(expected) and calls  # but another model is.


def test_a_fault_of_the_users_leaves_the_tuned_path_on():
    with pytest.raises(ValueError, match="channel"):
        _loss()(0.8, Y)
    assert switch.is_tuned()


@pytest.mark.slow
def test_the_library_imports_and_runs_where_internals_are_missing():
    script = """
import sys, warnings, equinox, optax, jax.extend.core as core, jax.interpreters.batching as batching
for name in ("get_opaque_trace_state", "Primitive", "Jaxpr", "Literal", "jaxprs_in_params"):
    delattr(core, name)
del batching.fancy_primitive_batchers
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import jax, jaxmisspec as jm
    model, truth = jm.models.ar1(), {"gamma": 0.9, "alpha": 3.0}
    y = jm.simulate(model, truth, 500, key=jax.random.key(0)).observations
    assert abs(jm.correct(model, {"gamma": 0.8, "alpha": 2.8}, y).params["gamma"] - 0.9) < 0.1
assert ["plain path" in str(w.message) for w in caught] == [True], caught
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=300).returncode == 0


def test_no_other_package_touches_an_internal():
    package, found = Path(jm.__file__).parent, set()
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            names = [ast.unparse(node)] if isinstance(node, (ast.Attribute, ast.Import, ast.keyword)) else []
            if isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            if any(map(INTERNAL.search, names)):
                found.add(path.relative_to(package).parts[0])
    assert found == {"_xla"}
