import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmisspec as jm


def near(rate, wanted, count):
    return abs(rate - wanted) < 4 * np.sqrt(wanted * (1 - wanted) / count)


def drawn(key):
    return {"gamma": jax.random.uniform(key, minval=0.5, maxval=1.2), "alpha": 2.8}


def test_recovers_the_truth_with_honest_intervals(study):
    assert study.failed == 0 and study.converged.shape == (2000,)
    assert study.mse["gamma"] < 1e-3 and study.mse["alpha"] < 0.022
    assert all(near(study.coverage[name], 0.95, 2000) for name in study.names)
    assert study.detection_rate > 0.9
    assert near(study.structure_rejection_rate, 0.05, 2000)


def test_a_true_start_is_rejected_at_the_level(run):
    assert near(run(1000, start={"gamma": 0.9, "alpha": 3}).detection_rate, 0.05, 1000)


@pytest.mark.slow
def test_a_replication_is_simulate_detect_and_correct(run):
    model = jm.StateSpaceModel(lambda p, x, u: p["a"] * x + p["b"] * u, lambda p, x, u: x, 1, 1, 0, 1)
    truth, start, inputs = {"a": 0.5, "b": 1.0}, {"a": 0.4, "b": 0.8}, np.cos(np.arange(80.0))
    gaps, options = np.arange(80) % 7 == 3, {"free": "b", "lags": 2, "burn_in": 3}
    study = run(9, model, truth, start, steps=80, inputs=inputs, missing=gaps, chunk_size=1, **options)

    key = jax.random.split(jax.random.fold_in(jax.random.key(0), 7))[0]
    y = np.where(gaps[:, None], np.nan, jm.simulate(model, truth, 80, key=key, inputs=inputs).observations)
    fit, test = (call(model, start, y, inputs, **options) for call in (jm.correct, jm.detect))
    for name in start:
        np.testing.assert_allclose(study.estimates[name][7], fit.params[name], rtol=1e-6)
        np.testing.assert_allclose(study.stderr[name][7], fit.stderr[name], rtol=1e-5)
    np.testing.assert_allclose(study.structure_p_values[7], fit.p_value, rtol=1e-5)
    np.testing.assert_allclose(study.detection_p_values[7], test.p_value, rtol=1e-6)


def test_count_key_and_values_share_one_program(run, study, compilations):
    np.testing.assert_array_equal(run(13).estimates["gamma"], study.estimates["gamma"][:13])
    other = run(13, seed=1)
    assert not np.isin(other.estimates["gamma"], study.estimates["gamma"]).any()
    run(3, jm.models.ar1(0.3), {"gamma": 0.5, "alpha": 1}, {"gamma": 0.4, "alpha": 2})
    assert not compilations


def test_failed_fits_are_kept_counted_and_announced(run, study):
    with pytest.warns(jm.NumericalWarning, match=r"of 60 fits failed \(\d+ BAD_PARAMETERS\)"):
        mixed = run(60, start=drawn)
    keys = [jax.random.split(jax.random.fold_in(jax.random.key(0), i))[1] for i in (0, 59)]
    np.testing.assert_allclose(mixed.starts["gamma"][[0, 59]], [drawn(key)["gamma"] for key in keys])
    good = mixed.starts["gamma"] < 1
    np.testing.assert_array_equal(mixed.converged, good)
    assert 0 < mixed.failed == (~good).sum()
    assert f"{mixed.failed} of 60 fits failed" in str(mixed)
    # The same series, and the same minima to a small part of a standard error.
    np.testing.assert_allclose(mixed.estimates["alpha"][good], study.estimates["alpha"][:60][good], atol=1e-3)
    squares = (mixed.estimates["alpha"][good] - 3) ** 2
    np.testing.assert_allclose(mixed.mse["alpha"], squares.mean())
    np.testing.assert_allclose(mixed.mse_stderr["alpha"], squares.std(ddof=1) / np.sqrt(good.sum()))
    np.testing.assert_allclose(mixed.bias["alpha"], mixed.estimates["alpha"][good].mean() - 3)


