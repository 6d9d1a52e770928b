"""The variance's exact moments, and exact paths of it with the spot."""

from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from . import gamma
from .heston_parameters import Heston

TRADING_DAY = 1 / 252


class Prepared(Protocol):
    """What a Heston model's functions get in place of the user's parameters."""

    @property
    def heston(self) -> Heston: ...


def conditional_mean(p: Heston, v: Float[Array, "..."], dt: Float[Array, ""] | float) -> Float[Array, "..."]:
    """E[v(t + dt) | v(t)], the paper's Ψ."""
    pull = -jnp.expm1(-p.kappa * dt)
    return p.theta * pull + (1 - pull) * v


def conditional_variance(
    p: Heston, v: Float[Array, "..."], dt: Float[Array, ""] | float
) -> Float[Array, "..."]:
    """Var[v(t + dt) | v(t)], the paper's Φ."""
    pull = -jnp.expm1(-p.kappa * dt)
    return p.sigma**2 * pull / p.kappa * (0.5 * p.theta * pull + (1 - pull) * v)


def initial_mean(p: Prepared) -> Float[Array, "1"]:
    """The mean of the stationary Gamma law."""
    return p.heston.theta[None]


def initial_cov(p: Prepared) -> Float[Array, ""]:
    """The variance of the stationary Gamma law."""
    kappa, theta, sigma, _ = p.heston
    return theta * sigma**2 / (2 * kappa)


def keep_positive(p: Prepared, x: Float[Array, "1"]) -> Float[Array, "1"]:
    """Noisy quotes can ask for a negative variance, where neither prices nor Φ mean anything."""
    return jnp.maximum(x, 1e-8 * p.heston.theta)


def variance_path(
    p: Heston, key: PRNGKeyArray, dt: Float[Array, " steps"], start: Float[Array, ""] | None = None
) -> Float[Array, " steps+1"]:
    """The variance before the first step, stationary unless given, and after each step.

    Each step is a scaled noncentral χ²(n, λ), which is a χ²(n + 2 J) with J ~ Poisson(λ / 2). JAX's Poisson
    sampler is inexact at large rates, so only the first arrival E ~ Exp(1) of that count is drawn. If E is
    past λ / 2 then J = 0. Otherwise what remains is a noncentral χ²(n + 2, λ - 2 E): a χ²(n) and two squared
    normals. This is exact for every n > 0, so the Feller condition plays no part.
    """
    dtype, steps = jnp.result_type(*p), dt.shape[0]
    # Every random stream adds to the compilation time, so all the draws come from one array of normals.
    normals = jax.random.normal(key, (steps + 1, gamma.NORMALS + 4), dtype)
    gammas = gamma.from_normals(2 * p.kappa * p.theta / p.sigma**2, normals[:, 4:])
    arrivals = 0.5 * (normals[1:, 2] ** 2 + normals[1:, 3] ** 2)
    unit = p.sigma**2 / (2 * p.kappa)

    def step(v: Float[Array, ""], row: tuple[Array, ...]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        pull, central, arrival, z = row
        scale = 0.5 * unit * pull
        left = v * (1 - pull) / scale - 2 * arrival
        noncentral = (z[0] + jnp.sqrt(jnp.where(left > 0, left, 1.0))) ** 2 + z[1] ** 2
        v = scale * (2 * central + jnp.where(left > 0, noncentral, 0.0))
        return v, v

    first = jnp.asarray(unit * gammas[0] if start is None else start, dtype)
    pulls = -jnp.expm1(-p.kappa * dt.astype(dtype))
    _, path = jax.lax.scan(step, first, (pulls, gammas[1:], arrivals, normals[1:, :2]))
    return jnp.concatenate([first[None], path])


def log_returns(
    p: Heston, normals: Float[Array, " steps"], variances: Float[Array, " steps+1"], dt: float, rate: float
) -> Float[Array, " steps"]:
    """The spot's log returns along a variance path. The trapezoid rule integrates the variance."""
    before, after = variances[:-1], variances[1:]
    integral = 0.5 * dt * (before + after)
    # ∫√v dW, from the variance's surprise: its raw change would leave an error of order 1 / sigma.
    shared = (1 + 0.5 * p.kappa * dt) * (after - conditional_mean(p, before, dt)) / p.sigma
    own = jnp.sqrt((1 - p.rho**2) * integral) * normals
    return rate * dt - 0.5 * integral + p.rho * shared + own
