"""`detect` with a p-value from simulated series, or from particles."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_array_equal

import jaxmisspec as jm

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow
BENT = jm.StateSpaceModel(
    lambda p, x, u: p["gamma"] * x + p["cube"] * x**3, lambda p, x, u: x + 0.3 * x**2, 0.5, 1.0, 0.0, 1.0
)
TRUTH = {"gamma": 0.7, "cube": 0.0}
WRONG = TRUTH | {"gamma": 0.3}
_rng = np.random.default_rng(0)
_states = scipy.signal.lfilter([0.5**0.5], [1, -0.7], _rng.normal(size=4000))
Y = _states + 0.3 * _states**2 + _rng.normal(size=4000)
Y[100:300] = np.nan


def words(result):
    return " ".join(str(result).split())


@slow
def test_it_tells_a_poor_filter_from_a_wrong_model():
    plain, ranked = jm.detect(BENT, TRUTH, Y), jm.detect(BENT, TRUTH, Y, simulations=39)
    assert plain.misspecified and "simulations=199 tells the two apart" in words(plain)
    assert not ranked.misspecified and "no evidence against the model" in words(ranked)
    wrong = jm.detect(BENT, WRONG, Y, simulations=39)
    assert wrong.misspecified and wrong.p_value == 1 / 40 and "simulations=199" not in words(wrong)
    linear = jm.detect(jm.models.ar1(), {"gamma": 0.3, "alpha": 1.0}, Y)
    assert linear.misspecified and "simulations" not in words(linear)


@slow
@pytest.mark.filterwarnings("ignore:.*collapsed:jaxmisspec.NumericalWarning")
def test_particles_give_the_verdict_and_the_models_own_filter_the_suspects():
    particles = jm.Particles(500, key=jax.random.key(0))
    extended, refereed = (jm.detect(BENT, TRUTH, Y, method=method) for method in (None, particles))
    assert extended.p_value < 1e-3 < 0.01 < refereed.p_value
    assert_array_equal(refereed.scores, extended.scores)
    wrong = jm.detect(BENT, WRONG, Y, method=particles)
    assert wrong.misspecified and "simulations" not in str(wrong)


@slow
def test_records_from_a_diffuse_start_are_simulated_at_their_own_levels():
    params, rng = {"level_var": 0.0, "observation_var": 0.01}, np.random.default_rng(0)
    model = dataclasses.replace(
        jm.models.local_level(),
        observation_cov=lambda p, x, u: p["observation_var"] * jnp.clip(x, 5, 10) ** 2,
    )
    records = jm.Records([level + rng.normal(size=rows) for level, rows in ((50, 60), (300, 45))])
    assert jm.detect(model, params, records, simulations=39, key=jax.random.key(0)).p_value > 0.05
    assert jm.detect(
        model, params | {"observation_var": 0.05}, records, simulations=39, key=jax.random.key(0)
    ).misspecified


@slow
def test_a_model_that_cannot_be_simulated_gives_no_verdict():
    with pytest.warns(jm.NumericalWarning, match="simulated from the model were not finite"):
        result = jm.detect(BENT, TRUTH | {"cube": 0.3}, Y / 100, simulations=39)
    assert np.isnan(result.p_value) and not result.misspecified


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulations": 10}, "at least 19"),
        ({"simulations": 99.0}, "Python integer"),
        ({"simulations": 99, "key": 0}, "random key"),
        ({"key": np.zeros(2, np.uint32)}, "Give simulations"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jm.detect(BENT, TRUTH, np.arange(30.0), **options)
