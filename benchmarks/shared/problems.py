"""Models as a user would write them, in a form that every peer can take."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmisspec as jm

Q, R, P0 = 0.01, 0.1, 0.1


class Case(NamedTuple):
    transition: Callable
    observation: Callable
    params: dict
    states: int
    channels: int

    @property
    def is_linear(self):
        return self.transition is _linear_transition

    def model(self):
        return jm.StateSpaceModel(self.transition, self.observation, Q, R, np.zeros(self.states), P0)

    def data(self, rows, seed=0):
        return jm.simulate(self.model(), self.params, rows, key=jax.random.key(seed)).observations


def _linear_transition(p, x, u):
    return p["A"] @ x


def _linear_observation(p, x, u):
    return p["H"] @ x


def linear(states, channels):
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(states, states)))[0]
    params = {"A": 0.9 * rotation, "H": rng.normal(size=(channels, states))}
    return Case(_linear_transition, _linear_observation, params, states, channels)


def _swing(p, x, u):
    return jnp.array([x[0] + 0.05 * x[1], x[1] - 0.05 * (p["gravity"] * jnp.sin(x[0]) + p["damping"] * x[1])])


def _sideways(p, x, u):
    return jnp.sin(x[:1])


def pendulum():
    return Case(_swing, _sideways, {"gravity": 9.8, "damping": 2.0}, 2, 1)


def _swing_with_network(p, x, u):
    return _swing(p, x, u) + jnp.array([0.0, 0.05]) * (p["out"] @ jnp.tanh(p["in"] @ x + p["bias"]))


def pendulum_with_network():
    """50 parameters: the pendulum's two, and a small network that adds to its force."""
    rng = np.random.default_rng(0)
    network = {"in": rng.normal(size=(12, 2)), "bias": rng.normal(size=12), "out": 0.1 * rng.normal(size=12)}
    return Case(_swing_with_network, _sideways, pendulum().params | network, 2, 1)


def _coupled_transition(p, x, u):
    return p["A"] @ jnp.tanh(x)


def nonlinear(states, channels):
    """Its Jacobian moves with the state, so no filter can reuse a settled gain."""
    return linear(states, channels)._replace(transition=_coupled_transition)


def _neighbours(p, x, u):
    return p["memory"] * x + p["coupling"] * jnp.tanh(jnp.roll(x, 1) - jnp.roll(x, -1))


def _every_other(p, x, u):
    return x[::2]


def ring(states):
    """Each state feels only its two neighbours, and every other one is read."""
    return Case(_neighbours, _every_other, {"memory": 0.9, "coupling": 0.1}, states, states // 2)


def monthly_series(rng, rows):
    """A level, a trend and a season of 12, each of which wanders, and noise."""
    level = np.cumsum(np.cumsum(0.03 * rng.normal(size=rows)) + 0.5 * rng.normal(size=rows))
    season = list(3 * rng.normal(size=11))
    for shock in 0.3 * rng.normal(size=rows):
        season.append(shock - sum(season[-11:]))
    return level + season[11:] + rng.normal(size=rows)
