"""The filter beside its peers: plainly, and under the user's own transforms."""

import functools

import jax
import jax.numpy as jnp

from benchmarks.shared import problems
from benchmarks.speed import peers
from benchmarks.speed.timing import compare

FILTERPY_ROWS = 2000


def one_series(rounds, scale):
    cases = [
        ("linear, 1 state", problems.linear(1, 1), 100_000),
        ("linear, 2 states", problems.linear(2, 1), 100_000),
        ("pendulum, 2 states", problems.pendulum(), 100_000),
        ("linear, 4 states, 2 channels", problems.linear(4, 2), 50_000),
        ("nonlinear, 4 states, 2 channels", problems.nonlinear(4, 2), 50_000),
        ("linear, 16 states, 8 channels", problems.linear(16, 8), 10_000),
        ("nonlinear, 16 states, 8 channels", problems.nonlinear(16, 8), 10_000),
        ("a nonlinear ring, 16 states, 8 channels", problems.ring(16), 10_000),
        ("linear, 64 states, 32 channels", problems.linear(64, 32), 2000),
        ("nonlinear, 64 states, 32 channels", problems.nonlinear(64, 32), 2000),
    ]
    for title, case, rows in cases:
        y = case.data(int(rows * scale))
        libraries = {
            "jaxmisspec": peers.ours(case),
            "dynamax": jax.jit(peers.dynamax(case)),
            "cuthbert": jax.jit(peers.cuthbert_filter(case)),
        }
        contenders = {
            name: functools.partial(function, case.params, y) for name, function in libraries.items()
        }
        if case.is_linear:
            contenders["statsmodels"] = peers.statsmodels(case, y)
        compare(f"Log-likelihood, {title}, N = {len(y):,}", contenders, rounds, len(y), "step")
        if case.is_linear or "gravity" in case.params:
            # filterpy would take minutes on the whole series.
            short = y[: int(FILTERPY_ROWS * scale)]
            pair = {
                "jaxmisspec": functools.partial(peers.ours(case), case.params, short),
                "filterpy": peers.filterpy(case, short),
            }
            compare(f"  and on its first {len(short):,} rows", pair, min(rounds, 3), len(short), "step")


def large_ring(rounds, scale):
    case = problems.ring(64)
    y = case.data(int(2000 * scale))
    libraries = {"jaxmisspec": peers.ours(case), "dynamax": jax.jit(peers.dynamax(case))}
    pair = {name: functools.partial(function, case.params, y) for name, function in libraries.items()}
    title = f"Log-likelihood, a nonlinear ring, 64 states, 32 channels, N = {len(y):,}"
    compare(f"{title}: the first calls", pair, rounds, len(y), "step")
    for _ in range(8):
        pair["jaxmisspec"]()
    compare(f"{title}: after 13 calls", pair, rounds, len(y), "step")


def _against_dynamax(title, case, transform, y, rounds):
    libraries = {"jaxmisspec": peers.ours(case), "dynamax": peers.dynamax(case)}
    contenders = {
        name: functools.partial(jax.jit(transform(f)), case.params, y) for name, f in libraries.items()
    }
    compare(title, contenders, rounds, y.size // case.channels, "step", tolerance=1e-5)


def transformed(rounds, scale):
    for count, case in ((2, problems.pendulum()), (50, problems.pendulum_with_network())):
        y = case.data(int(10_000 * scale))
        _against_dynamax(f"Value and gradient, {count} parameters", case, jax.value_and_grad, y, rounds)
    batched = functools.partial(jax.vmap, in_axes=(None, 0))
    cases = {
        "linear, 1 state": problems.linear(1, 1),
        "linear, 2 states": problems.linear(2, 1),
        "pendulum": problems.pendulum(),
    }
    for title, case in cases.items():
        y = jnp.stack([case.data(int(500 * scale), seed) for seed in range(1024)])
        _against_dynamax(f"1,024 series under vmap, {title}", case, batched, y, rounds)
