import gc
import re
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmisspec as jm
from benchmarks.shared.linear import linear_case
from benchmarks.shared.values import GUESS
from tests.reference import ar1_series, compilations, identity


@pytest.mark.slow
def test_new_values_of_the_same_shapes_compile_nothing():
    def everything(params, y, seed):
        model = jm.models.ar1(observation_var=0.2 + seed / 10)
        jm.simulate(model, params, len(y), key=jax.random.key(seed))
        for function in (jm.filter, jm.smooth, jm.loss, jm.correct):
            function(model, params, y)
        jm.detect(model, params, y, level=0.05 + seed / 10)

    first, second = ar1_series(0, 123), pd.Series(ar1_series(1, 123), pd.date_range("2020", periods=123))
    second.iloc[5] = np.nan
    # Other tests may have compiled some of them, at a like length.
    assert compilations(lambda: everything(GUESS, first, 0)) >= 1
    assert compilations(lambda: everything({"gamma": np.float64(0.5), "alpha": 2}, second, 1)) == 0


@pytest.mark.parametrize(
    ("states", "channels", "has_lapack"), [(4, 3, False), (1, 40, False), (30, 20, True)]
)
def test_only_large_models_call_lapack(states, channels, has_lapack):
    model, params, y = linear_case(states, channels, correlated=channels < 10)
    text = jax.jit(jm.filter).lower(model, params, y).as_text()
    assert bool(re.search("lapack|cholesky|triangular_solve", text)) == has_lapack


def test_operand_that_xla_simplifies_away_does_not_break_a_fused_loop():
    model = jm.StateSpaceModel(
        lambda p, x, u: x + jnp.where(jnp.array(False), p["b"].sum() * u, 0), identity, 0.0, 1.0, 0.0, 1.0
    )
    assert jm.filter(model, {"b": np.ones(3)}, [2.0, 2.0], [1.0, 1.0]).means[0, 0] == pytest.approx(1)


@pytest.mark.slow
def test_import_changes_no_setting_and_loads_no_extra():
    script = (
        "import os, sys, jax; before = dict(os.environ), dict(jax.config.values); import jaxmisspec;"
        "assert before[0] == dict(os.environ);"
        "assert all(jax.config.values[name] == value for name, value in before[1].items());"
        "assert not {'pandas', 'matplotlib', 'polars'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0


def test_a_small_loop_has_no_library_product_and_no_repeated_sine():
    model = jm.StateSpaceModel(lambda p, x, u: p["A"] @ jnp.sin(x), identity, 1.0, 1.0, np.zeros(4), 1.0)
    loss = jax.jit(lambda a, y: jm.loss(model, {"A": a}, y, objective="likelihood"))
    text = loss.lower(np.eye(4), np.ones((50, 4))).compile().as_text()
    assert text.count(" sine(") == 1 and " dot(" not in text


class _Plant:
    """Its functions hold its model, so that a cache of them would keep both alive."""

    def __init__(self):
        self.model = jm.StateSpaceModel(self.move, identity, 1.0, 1.0, 0.0, 1.0)

    def move(self, p, x, u):
        return p * x


@pytest.mark.slow  # It clears JAX's caches.
def test_no_cache_of_ours_outlives_those_of_jax():
    plant, other, y = _Plant(), jm.models.ar1(), ar1_series(0, 20)
    for call in (jm.filter, jm.loss, jm.loss):
        call(plant.model, 0.5, y)
    jm.monitor(plant.model, 0.5, y, false_alarm_every=10)
    jm.loss(other, GUESS, y)
    watches = weakref.ref(plant), weakref.ref(other.transition_cov)
    del plant, other
    gc.collect()
    assert watches[1]() is None
    jax.clear_caches()
    gc.collect()
    assert watches[0]() is None
