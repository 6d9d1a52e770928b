"""A quaternion filter on a rate sensor and an attitude sensor, with data from SciPy's rotations alone."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

import jaxmisspec as jm

DT, START_SD = 0.1, 0.05
TRUTH = {"rate_var": 0.02**2, "angle_var": 0.01**2}
RATES, PARTS = ["roll_rate", "pitch_rate", "yaw_rate"], ["qw", "qx", "qy", "qz"]


def product(a, b):
    """Hamilton's, with the scalar first."""
    return jnp.append(a[0] * b[0] - a[1:] @ b[1:], a[0] * b[1:] + b[0] * a[1:] + jnp.cross(a[1:], b[1:]))


def turning(p, q, rates):
    return product(q, jnp.append(0, rates)) / 2


def rate_noise(p, q, u):
    return p["rate_var"] * DT**2 / 4 * (jnp.eye(4) - jnp.outer(q, q))


def rotation_error(y, predicted):
    error = product(predicted * jnp.array([1, -1, -1, -1]), y)
    return 2 * jnp.where(error[0] < 0, -1, 1) * error[1:]


MODEL = jm.StateSpaceModel(
    jm.discretize(turning, DT),
    lambda p, q, u: q,
    rate_noise,
    lambda p, q, u: p["angle_var"],
    [1.0, 0.0, 0.0, 0.0],
    START_SD**2 / 4,
    dict.fromkeys(TRUTH, (0, None)),
    constraint=lambda p, q: q / jnp.linalg.norm(q),
    residual=rotation_error,
    state_names=PARTS,
)


def record(seed, rows=500, bias=(0, 0, 0), is_commanded=False):
    """A tumbling body's measured quaternions, of either sign, and its measured rates in radians a second.

    If the rates are commanded, they are exact, and their noise disturbs the body.
    """
    rng, time = np.random.default_rng(seed), DT * np.arange(rows)[:, None]
    rates = 0.5 * np.sin(time * rng.uniform(0.2, 1, (1, 3)) + rng.uniform(0, 2 * np.pi, (1, 3)))
    attitude, readings = Rotation.from_rotvec(START_SD * rng.normal(size=3)), []
    for rate in rates + (rng.normal(0, TRUTH["rate_var"] ** 0.5, rates.shape) if is_commanded else 0):
        attitude = attitude * Rotation.from_rotvec(rate * DT)
        readings.append(
            (attitude * Rotation.from_rotvec(rng.normal(0, TRUTH["angle_var"] ** 0.5, 3))).as_quat()
        )
    measured = rates + bias + (0 if is_commanded else rng.normal(0, TRUTH["rate_var"] ** 0.5, rates.shape))
    y = np.roll(readings, 1, axis=1) * rng.choice([-1, 1], (rows, 1))
    return pd.DataFrame(y, columns=PARTS), pd.DataFrame(measured, columns=RATES)
