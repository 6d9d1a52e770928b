"""A driven oscillator, x'' = −4x − 0.6x' + u, and data from it with one fault that its model lacks."""

import jax.numpy as jnp
import numpy as np
import scipy.signal

import jaxmisspec as jm

DT, NOISE_SD = 0.1, 0.05
TRUTH = {"stiffness": 4.0, "damping": 0.6, "gain": 1.0, "speed_var": NOISE_SD**2, "sensor_var": NOISE_SD**2}
# For each fault: the kind, the equation and the start of the term that mends it.
FAULTS = {
    "spring": ("cubic", "x[1]", "position"),
    "friction": ("friction", "x[1]", "tanh(speed"),
    "drag": ("drag", "x[1]", "speed"),
    "offset": ("offset", "x[1]", "1"),
    "actuator": ("square", "x[1]", "u"),
    "delay": ("delay", "x[1]", "(previous"),
    "sensor": ("square", "y[0]", "position"),
    "drift": ("drift", "y[0]", "row"),
}
_FORCES = {
    "spring": lambda x, v, u: -0.5 * x**3,
    "friction": lambda x, v, u: -0.3 * np.tanh(v / 0.1),
    "drag": lambda x, v, u: -0.15 * v * abs(v),
    "offset": lambda x, v, u: 0.2,
    "actuator": lambda x, v, u: 0.05 * u**2,
}


def motion(p, x, u):
    return jnp.array([x[1], -p["stiffness"] * x[0] - p["damping"] * x[1] + p["gain"] * u])


MODEL = jm.StateSpaceModel(
    transition=jm.discretize(motion, DT),
    observation=lambda p, x, u: x[0],
    transition_cov=lambda p, x, u: jnp.array([0.0, p["speed_var"]]),
    observation_cov=lambda p, x, u: p["sensor_var"],
    initial_mean=[0.0, 0.0],
    initial_cov=1.0,
    bounds={"speed_var": (0, None), "sensor_var": (0, None)},
    state_names=["position", "speed"],
)


def record(fault, seed, rows=1000, outliers=0.0, degrees=None):
    """Readings and inputs, by NumPy alone. Outliers are off by 10 sd, and `degrees` gives Student's noise."""
    rng = np.random.default_rng(seed)
    inputs = scipy.signal.lfilter([2 * np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=rows))
    noise = (
        rng.standard_t(degrees, (2, rows)) * np.sqrt(1 - 2 / degrees)
        if degrees
        else rng.normal(size=(2, rows))
    )
    force = _FORCES.get(fault, lambda x, v, u: 0.0)

    def rate(state, u):
        return np.array([state[1], -4 * state[0] - 0.6 * state[1] + u + force(*state, u)])

    state, positions = np.zeros(2), np.empty(rows)
    for row, u in enumerate(np.append(inputs[0], inputs[:-1]) if fault == "delay" else inputs):
        k1 = rate(state, u)
        k2 = rate(state + DT / 2 * k1, u)
        k3 = rate(state + DT / 2 * k2, u)
        state = (
            state + DT / 6 * (k1 + 2 * k2 + 2 * k3 + rate(state + DT * k3, u)) + [0, NOISE_SD * noise[0, row]]
        )
        positions[row] = state[0]
    y = positions + NOISE_SD * (noise[1] + 10 * rng.choice([-1, 1], rows) * (rng.random(rows) < outliers))
    return y + {"sensor": 0.05 * positions**2, "drift": np.linspace(0, 0.15, rows)}.get(fault, 0), inputs


def mends(repair, fault):
    kind, equation, start = FAULTS[fault]
    return (repair.kind, repair.equation) == (kind, equation) and repair.term.startswith(start)
