from pathlib import Path

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

jax.config.update("jax_enable_x64", True)
# The library must work for users who choose these, and whatever works with them works without.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

EXHAUSTIVE = [
    line
    for line in Path(__file__).with_name("exhaustive.txt").read_text("utf-8").splitlines()
    if line[0] != "#"
]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        marker = item.get_closest_marker("slow_except")
        if marker and item.callspec.id not in marker.args:
            item.add_marker(pytest.mark.slow)
        if item.get_closest_marker("slow") and any(case in item.nodeid for case in EXHAUSTIVE):
            item.add_marker(pytest.mark.exhaustive)


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_code(tmp_path_factory, request):
    """Compilation is most of the suite's time. Workers share a cache that starts empty in every run.

    Set JAX_COMPILATION_CACHE_DIR to keep one between runs.
    """
    if jax.config.jax_compilation_cache_dir:
        return
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if hasattr(request.config, "workerinput") else own
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(shared / "compiled"))


@pytest.fixture
def unoptimised():
    """For tests that run many programs once each, on few rows: it saves a third of the compilation."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Each compiled kernel holds memory maps, and Linux allows a process about 65,000."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
