"""Heston's characteristic function and the Fourier integral that prices with it.

With k = log(F / K), Lewis's formula gives E[min(S, K)] / √(F K) as

    1/π Re ∫₀^∞ exp(i u k + A(u) + B(u) v) / (u² + 1/4) du.

On the real axis the integrand can oscillate hundreds of times before it decays. It is analytic off the
imaginary axis, so the path is bent to u = b sinh(y + i angle), where it decays within a few turns, and
the trapezoid rule in y converges geometrically (Levendorskii's sinh acceleration).
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from .heston_parameters import Heston
from .trigonometry import cos_sin

Grid = Float[Array, "v nodes"]

# The integral stops where the integrand has fallen to about exp(-_DECAY).
_DECAY = 25.0
# The Gaussian core decays only within π/4 of the real axis; half of that leaves room on both sides.
_MAX_ANGLE = math.pi / 8
# Keeps the path, and the strip around it, clear of the poles at ±i/2.
_SCALE = 0.6


def exponents(
    p: Heston, u: Complex[Array, "..."], maturity: Float[Array, "..."]
) -> tuple[Complex[Array, "..."], Complex[Array, "..."]]:
    """A and B in E[(S / F)^(1/2 + i u)] = exp(A + B v).

    Only exp(-d T) appears, so the logarithm never crosses its branch cut, and nothing is divided by sigma.
    """
    q = u * u + 0.25
    b = p.kappa - p.rho * p.sigma * (0.5 + 1j * u)
    d = jnp.sqrt(b * b + p.sigma**2 * q)
    root = -q / (b + d)
    horizon = -jnp.expm1(-d * maturity) / d
    y = 0.5 * p.sigma**2 * root * horizon
    a = p.kappa * p.theta * root * (maturity - horizon * _log1p_ratio(y))
    return a, -0.5 * q * horizon / (1 + y)


def _log1p_ratio(y: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """log(1 + y) / y, with its derivatives right at zero."""
    small = y.real**2 + y.imag**2 < jnp.finfo(y.dtype).eps ** 0.5
    safe = jnp.where(small, 1.0, y)
    return jnp.where(small, 1 - y * (1 / 2 - y * (1 / 3 - y / 4)), jnp.log1p(safe) / safe)


def _bend(
    p: Heston, variances: Float[Array, " v"], k: Float[Array, ""], maturity: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, " v"]]:
    """The path's angle and where each integral ends, from the Gaussian core and the exponential tail."""
    horizon = -jnp.expm1(-p.kappa * maturity) / p.kappa
    total = jnp.maximum(p.theta * (maturity - horizon) + variances * horizon, 1e-14)
    # Far out, the exponent is u (i (k - rho tail) - √(1 - rho²) tail).
    tail = jnp.maximum(variances + p.kappa * p.theta * maturity, 1e-14) / jnp.maximum(p.sigma, 1e-8)
    spread = jnp.sqrt(jnp.maximum(1 - p.rho**2, 1e-4))
    core_end = jnp.sqrt(2 * _DECAY / total)
    # As |rho| nears 1 the decay comes from a √u term instead, which the floor stands in for.
    tail_end = _DECAY / (jnp.maximum(spread, 0.15) * tail)
    end = core_end + tail_end
    frequency = k - p.rho * tail * (tail_end / end) ** 2
    # Bending the path towards the sign of the frequency turns oscillation into decay. Bending it against
    # that sign costs decay, and no variance that shares the path may lose more than half.
    wanted = _MAX_ANGLE * jnp.tanh(frequency * end / _DECAY)
    against = jnp.maximum(-frequency * jnp.sign(wanted[0]), 1e-14)
    allowed = 0.5 / (against * (core_end / _DECAY + 1 / (spread * tail)))
    angle = jnp.clip(wanted[0], -allowed.min(), allowed.min())
    rate = jnp.maximum(spread * tail * jnp.cos(angle) + frequency * jnp.sin(angle), 0.3 * spread * tail)
    return angle, jnp.minimum(1.5 * core_end + _DECAY / rate, 1e8)


def covered_call(
    p: Heston, variances: Float[Array, " v"], k: Float[Array, ""], maturity: Float[Array, ""], nodes: int
) -> Float[Array, " v"]:
    """E[min(S, K)] / F for one contract, at ascending variances that share one path."""
    # The integral does not depend on its path, so neither do its derivatives.
    angle, ends = _bend(*jax.lax.stop_gradient((p, variances, k, maturity)))
    step = jnp.arcsinh(ends.max() / _SCALE + 3) / nodes
    grow, turn = jnp.exp(step * (jnp.arange(nodes, dtype=step.dtype) + 0.5)), jnp.exp(1j * angle)
    up, down = 0.5 * _SCALE * grow * turn, 0.5 * _SCALE / grow * jnp.conj(turn)
    u = up - down
    weights = step / math.pi * (up + down) / (u * u + 0.25)
    a, b = exponents(p, u, maturity)
    a = a + (1j * u - 0.5) * k
    # Past its own end an integrand may grow again on a path that suits a smaller variance.
    wanted = u.real < ends[:, None] + 3 * _SCALE
    if len(variances) == 1:
        exponent = a + b * variances[:, None]
        real, _ = _terms(exponent.real, exponent.imag, weights, wanted)
        # JAX 0.10 refuses a large sum inside a fused filter, and would compile the filter twice.
        return jnp.matmul(real, jnp.ones(nodes, real.dtype), precision="highest")
    lines = jnp.stack([jnp.concatenate([a.real, a.imag]), jnp.concatenate([b.real, b.imag])])
    return _integrate_many(lines, variances, weights, wanted)


def _terms(
    log_size: Grid, phase: Grid, weights: Complex[Array, " nodes"], wanted: Bool[Array, "v nodes"]
) -> tuple[Grid, Grid]:
    """The real and imaginary parts of weights · exp(log_size + i phase)."""
    size, (cos, sin) = jnp.exp(jnp.where(wanted, log_size, -jnp.inf)), cos_sin(phase)
    return size * (weights.real * cos - weights.imag * sin), size * (weights.real * sin + weights.imag * cos)


def _on_lines(lines: Float[Array, "2 2*nodes"], variances: Float[Array, " v"]) -> list[Grid]:
    """The real and imaginary parts of A + B v. The rows of `lines` are A and B, real parts first."""
    powers = jnp.stack([jnp.ones_like(variances), variances], axis=1)
    return jnp.split(jnp.matmul(powers, lines, precision="highest"), 2, axis=1)


@jax.custom_jvp
def _integrate_many(lines: Array, variances: Array, weights: Array, wanted: Array) -> Float[Array, " v"]:
    """In matrix products throughout. Given sums, XLA recomputes A and B for each variance and parameter."""
    log_size, phase = _on_lines(lines, variances)
    return _terms(log_size, phase, weights, wanted)[0].sum(axis=1)


@_integrate_many.defjvp
def _integrate_many_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (lines, variances, weights, wanted), (d_lines, d_variances, _, _) = primals, tangents
    log_size, phase = _on_lines(lines, variances)
    real, imaginary = _terms(log_size, phase, weights, wanted)
    slopes = jnp.concatenate([real, -imaginary], axis=1)
    d_a, d_b = jnp.matmul(d_lines, slopes.T, precision="highest")
    vega = jnp.matmul(slopes, lines[1], precision="highest")
    return real.sum(axis=1), d_a + d_b * variances + vega * d_variances
