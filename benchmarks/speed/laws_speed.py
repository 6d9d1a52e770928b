"""A row with a law, and `Particles`, beside cuthbert's particle filter on the same series, in float64.

python -m benchmarks.speed laws [--quick]

Times are CPU time, the median of the rounds. Both particle filters resample systematically in every row.
cuthbert's is tried with each of its two searches, and the faster counts.
"""

import functools
from unittest import mock

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.smc import particle_filter
from cuthbertlib.resampling import systematic, utils

import jaxmisspec as jm
from benchmarks.shared.latent import CASES, PHI, SIGMA, VARIANCE, draw
from benchmarks.speed.timing import clock

ROWS = 300
EACH_LAW = ["Poisson, mean 3", "NegativeBinomial(5), mean 30", "Binomial(20)", *list(CASES)[-4:]]
DENSITIES = {
    "Poisson, mean 3": lambda y, signal: y * signal - jnp.exp(signal) - jax.lax.lgamma(y + 1),
    "Volatility()": lambda y, signal: jax.scipy.stats.norm.logpdf(y, 0, jnp.exp(signal / 2)),
}


def peers(name, count, y):
    """Functions of a key that give the log-likelihood."""
    engine = particle_filter.build_filter(
        lambda key: VARIANCE**0.5 * jax.random.normal(key),
        lambda key, x, row: PHI * x + SIGMA * jax.random.normal(key),
        lambda before, x, row: DENSITIES[name](row, CASES[name].level + x),
        count,
        systematic.resampling,
    )

    def run(y, key):
        first, later = jax.random.split(key)
        return cuthbert.filter(engine, y, engine.init_prepare(key=first), key=later).log_normalizing_constant[
            -1
        ]

    def in_xla(y, key):
        def search(points, logits):
            return utils._inverse_cdf_default(points, jax.nn.softmax(logits))

        with mock.patch.object(systematic, "inverse_cdf", search):
            return run(y, key)

    return [functools.partial(jax.jit(form), y) for form in (run, in_xla)]


def row_times(contenders, rows, rounds):
    """Microseconds a row, taken in turn."""
    calls = [max(1, int(0.05 / [clock(one), clock(one)][1][1])) for one in contenders]
    times = [[clock(one, n)[2] for one, n in zip(contenders, calls, strict=True)] for _ in range(rounds)]
    return 1e6 * np.median(times, axis=0) / rows


def law_rows(rounds):
    name, key = "Poisson, mean 3", jax.random.key(0)
    theirs = [functools.partial(peer, key) for peer in peers(name, 1000, draw(CASES[name], ROWS))]
    print("\nA row with a law, and how many of them make a row of cuthbert's with 1,000 particles")
    for name in EACH_LAW:
        case = CASES[name]
        given = case.model, case.truth, draw(case, 10 * ROWS)
        ours = [
            functools.partial(jm.loss, *given, objective="likelihood"),
            functools.partial(jm.filter, *given),
        ]
        loss, whole, *peer = row_times(ours + theirs, np.array([10, 10, 1, 1]) * ROWS, rounds)
        print(
            f"  {name:34} loss {loss:5.2f} µs ({min(peer) / loss:3.0f})   filter {whole:5.2f} µs "
            f"({min(peer) / whole:3.0f})   cuthbert {min(peer):.0f} µs",
            flush=True,
        )


def particle_rows(counts, rounds):
    print("\nA row of Particles, and the mean log-likelihood over keys")
    for name in DENSITIES:
        case = CASES[name]
        for count, repeats in counts:
            y = draw(case, ROWS if count <= 1000 else ROWS // 5)

            def loss(key, case=case, y=y, count=count):
                return -jm.loss(
                    case.model, case.truth, y, objective="likelihood", method=jm.Particles(count, key=key)
                )

            def whole(key, case=case, y=y, count=count):
                return jm.filter(case.model, case.truth, y, method=jm.Particles(count, key=key))

            theirs, keys = peers(name, count, y), jax.random.split(jax.random.key(1), repeats)
            contenders = [functools.partial(one, keys[0]) for one in (loss, whole, *theirs)]
            of_loss, of_filter, *peer = row_times(contenders, len(y), rounds)
            values = [np.array([one(key) for key in keys]) for one in (loss, theirs[int(np.argmin(peer))])]
            means = [f"{own.mean():.2f} ± {own.std(ddof=1) / repeats**0.5:.2f}" for own in values]
            print(
                f"  {name}, {count:,}: loss {of_loss:,.0f} µs, filter {of_filter:,.0f} µs, cuthbert "
                f"{min(peer):,.0f} µs ({min(peer) / of_loss:.1f} and {min(peer) / of_filter:.1f} times); "
                f"{means[0]} and {means[1]}. One run's sd is {values[0].std(ddof=1):.2g}, and it reports "
                f"{whole(keys[0]).log_likelihood_error:.2g}",
                flush=True,
            )


def beside_particles(rounds, share):
    """With less than the whole `share` of the work, it leaves out 100,000 particles."""
    law_rows(min(rounds, 3))
    particle_rows([(1000, 50)] + [(100_000, 4)] * (share == 1), min(rounds, 2))
