"""`filter(..., state=)`: any split of the rows gives the result of one call."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm
from benchmarks.shared.linear import linear_case
from benchmarks.shared.values import GUESS, TRUTH
from tests.reference import ar1_series

FIELDS = ("means", "covs", "predicted_covs", "standardized", "interpolations", "outlier_probabilities")


def _assert_split_is_whole(model, params, y, cuts, path, inputs=None, method=None):
    whole, parts, state = jm.filter(model, params, y, inputs, method=method), [], None
    for start, stop in itertools.pairwise([0, *cuts, len(y)]):
        rows = jax.tree.map(lambda column, a=start, b=stop: column[a:b], (y, inputs))
        parts.append(jm.filter(model, params, *rows, method=method, state=state))
        jm.save_state(path, parts[-1].state)
        state = jm.load_state(path)
    for name in FIELDS:
        joined = np.concatenate([getattr(part, name) for part in parts])
        assert_allclose(joined, getattr(whole, name), rtol=1e-9, atol=1e-10, err_msg=name)
    assert_allclose(sum(part.log_likelihood for part in parts), whole.log_likelihood, rtol=1e-10)
    assert_allclose(state.mean, whole.means[-1], rtol=1e-9)
    assert_allclose(state.cov, whole.covs[-1], rtol=1e-9, atol=1e-12)


def test_one_row_a_call_with_inputs(tmp_path):
    model = jm.StateSpaceModel(lambda p, x, u: p * x + u["push"], lambda p, x, u: x, 0.1, 0.2, 0.0, "diffuse")
    y = ar1_series()[:8]
    y[[0, 4]] = np.nan
    _assert_split_is_whole(model, 0.9, y, range(1, 8), tmp_path / "state", {"push": np.arange(8.0)})


@pytest.mark.slow
@pytest.mark.parametrize("method", [jm.EKF(outliers=0.01), jm.UKF()])
def test_cuts_inside_a_diffuse_start_and_a_jump(method, tmp_path):
    model, params, y = linear_case(3, 2, "diffuse", rows=40)
    y[15:] += 50
    _assert_split_is_whole(model, params, y, range(1, 40), tmp_path / "state", method=method)


@pytest.mark.slow
def test_a_settled_gain_ends_at_the_last_row(tmp_path):
    model, params, y = linear_case(9, 4, rows=660, missing=0)
    y[329, 0] = np.nan
    _assert_split_is_whole(model, params, y, [330], tmp_path / "state")


def test_a_state_goes_through_jit_scan_and_vmap():
    model, y = jm.models.ar1(), ar1_series()[:12].reshape(2, 6)

    def by_rows(rows):
        def advance(state, row):
            result = jm.filter(model, TRUTH, row[None], state=state)
            return result.state, result.means[0]

        return jax.lax.scan(advance, jm.filter(model, TRUTH, rows[:1]).state, rows[1:])

    state, means = jax.jit(jax.vmap(by_rows))(y)
    whole = jm.filter(model, TRUTH, y[1])
    assert_allclose(means[1], whole.means[1:])
    assert_allclose(state.cov[1], whole.covs[-1])
    with pytest.raises(ValueError, match="state is a batch"):
        jm.filter(model, TRUTH, y[0], state=state)


def test_a_state_of_another_model_is_refused_and_new_parameter_values_are_not():
    model, other, y = jm.models.ar1(), jm.models.ar1(observation_var=0.3), ar1_series()[:6]
    state = jm.filter(model, TRUTH, y).state
    assert_allclose(jm.filter(model, GUESS, y, state=state).predicted_means[0], GUESS["gamma"] * state.mean)
    for words, arguments, options in [
        ("functions or noises differ", (other, TRUTH, y), {}),
        ("number of states", linear_case(2, 1), {}),
        ("`method`", (model, TRUTH, y), {"method": jm.UKF()}),
        ("inputs", (model, TRUTH, y, y), {}),
    ]:
        with pytest.raises(ValueError, match=f"{words}.*state=None"):
            jm.filter(*arguments, state=state, **options)
    traced = jax.jit(lambda state: jm.filter(other, TRUTH, y, state=state))(state)
    assert traced.status.failed and traced.log_likelihood == -np.inf
    with pytest.raises(ValueError, match="version 2"):
        jm.filter(model, TRUTH, y, state=dataclasses.replace(state, version=2))
    with pytest.raises(TypeError, match=r"`\.state`"):
        jm.filter(model, TRUTH, y, state=state.mean)
