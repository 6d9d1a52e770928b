import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    # Each program holds memory maps, and a process may have only so many.
    yield
    jax.clear_caches()
