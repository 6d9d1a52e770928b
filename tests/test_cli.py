import json
import os
import re
import signal
import subprocess
import sys
import time
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmisspec as jm
from jaxmisspec._cli import main, runtime

ODD = "=1+1, ../x\n"
USER_MODULE = f"""
import jax, numpy as np, jaxmisspec as jm
model = jm.StateSpaceModel(
    lambda p, x, u: p[{ODD!r}] * x + p["b"][0] * u, lambda p, x, u: x + p["b"][1], 1, 1, 0, 1
)
inputs = np.cos(np.arange(60.0))
start = lambda key: {{{ODD!r}: jax.random.uniform(key, maxval=0.5), "b": np.array([1.0, 2.0])}}
def broken(): return 1 / 0
"""


@pytest.fixture
def call(capsys, monkeypatch, tmp_path):
    """Runs the command in this process, which keeps its own settings."""
    monkeypatch.setattr(runtime, "configure", lambda: None)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "users_module.py").write_text(USER_MODULE)

    def call(*words):
        try:
            code = main(words)
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    yield call
    sys.modules.pop("users_module", None)


@pytest.fixture
def launch():
    processes = []

    def launch(cache, *words):
        env = os.environ | {"PYTHONPATH": str(Path(jm.__file__).parents[1]), "XDG_CACHE_HOME": str(cache)}
        env.pop("JAX_COMPILATION_CACHE_DIR", None)
        process = subprocess.Popen(
            [sys.executable, "-m", "jaxmisspec", *map(str, words)],
            env=env,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            # A job in the background inherits an ignored SIGINT.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        processes.append(process)
        return process

    yield launch
    for process in processes:
        process.kill()
        process.communicate()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:os.fork")
def test_demo_works_with_no_writable_cache(launch, tmp_path):
    (tmp_path / "file").touch()
    process = launch(tmp_path / "file", "demo")
    output, errors = process.communicate(timeout=600)
    assert (process.returncode, errors) == (0, "")
    found = re.search(r"speed lacks a cubic term: (\S+) \* position\*\*3 \(± (\S+)\)", output)
    assert abs(float(found[1]) + 0.5) < 3 * float(found[2])
    assert "The model is misspecified" in output[found.end() :]
    fits = {words[0]: words for words in map(str.split, output.splitlines()) if words[4:6][1:] == ["to"]}
    for name, truth in (("gamma", 0.9), ("alpha", 3)):
        assert abs(float(fits[name][2]) - truth) < 3 * float(fits[name][3])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:os.fork")
def test_killed_then_interrupted_then_resumed(launch, call, tmp_path):
    directory = tmp_path / "study"

    def stop(how):
        before, deadline = set(directory.glob("chunk-*")), time.monotonic() + 600
        process = launch(
            tmp_path / "cache", "study", "ar1", "--replications", 10**6, "--directory", directory
        )
        while len(set(directory.glob("chunk-*")) - before) < 2:
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.02)
        code, _, errors = call("study", "ar1", "--replications", "1000000", "--directory", str(directory))
        assert code == 1 and "Another run is writing" in errors
        process.send_signal(how)
        return process.communicate(timeout=600)[1], process.returncode

    assert stop(signal.SIGKILL)[1] == -signal.SIGKILL
    errors, code = stop(signal.SIGINT)
    assert code == 130 and "run the same command to resume" in errors and "Traceback" not in errors
    assert sys.platform != "linux" or any((tmp_path / "cache" / "jaxmisspec").iterdir())

    count = 10 + max(int(path.stem.split("-")[2]) for path in directory.glob("chunk-*"))
    arguments = (jm.models.ar1(), {"gamma": 0.9, "alpha": 3}, {"gamma": 0.8, "alpha": 2.8})
    resumed, fresh = (
        jm.monte_carlo(*arguments, steps=500, replications=count, key=jax.random.key(0), directory=where)
        for where in (directory, None)
    )
    np.testing.assert_allclose(resumed.estimates["gamma"], fresh.estimates["gamma"], atol=1e-5)


