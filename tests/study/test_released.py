"""Files that commit 0cdc916 wrote. Never regenerate them: users hold files like them.

`released/study` has replications 0 to 6 of the `run` fixture's study without 2 and 3, as a killed run leaves
it. `released/monitor` has a state 20 rows into a fault, and the later rows with that commit's alarms.
"""

import json
import shutil
import warnings
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxmisspec as jm
from jaxmisspec._cli import main, runtime
from jaxmisspec._study.outcomes import ESTIMATOR, Outcomes
from jaxmisspec._study.store import Store

RELEASED = Path(__file__).parent / "released"
TRUTH = {"gamma": 0.9, "alpha": 3.0}


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(RELEASED / "study", tmp_path / "study")


def contents(directory, pattern="*"):
    return {path.name: path.read_bytes() for path in directory.glob(pattern)}


def words(result):
    return " ".join(str(result).split())


def assert_as_saved(study):
    for path in (RELEASED / "study").glob("chunk-*"):
        first, stop = map(int, path.stem.split("-")[1:])
        with np.load(path) as chunk:
            for name in set(chunk) - {"id"} if stop <= study.replications else ():
                np.testing.assert_array_equal(getattr(study._records, name)[first:stop], chunk[name])


def test_a_study_opens_untouched_and_says_who_made_it(run, old):
    with warnings.catch_warnings(action="error", category=jm.DataWarning):
        study = run(2, directory=old)
    assert_as_saved(study)
    assert contents(old) == contents(RELEASED / "study")
    assert "An earlier estimator made this study" in words(study)
    assert study.to_dict()["estimators"] == {"1": 2} and not study.mixes_estimators


def test_a_study_resumes_and_extends_and_says_that_it_is_mixed(run, old):
    for count in (7, 9, 9):
        with pytest.warns(jm.DataWarning, match=f"mixes estimators.*1 made 5 and .* made {count - 5}"):
            study = run(count, directory=old)
    assert_as_saved(study)
    assert contents(old).items() >= contents(RELEASED / "study", "chunk-*").items()
    is_new, fresh = np.isin(np.arange(9), [2, 3, 7, 8]), run(9)
    np.testing.assert_allclose(study.estimates["gamma"][is_new], fresh.estimates["gamma"][is_new], atol=1e-5)
    assert list(study.to_frame()["estimator"]) == list(np.where(is_new, ESTIMATOR, 1))
    assert list(study.to_frame(summary=True)["estimator_1"]) == [5, 5]
    assert study.to_dict()["estimators"] == {"1": 5, str(ESTIMATOR): 4}
    assert "mixes estimators" in words(study) and "estimator" not in words(fresh)
    # Commit 0cdc916 refuses any version but 1, and so cannot pool these chunks in silence.
    before, after = (json.loads((place / "study.json").read_text()) for place in (RELEASED / "study", old))
    assert after == before | {"version": 2}


def test_a_copy_among_chunks_that_hold_no_name_is_noticed(run, old):
    shutil.copy(old / "chunk-0000000000-0000000002.npz", old / "chunk-0000000004-0000000006.npz")
    with pytest.warns(jm.DataWarning, match="damaged.*0000000002.npz and chunk-0000000004"):
        run(2, directory=old)
    np.testing.assert_allclose(run(6, directory=old).estimates["gamma"], run(6).estimates["gamma"], atol=1e-5)


def test_a_replication_is_still_the_same_series():
    """Or an extended study would hold other series than a new one. The values are commit 0cdc916's."""
    key = jax.random.split(jax.random.fold_in(jax.random.key(0), 1))[0]
    y = jm.simulate(jm.models.ar1(), TRUTH, 500, key=key).observations
    np.testing.assert_allclose(np.ravel(y)[[0, -1]], [0.2511012839667543, -1.6475354975537957], rtol=1e-9)


def test_the_command_line_says_that_a_study_is_mixed(old, capsys, monkeypatch):
    monkeypatch.setattr(runtime, "configure", lambda: None)
    assert main(["study", "ar1", "--replications", "7", "--directory", str(old), "--json"]) == 0
    output, errors = capsys.readouterr()
    assert json.loads(output)["mixes_estimators"] and "warning: This study mixes estimators" in errors


@pytest.mark.parametrize("version", [1, 2])
def test_no_flipped_bit_of_a_chunk_gives_other_numbers(old, version):
    path, like = old / "chunk-0000000000-0000000002.npz", Outcomes.blank(2, 2, float)
    store = Store(old, json.loads((old / "study.json").read_text()))
    store.read(like, np.zeros(2, bool))
    if version == 2:
        store.write(range(2), like._replace(estimator=like.estimator + 1))
    content, right = path.read_bytes(), store._read_chunk(path, 2, like)
    assert list(right.estimator) == [version] * 2
    for position, bit in enumerate(np.random.default_rng(0).integers(8, size=len(content))):
        damaged = bytearray(content)
        damaged[position] ^= 1 << bit
        path.write_bytes(damaged)
        rows = store._read_chunk(path, 2, like)
        # Version 1 has no checksum over the zip's dates and other unused fields.
        assert rows is None or (version == 1 and eqx.tree_equal(rows, right))


@pytest.mark.parametrize("file", ["state.eqx", "state.npz"])
def test_a_monitor_goes_on_with_the_same_alarms(file):
    """`state.npz` is the same state, in version 1 of the format of `save_state`."""

    def watch(y, state=None):
        return jm.monitor(jm.models.ar1(), TRUTH, y, state=state, false_alarm_every=1000, skip_outliers=1)

    path, saved = RELEASED / "monitor" / file, dict(np.load(RELEASED / "monitor" / "later.npz"))
    is_leaves = path.suffix == ".eqx"
    state = eqx.tree_deserialise_leaves(path, watch([0.0]).state) if is_leaves else jm.load_state(path)
    result = watch(saved["y"], state)
    np.testing.assert_array_equal(result.alarms, saved["alarms"])
    np.testing.assert_allclose(result.statistic, saved["statistic"], atol=1e-8)
    assert [(e.onset, e.cause) for e in result.events] == list(
        zip(saved["onsets"], saved["causes"], strict=True)
    )
    assert result.episodes == [jm.Episode(299, 353, 779, 9, "gamma", "gamma fell")]
