"""The Nile's local level's posterior: by BlackJAX on `log_density`, and on a grid without the library."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import jaxmisspec as jm
from benchmarks.shared import nile

# Each variance is log-normal.
MEDIAN, SPREAD = 5000.0, 2.0


def log_prior(p):
    logs = jnp.log(jnp.stack([p["observation_var"], p["level_var"]]))
    return jnp.sum(jax.scipy.stats.norm.logpdf(logs, np.log(MEDIAN), SPREAD) - logs)


def sampled(draws):
    """Each log variance's draws, as {name: array}."""
    import blackjax

    density = jm.log_density(jm.models.structural(), nile.GUESS, nile.flows(), log_prior=log_prior)
    warm_key, key = jax.random.split(jax.random.key(0))
    (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, density).run(warm_key, density.start, 500)
    nuts = blackjax.nuts(density, **tuned)

    def step(state, key):
        state, _ = nuts.step(key, state)
        return state, state.position

    vectors = jax.lax.scan(step, state, jax.random.split(key, draws))[1]
    return {name: np.log(values) for name, values in density.to_params(vectors).items()}


def on_grid():
    """Each log variance's mean and sd, from a local level filter that starts at the first reading."""
    y, axis = nile.flows().to_numpy(), np.linspace(-2, 13, 301)
    logs = dict(zip(("observation_var", "level_var"), np.meshgrid(axis, axis), strict=True))
    noise, shock = map(np.exp, logs.values())
    total = sum(scipy.stats.norm.logpdf(values, np.log(MEDIAN), SPREAD) for values in logs.values())
    level, variance = y[0], noise
    for reading in y[1:]:
        spread = variance + shock + noise
        total += scipy.stats.norm.logpdf(reading, level, np.sqrt(spread))
        gain = (variance + shock) / spread
        level, variance = level + gain * (reading - level), gain * noise
    weights = np.exp(total - total.max())
    means = {name: np.average(values, weights=weights) for name, values in logs.items()}
    return {
        name: (mean, np.sqrt(np.average((logs[name] - mean) ** 2, weights=weights)))
        for name, mean in means.items()
    }


def with_error(values, batches=40):
    """The mean of correlated draws, and its standard error from batch means."""
    return values.mean(), values.reshape(batches, -1).mean(axis=1).std(ddof=1) / np.sqrt(batches)
