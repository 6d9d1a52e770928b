"""`detect` with a p-value from simulated series."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmisspec as jm

slow = pytest.mark.slow
AR1, TRUTH = jm.models.ar1(), {"gamma": 0.9, "alpha": 1.0}
BENT = dataclasses.replace(jm.models.ar1(0.2, 1.0), observation=lambda p, x, u: p["alpha"] * x + 0.5 * x**2)


def words(result):
    return " ".join(str(result).split())


@slow
def test_it_tells_a_poor_filter_from_a_wrong_model():
    y = jm.simulate(BENT, TRUTH, 2000, key=jax.random.key(0)).observations
    plain, ranked = jm.detect(BENT, TRUTH, y), jm.detect(BENT, TRUTH, y, simulations=99)
    assert plain.misspecified and "simulations=199 tells the two apart" in words(plain)
    assert not ranked.misspecified and "no evidence against the model" in words(ranked)
    wrong = jm.detect(BENT, TRUTH | {"gamma": 0.3}, y, simulations=99)
    assert wrong.misspecified and wrong.p_value == 0.01 and "simulations=199" not in words(wrong)
    assert "simulations" not in words(jm.detect(AR1, TRUTH, y))


@slow
def test_its_level_is_exact_on_short_series_with_gaps_and_a_poor_filter():
    def p_value(key):
        y = jm.simulate(BENT, TRUTH, 25, key=key).observations
        return jm.detect(BENT, TRUTH, y.at[3:9].set(jnp.nan), simulations=19).p_value

    ranks = np.rint(20 * np.asarray(jax.jit(jax.vmap(p_value))(jax.random.split(jax.random.key(0), 2000))))
    for most in (1, 10):
        assert abs(np.mean(ranks <= most) - most / 20) < 3.5 * (most / 20 * (1 - most / 20) / 2000) ** 0.5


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
    model = dataclasses.replace(
        AR1, transition=lambda p, x, u: x + x**3, initial_cov=0.1, observation_cov=0.01
    )
    with pytest.warns(jm.NumericalWarning, match="simulated from the model were not finite"):
        result = jm.detect(model, TRUTH, np.sin(np.arange(100.0)) / 4, simulations=19)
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
        jm.detect(AR1, TRUTH, np.arange(30.0), **options)
