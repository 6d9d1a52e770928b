import errno
import json
import os
import shutil
from pathlib import Path

import equinox as eqx
import filelock
import jax
import numpy as np
import optax
import pytest

import jaxmisspec as jm
from jaxmisspec._study import engine, identity
from jaxmisspec._study.design import read_design

VERSION_1 = Path(__file__).parent / "version_1"


@pytest.fixture
def computed(monkeypatch):
    """The replications that are computed rather than read."""
    indices, original = [], engine.Engine._run
    monkeypatch.setattr(
        engine.Engine, "_run", lambda self, span: indices.extend(span) or original(self, span)
    )
    return indices


@pytest.fixture
def saved(run, tmp_path):
    run(40, directory=tmp_path / "study")
    return tmp_path / "study"


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir() if path.name != "study.lock"}


def assert_head_of(study, head):
    for whole, part in zip(study._records, head._records, strict=True):
        np.testing.assert_array_equal(part, whole[: head.replications])


@pytest.mark.slow
def test_reopens_shortens_and_extends(run, study, saved, computed):
    for count in (40, 7, 55):
        assert_head_of(study, run(count, directory=saved))
    assert sorted(computed) == list(range(40, 55))


def test_a_chunk_copied_over_another_is_named_and_recomputed(run, study, saved, computed):
    first, second = sorted(saved.glob("chunk-*"))[:2]
    shutil.copy(first, second)
    with pytest.warns(jm.DataWarning, match=f"computed again: {second.name}"):
        assert_head_of(study, run(40, directory=saved))
    assert sorted(computed) == list(range(*map(int, second.stem.split("-")[1:])))


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: data.replace(b"<f8", b"<f9", 1)],
    ids=["truncated", "empty", "one bit"],
)
def test_a_damaged_chunk_alone_is_recomputed(run, study, saved, computed, damage):
    chunk = sorted(saved.glob("chunk-*"))[1]
    chunk.write_bytes(damage(chunk.read_bytes()))
    with pytest.warns(jm.DataWarning, match=f"damaged.*{chunk.name}"):
        assert_head_of(study, run(40, directory=saved))
    assert_head_of(study, run(40, directory=saved))
    assert sorted(computed) == list(range(*map(int, chunk.stem.split("-")[1:])))


def with_observation(function):
    return eqx.tree_at(lambda model: model.observation, jm.models.ar1(), jax.tree_util.Partial(function))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "key is"),
        ({"steps": 400}, "steps is 500 there and 400 here"),
        ({"truth": {"gamma": 0.85, "alpha": 3}}, "true_params has 'gamma' = 0.9 there and 0.85 here"),
        ({"start": {"gamma": 0.8, "alpha": 2.7}}, "start_params has 'alpha'"),
        ({"start": lambda key: {"gamma": jax.random.uniform(key), "alpha": 2.8}}, "start_params gives other"),
        ({"objective": "likelihood"}, "objective is 'whiteness' there and 'likelihood' here"),
        ({"optimizer": optax.sgd(0.1), "max_steps": 200}, "optimizer gives other"),
        ({"model": jm.models.ar1(observation_var=0.2001)}, "observation_cov gives other"),
        ({"model": with_observation(lambda p, x, u: 3.0 * x)}, "observation gives other"),
    ],
)
def test_a_different_study_is_refused_and_left_alone(run, saved, change, message):
    before = contents(saved)
    with pytest.raises(ValueError, match=f"holds a different study: .*{message}"):
        run(50, directory=saved, **change)
    assert contents(saved) == before


def test_a_model_is_known_by_its_outputs_up_to_rounding(run, study, saved):
    rewritten = with_observation(lambda p, x, u: x * p["alpha"] * (1 + 1e-13))
    assert_head_of(study, run(40, rewritten, directory=saved))


def test_inputs_simulators_and_learning_rates_are_told_apart():
    def simulator(scale, p, key, steps, inputs):
        return (scale * jax.random.normal(key, (steps,)),) * 2 + (inputs,)

    def describe(scale=1.0, last_input=0.0, rate=0.1):
        model = jm.StateSpaceModel(
            *[_scaled] * 2, 1, 1, 0, 1, simulator=jax.tree_util.Partial(simulator, np.float64(scale))
        )
        inputs, options = np.append(np.ones(29), last_input), {"optimizer": optimizers[rate]}
        arguments = (model, {"a": 0.5}, {"a": 0.4}, 30, jax.random.key(0), inputs, None, options)
        return identity.describe(*read_design(*arguments))

    optimizers = {rate: optax.adam(rate) for rate in (0.1, 0.11)}
    first = json.loads(json.dumps(describe()))
    assert identity.differences(first, describe()) == []
    assert identity.differences(first, describe(scale=1.01)) == ["the model's simulator gives other values"]
    assert identity.differences(first, describe(rate=0.11)) == ["optimizer gives other values"]
    assert "inputs gives other values" in identity.differences(first, describe(last_input=1e-3))


def _scaled(p, x, u):
    return p["a"] * x


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda path: path.write_text(path.read_text()[:100]), "damaged"),
        (lambda path: path.write_text("[]"), "damaged"),
        (lambda path: path.write_text(path.read_text().replace('"version": 2', '"version": 3')), "Upgrade"),
        (lambda path: path.write_text(path.read_text().replace('"id": "', '"id": "x')), "another study"),
        (Path.unlink, "has chunks but no study.json"),
    ],
)
def test_a_bad_manifest_is_refused_and_nothing_is_lost(run, saved, edit, message):
    edit(saved / "study.json")
    before = contents(saved)
    with pytest.raises(ValueError, match=message):
        run(50, directory=saved)
    assert contents(saved) == before


def test_a_second_writer_is_refused_but_may_read(run, saved):
    with filelock.FileLock(saved / "study.lock"):
        assert run(40, directory=saved).replications == 40
        with pytest.raises(RuntimeError, match="Another run is writing"):
            run(41, directory=saved)
    assert run(41, directory=saved).replications == 41


def test_a_full_disk_is_explained_and_the_study_resumes(run, study, saved, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = contents(saved)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"No space left.*run again to resume") as caught:
            run(60, directory=saved)
    assert caught.value.errno == errno.ENOSPC and contents(saved) == before
    assert_head_of(study, run(60, directory=saved))


def test_a_file_is_no_directory(run, tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(OSError, match="Cannot read the study"):
        run(directory=tmp_path / "file")


def test_version_1_opens_and_extends(run, tmp_path, computed):
    """Never regenerate these files: users hold studies like them."""
    directory = shutil.copytree(VERSION_1, tmp_path / "study")
    with pytest.warns(jm.DataWarning, match="mixes estimators"):
        study = run(5, directory=directory, max_steps=200)
    assert sorted(computed) == [3, 4]
    with np.load(VERSION_1 / "chunk-0000000000-0000000003.npz") as chunk:
        np.testing.assert_array_equal(study.estimates["gamma"][:3], chunk["estimate"][:, 1])
