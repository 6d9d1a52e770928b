"""The room in memory, read from mock system files, and the calls that it refuses."""

import ctypes
import struct
import subprocess
import sys
import types

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmisspec as jm
from jaxmisspec._base import memory

PARAMS, KEY = {"a": 0.5}, jax.random.key(0)
MB = 10**6


def wide(states):
    return jm.StateSpaceModel(
        lambda p, x, u: p["a"] * x, lambda p, x, u: x[0], 1.0, 1.0, np.zeros(states), 1.0
    )


def noise(rows):
    return np.random.default_rng(0).normal(size=rows)


GROUPS = {
    "v2, limited above": (
        "0::/jobs/one",
        "/ {} rw - cgroup2 cgroup2 rw",
        {
            "jobs/one/memory.max": "max",
            "jobs/memory.max": 900 * MB,
            "jobs/memory.current": 500 * MB,
            "jobs/memory.stat": f"anon 1\ninactive_file {150 * MB}\nactive_file {50 * MB}",
        },
    ),
    "v1, a container's own root": (
        "5:cpu:/other\n4:memory:/docker/abc\n0::/",
        "/docker/abc {} rw shared:1 - cgroup cgroup rw,memory",
        {
            "memory.limit_in_bytes": 900 * MB,
            "memory.usage_in_bytes": 400 * MB,
            "memory.stat": f"total_inactive_file {100 * MB}",
        },
    ),
    "v1, limited above a container's root": (
        "4:memory:/pod/abc",
        "/pod/abc {} rw - cgroup cgroup rw,memory",
        {
            "memory.limit_in_bytes": 2**63 - 4096,
            "memory.usage_in_bytes": 300 * MB,
            "memory.stat": f"hierarchical_memory_limit {900 * MB}",
        },
    ),
    "v1, nested": (
        "4:memory:/a/b",
        "/ {} rw - cgroup cgroup rw,memory",
        {"memory.limit_in_bytes": 2**63 - 4096, "a/b/memory.limit_in_bytes": 600 * MB},
    ),
}


@pytest.mark.parametrize("layout", GROUPS)
def test_a_containers_limit_counts_less_what_is_in_use(layout, tmp_path, monkeypatch):
    groups, mount, files = GROUPS[layout]
    mounts = "1 0 8:1 / / rw - ext4 /dev/root rw\n2 1 0:2 " + mount.format(tmp_path)
    for name, content in {"cgroup": groups, "mountinfo": mounts, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    assert memory.room().size == 600 * MB
    assert "cgroup" in memory.room().source


@pytest.mark.parametrize(
    ("kind", "left"), [("RLIMIT_AS", 900 * MB - 2048_000), ("RLIMIT_DATA", 900 * MB - 1024_000)]
)
def test_a_resource_limit_counts_less_what_is_in_use(kind, left, tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    (tmp_path / "status").write_text("Name:\tpython\nVmSize:\t 2000 kB\nVmData:\t 1000 kB\n")
    limits = {getattr(resource, kind): 900 * MB}
    monkeypatch.setattr(resource, "getrlimit", lambda which: (limits.get(which, resource.RLIM_INFINITY),) * 2)
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    assert memory.room().size == left


def test_windows_is_asked_for_its_memory(monkeypatch):
    def fill(status):
        """MEMORYSTATUSEX has 64 bytes. It begins with that size, and has the total at byte 8."""
        assert struct.unpack_from("I", status._obj) == (64,)
        struct.pack_into("Q", status._obj, 8, 3000 * MB)
        return 1

    windows = types.SimpleNamespace(kernel32=types.SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    assert memory._physical.__wrapped__() == 3000 * MB


def study(model, steps):
    return jm.monte_carlo(model, PARAMS, PARAMS, steps=steps, replications=2, key=KEY, progress=False)


ON_DATA = [
    jm.filter,
    jm.smooth,
    jm.loss,
    jm.detect,
    jm.correct,
    jm.monitor,
    jm.profile,
    jm.validate,
    jm.influence,
]
HESTON = {"kappa": 3.0, "theta": 0.03, "sigma": 0.3, "rho": -0.6}
TOO_LARGE = {
    **{
        f"{call.__name__}, states": lambda call=call: call(wide(10**5), PARAMS, noise(50)) for call in ON_DATA
    },
    **{
        f"{call.__name__}, rows": lambda call=call: call(wide(100), PARAMS, noise(50_000))
        for call in (jm.filter, jm.smooth, jm.validate, jm.influence)
    },
    "forecast, states": lambda: jm.forecast(wide(10**5), PARAMS, noise(50), steps=1),
    "forecast, steps": lambda: jm.forecast(wide(1), PARAMS, pd.Series(noise(50)), steps=10**11),
    "simulate, states": lambda: jm.simulate(wide(10**5), PARAMS, 5, key=KEY),
    "simulate, steps": lambda: jm.simulate(wide(1), PARAMS, 10**10, key=KEY),
    "a simulator": lambda: jm.simulate(jm.models.heston(), HESTON, 10**7, key=KEY),
    "study, states": lambda: study(wide(10**5), 50),
    "study, steps": lambda: study(wide(1), 10**10),
    "theory, states": lambda: jm.theory.moments(wide(10**5), PARAMS, PARAMS, steps=5),
    "theory, steps": lambda: jm.theory.moments(wide(100), PARAMS, PARAMS, steps=50_000),
    "readings": lambda: jm.loss(wide(1), PARAMS, np.broadcast_to(1.0, 10**10), objective="likelihood"),
    "records": lambda: jm.loss(wide(500), PARAMS, jm.Records([noise(30)] * 200)),
    "long records": lambda: jm.Records([noise(10**6)] * 200),
    "derivatives": lambda: jm.correct(
        wide(1000), {"a": np.full(1000, 0.5)}, noise(50), objective="likelihood"
    ),
    "a long season": lambda: jm.models.structural(season=10**6),
}


@pytest.mark.parametrize("case", TOO_LARGE)
def test_what_would_outgrow_memory_is_refused_with_the_limit(case, monkeypatch):
    monkeypatch.setattr(memory, "room", lambda: memory.Room(4e9, "the room"))
    with pytest.raises(ValueError, match=r"would need [\d,.]+ GB. The limit is 2.00 GB, half of the room"):
        TOO_LARGE[case]()


def test_a_refusal_quotes_the_rows_that_were_given_and_not_their_padding(monkeypatch):
    monkeypatch.setattr(memory, "room", lambda: memory.Room(4e9, "the room"))
    for call in (jm.filter, jm.smooth):
        with pytest.raises(ValueError, match="for 50,001 rows"):
            call(wide(100), PARAMS, noise(50_001))
    for call in (jm.loss, jm.detect):
        with pytest.raises(ValueError, match="50,001 r"):
            call(wide(1), PARAMS, noise(50_001), lags=9000)
    with pytest.raises(ValueError, match=r"shape \(101, 2\)"):
        jm.filter(wide(1), PARAMS, np.ones((101, 2)))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces these limits.")
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_a_real_limit_refuses_every_case_and_leaves_the_process_working(flag, request):
    script = (
        "from tests.data.test_limits import *\n"
        "jax.config.update('jax_enable_x64', True)\n"
        "for call in TOO_LARGE.values():\n"
        f"    pytest.raises(ValueError, call).match('ulimit {flag}')\n"
        "assert jm.filter(wide(2), PARAMS, noise(50)).status.ok"
    )
    command = ["sh", "-c", f'ulimit {flag} 6000000 && exec "$0" -c "$1"', sys.executable, script]
    subprocess.run(command, check=True, timeout=300, cwd=request.config.rootpath)