@pytest.mark.slow
def test_a_truncated_entry_of_the_compile_cache_is_replaced(tmp_path):
    script = """
import pathlib, sys, jax, numpy as np
from jaxmisspec._cli import runtime
runtime.configure()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

def compile_both():
    jax.clear_caches()
    for size in (2, 3):
        jax.jit(jax.lax.sin)(np.ones(size))
    return sorted(pathlib.Path(sys.argv[1]).glob("jit*-cache"))

damaged, whole = compile_both()
content, written = damaged.read_bytes(), whole.stat().st_mtime_ns
for kept in (len(content) // 2, 0):
    damaged.write_bytes(content[:kept])
    assert compile_both() == [damaged, whole]
    assert damaged.stat().st_size > 0.9 * len(content) and whole.stat().st_mtime_ns == written
"""
    env = os.environ | {"PYTHONPATH": str(Path(jm.__file__).parents[1])}
    env["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path)
    env["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**20)
    (tmp_path / "left_without_its_time-cache").touch()
    done = subprocess.run([sys.executable, "-c", script, tmp_path], env=env, capture_output=True, timeout=600)
    assert (done.returncode, done.stderr) == (0, b"")


def test_table_and_json_agree(call):
    code, table, errors = call("study", "ar1", "--replications", "20")
    assert (code, errors) == (0, "")
    summary = json.loads(call("study", "ar1", "--replications", "20", "--json")[1])
    assert summary["replications"] == 20 and summary["status"] == {"OK": 20}
    assert f"{summary['parameters']['gamma']['mse']:.3g}" in table


@pytest.mark.filterwarnings("default::jaxmisspec.NumericalWarning")
def test_no_converged_fit_is_a_failure(call):
    code, output, errors = call("study", "ar1", "--replications", "3", "--max-steps", "1", "--json")
    assert code == 1 and json.loads(output)["failed"] == 3
    assert errors.startswith("jaxmisspec: warning: 3 of 3 fits failed")


@pytest.mark.slow
def test_a_users_model_with_inputs_arrays_and_odd_names(call, monkeypatch):
    joined = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda: joined.append(True))
    words = ["study", "users_module:model", "--true", f"{ODD}=0.5", "b=[1,2]", "--free", ODD, "b[0]"]
    words += ["--start", "users_module:start", "--inputs", "users_module:inputs", "--steps", "60"]
    words += ["--replications", "30", "--objective", "likelihood", "--chunk-size", "1"]
    code, output, _ = call(*words, "--json", "--distributed")
    found = json.loads(output)["parameters"]
    assert code == 0 and joined and list(found) == [ODD, "b[0]"]
    assert abs(found["b[0]"]["bias"]) < 4 * found["b[0]"]["bias_stderr"]
    assert "=1+1, ../x\\n " in call(*words)[1]


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("", 2, "usage: jaxmisspec"),
        ("study ar2", 2, "Did you mean 'ar1'"),
        ("study ar1 --true gama=0.5", 2, "Did you mean 'gamma'"),
        ("study ar1 --true gamma=high", 2, "Write a number"),
        ("study ar1 --true gamma", 2, "NAME=VALUE"),
        ("study ar1 --start gamma=1.5", 2, "outside its bounds"),
        ("study ar1 --start gamma=0.5 gamma=0.6", 2, "twice"),
        ("study ar1 --free beta", 2, "free names 'beta'"),
        ("study ar1 --steps 0", 2, "steps must be at least 1"),
        ("study ar1 --seed -1", 2, "--seed"),
        ("study absent:model", 2, "no module 'absent'"),
        ("study users_module.py:model", 2, "write my_file:model"),
        ("study users_module:modl", 2, "Did you mean 'model'"),
        ("study users_module:inputs", 2, "must be a StateSpaceModel"),
        ("study users_module:model", 2, "add --true"),
        ("study users_module:broken", 1, "ZeroDivisionError"),
    ],
)
def test_errors_are_short_and_name_the_cause(call, words, code, message):
    result = call(*words.split())
    assert result[:2] == (code, "") and message in result[2] and "Traceback" not in result[2]


def test_help(call):
    code, output, _ = call("study", "--help")
    assert code == 0 and "module:attribute" in output


@pytest.mark.parametrize(("cap", "expected"), [(None, 2**29), ("1000", None)])
def test_moving_the_cache_keeps_its_cap_unless_the_user_sets_one(cap, expected, monkeypatch, tmp_path):
    updates = {}
    config = types.SimpleNamespace(
        values={"jax_compilation_cache_dir": str(tmp_path)}, update=updates.__setitem__
    )
    monkeypatch.setattr(runtime, "jax", types.SimpleNamespace(config=config))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_MAX_SIZE", raising=False)
    if cap:
        monkeypatch.setenv("JAX_COMPILATION_CACHE_MAX_SIZE", cap)
    runtime._cache_compiled_code()
    assert updates.get("jax_compilation_cache_max_size") == expected
    assert "jax_compilation_cache_dir" not in updates
