import os
import re
import socket
import subprocess
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmisspec as jm
from benchmarks.shared.records import WITH_OFFSET
from jaxmisspec._study import engine
from jaxmisspec._study.design import read_design
from jaxmisspec._study.replication import run_chunk

TRUTH = {"gamma": 0.9, "alpha": 3.0}


@pytest.fixture
def launch():
    processes = []

    def launch(*arguments):
        command = [sys.executable, Path(__file__).with_name("worker.py"), *map(str, arguments)]
        env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        env |= {"PYTHONPATH": str(Path(jm.__file__).parents[1]), "JAX_PLATFORMS": "cpu"}
        processes.append(subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True))
        return processes[-1]

    yield launch
    for process in processes:
        process.kill()
        process.communicate()


def assert_same(path, study):
    """To the optimiser's tolerance, which is 1e-4 standard errors."""
    for name, estimates in zip(study.names, np.load(path), strict=True):
        assert np.all(np.abs(estimates - study.estimates[name][:47]) < 2e-4 * study.stderr[name][:47])


@pytest.mark.slow
def test_three_devices_and_another_chunk_size_agree_with_one(study, launch, tmp_path):
    process = launch(tmp_path / "study", tmp_path / "out.npy", 3)
    assert process.wait(600) == 0
    assert_same(tmp_path / "out.npy", study)
    assert (tmp_path / "study" / "chunk-0000000000-0000000015.npz").exists()


@pytest.mark.slow
def test_two_processes_resume_agree_and_fail_together(run, study, launch, tmp_path):
    run(10, directory=tmp_path / "study")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [launch(tmp_path / "study", tmp_path / f"{rank}.npy", 1, port, rank) for rank in (0, 1)]
    for rank, process in enumerate(processes):
        output = process.communicate(timeout=600)[0]
        assert process.returncode == 0
        assert_same(tmp_path / f"{rank}.npy", study)
        assert "holds a different study: key" in output
        assert "key differs between the processes" in output
    assert (tmp_path / "study" / "chunk-0000000010-0000000012.npz").exists()


def design_of(steps):
    return read_design(jm.models.ar1(), TRUTH, TRUTH, steps, jax.random.key(0))[0]


def test_a_gpu_chunk_is_as_wide_as_its_memory_allows():
    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 16 * 2**30})
    (size, width), (long_size, _) = (engine.sizes(design_of(steps), gpu, None) for steps in (500, 100_000))
    assert size == width >= 1024 and 1 <= long_size < 64


@pytest.mark.parametrize("chunk_size", [None, 64])
def test_a_gpu_chunk_is_no_wider_than_the_study(monkeypatch, chunk_size):
    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: None, process_index=0)
    monkeypatch.setattr(engine, "_read_devices", lambda _: [gpu])
    running = engine.Engine(design_of(500), None, None, chunk_size, 10)
    assert running._width == 10 and list(running._spans(np.zeros(10, bool))) == [range(10)]


def _chunk(design, y):
    starts = np.tile(design.truth, (1, 32, 1))
    return run_chunk(design, np.zeros((1, 32), np.uint32), starts, y[:1].astype(np.int32), 32, None)


@pytest.mark.slow_except("chunk")
@pytest.mark.parametrize("name", ["filter", "correct", "chunk"])
def test_lowers_for_cuda_with_no_host_call_and_full_precision(name):
    def function(y):
        return _chunk(design, y) if name == "chunk" else getattr(jm, name)(design.model, TRUTH, y)

    with jax.enable_x64(False):
        design = design_of(200)
        leaves = jax.jit(lambda y: jax.tree.leaves(function(y)))
        text = jax.export.export(leaves, platforms=["cuda"])(
            jax.ShapeDtypeStruct((200,), "float32")
        ).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*(callback|lapack)|xla_cpu_small_call", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jm.UKF(), jm.EKF(outliers=0.01)], ids=["unscented", "outliers"])
def test_a_fit_of_records_by_the_other_filters_lowers_for_cuda(method):
    def fit(y):
        records = jm.Records([y[:30], y[30:]], own="offset")
        return jax.tree.leaves(jm.correct(WITH_OFFSET, {**TRUTH, "offset": 0.0}, records, method=method))

    text = jax.export.export(jax.jit(fit), platforms=["cuda"])(np.zeros(50)).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*(callback|lapack)|xla_cpu_small_call", text)
