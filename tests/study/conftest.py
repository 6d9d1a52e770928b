import jax
import pytest

import jaxmisspec as jm
from benchmarks.shared.values import GUESS, TRUTH


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Overrides the release: these tests share a few programs, and count compilations."""


@pytest.fixture(scope="session")
def run():
    """The paper's AR(1) study. Other values, keys and counts reuse its compiled code."""

    def run(replications=40, model=None, truth=TRUTH, start=GUESS, seed=0, **options):
        options = {"steps": 500, "key": jax.random.key(seed)} | options
        return jm.monte_carlo(model or jm.models.ar1(), truth, start, replications=replications, **options)

    return run


@pytest.fixture(scope="session")
def study(run):
    return run(2000)


@pytest.fixture
def compilations():
    seen = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