def test_a_study_in_which_all_fail_says_so(run):
    with pytest.warns(jm.NumericalWarning, match="5 of 5 fits failed.*max_steps"):
        study = run(5, max_steps=1)
    assert "nan" not in str(study)
    assert json.loads(json.dumps(study.to_dict(), allow_nan=False))["parameters"]["gamma"]["mse"] is None


def test_a_failed_simulation_is_no_series_with_gaps(run):
    with pytest.warns(jm.NumericalWarning, match="3 NOT_STATIONARY"):
        study = run(3, truth={"gamma": 1.0, "alpha": 3.0})
    assert np.isnan(study.detection_p_values).all()


def test_a_bad_covariance_is_an_error(run, tmp_path):
    model = eqx.tree_at(lambda model: model.observation_cov, jm.models.ar1(), np.array(-1.0))
    with pytest.raises(ValueError, match="observation_cov is not a covariance"):
        run(model=model, directory=tmp_path)
    run(2, directory=tmp_path)  # It has not claimed the directory.


def test_frames(study):
    frame = study.to_frame()
    np.testing.assert_array_equal(frame["estimate"]["gamma"], study.estimates["gamma"])
    assert frame["converged"].all() and frame["status"].mode().item() == "OK"
    assert study.to_frame(summary=True).loc["alpha", "mse"] == study.mse["alpha"]


def test_progress_shows_on_a_terminal_or_when_asked(run, capsys):
    run()
    assert capsys.readouterr() == ("", "")
    run(progress=True)
    assert "/40" in capsys.readouterr().err


@pytest.mark.slow
def test_float32_with_gaps_is_usable_or_says_that_it_is_not(run, study):
    half = np.arange(500) >= 250
    with jax.enable_x64(False):
        whole, halved = (run(400, missing=mask) for mask in (np.zeros(500, bool), half))
        with pytest.warns(jm.NumericalWarning, match="float64"):
            far = eqx.tree_at(lambda model: model.initial_mean, jm.models.ar1(), np.array(1e6))
            run(8, far, start={"gamma": 0.9, "alpha": 3.0}, missing=half)
    assert whole.estimates["gamma"].dtype == np.float32 and whole.failed == 0
    for name in study.names:
        assert abs(whole.mse[name] - study.mse[name]) < 4 * np.hypot(
            whole.mse_stderr[name], study.mse_stderr[name]
        )
    ratio = np.median(halved.stderr["alpha"] / whole.stderr["alpha"])
    assert ratio == pytest.approx(np.sqrt(2), rel=0.05)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"replications": 0}, ValueError, "replications must be at least 1"),
        ({"replications": 1e3}, TypeError, "replications must be a Python integer"),
        ({"replications": 10**12}, ValueError, "replications must be at most"),
        ({"chunk_size": 0}, ValueError, "chunk_size"),
        ({"steps": 4}, ValueError, "too short"),
        ({"key": 0}, TypeError, "key must be"),
        ({"key": jax.random.key(0, impl="rbg")}, ValueError, "threefry"),
        ({"lag": 2}, TypeError, "Did you mean 'lags'"),
        ({"start": {"gamma": 0.8}}, ValueError, "only one of them has 'alpha'"),
        ({"start": lambda key: {"gamma": jnp.zeros(2), "alpha": 1}}, ValueError, r"gamma\[0\]"),
        ({"start": {"gamma": 1.0, "alpha": 3}}, ValueError, "start_params: Parameter 'gamma'"),
        ({"truth": {"gamma": 2.0, "alpha": 3}}, ValueError, "true_params: Parameter 'gamma'"),
        ({"missing": np.zeros(3, bool)}, ValueError, "missing must be booleans"),
        ({"devices": 2}, TypeError, "devices must list"),
        ({"directory": 3}, TypeError, "directory must be a path"),
    ],
)
def test_bad_arguments_are_named(run, options, error, message):
    with pytest.raises(error, match=message):
        run(**options)


def test_refuses_a_transform(run):
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda: run())()
