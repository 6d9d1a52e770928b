import errno
import os
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxmisspec as jm
from jaxmisspec._storage import saving

SAVED = Path(__file__).parents[1] / "study" / "released" / "monitor"


@pytest.fixture
def state():
    return jm.load_state(SAVED / "state.npz")


class Drive(NamedTuple):
    push: np.ndarray
    gears: dict


def test_a_diffuse_float32_state_with_the_users_own_container_of_inputs_resumes(tmp_path):
    model = jm.StateSpaceModel(
        lambda p, x, u: x + u["a"].push * u["a"].gears[1], lambda p, x, u: x, 0.1, 1.0, 0.0, "diffuse"
    )
    y = np.float32(np.random.default_rng(0).normal(size=40) + 20 * (np.arange(40) >= 10))
    inputs = {"a": Drive(np.full(40, 0.01, np.float32), {1: np.ones(40, int)})}
    first = jm.monitor(model, {}, y, inputs, false_alarm_every=100).state
    jm.save_state(tmp_path / "state", first)
    loaded = jm.load_state(str(tmp_path / "state"))
    assert eqx.tree_equal(jax.tree.leaves(loaded), jax.tree.leaves(first))
    own, other = (jm.monitor(model, {}, y, inputs, false_alarm_every=100, state=s) for s in (first, loaded))
    assert own.events == other.events != [] and eqx.tree_equal(own.state, other.state)


def test_any_flipped_bit_or_cut_is_named_as_corrupt(state, tmp_path):
    path, rng = tmp_path / "state", np.random.default_rng(0)
    jm.save_state(path, state)
    assert eqx.tree_equal(jm.load_state(path), state)
    content = path.read_bytes()
    for position in [*range(40), *range(-100, 0), *rng.integers(len(content), size=300)]:
        flipped = bytearray(content)
        flipped[position] ^= 1 << rng.integers(8)
        for damaged in (flipped, content[:position]):
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match="is corrupt"):
                jm.load_state(path)


def test_a_full_disk_keeps_the_earlier_file(state, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (tmp_path / "state").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"Cannot save the state.*No space"):
        jm.save_state(tmp_path / "state", state)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_other_files_and_arguments_are_explained(state, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="tree_deserialise_leaves"):
        jm.load_state(SAVED / "state.eqx")
    with pytest.raises(TypeError, match="of a result, not dict"):
        jm.save_state(tmp_path / "state", {})
    with pytest.raises(TypeError, match="path must be"):
        jm.save_state(state, tmp_path / "state")
    with monkeypatch.context() as patch:
        patch.setattr(saving, "_VERSION", 2)
        jm.save_state(tmp_path / "state", state)
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        jm.load_state(tmp_path / "state")


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such modes.")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_mode(state, tmp_path, mode):
    (path := tmp_path / "state").touch()
    path.chmod(mode)
    jm.save_state(path, state)
    assert path.stat().st_mode & 0o777 == mode and eqx.tree_equal(jm.load_state(path), state)
