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
# Faults that no static term mends, with the kind that does.
DEEP_FAULTS = {
    "slow actuator": "lag",
    "slow sensor": "lag",
    "dead time": "delay",
    "second mass": "resonance",
    "hum": "season",
    "wear": "wander",
    "crack": "change",
    "percent error": "proportional",
    "failing sensor": "variance_change",
    "dead zone": "curve",
    "slight wear": "wander",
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

    is_late = np.arange(rows) >= 0.6 * rows
    stiffnesses = {"crack": 4 - 0.8 * is_late}.get(fault, np.full(rows, 4.0))
    if fault in ("wear", "slight wear"):  # The path has an sd of 0.5, or only its end has.
        walk = np.cumsum(np.random.default_rng([seed, 1]).normal(0, 0.5 / rows**0.5, rows))
        stiffnesses = 4 + (walk if fault == "slight wear" else 0.5 * (walk - walk.mean()) / walk.std())
    late = {"delay": 1, "dead time": 6}.get(fault, 0)
    pushes = inputs[np.maximum(np.arange(rows) - late, 0)]
    if fault == "dead zone":
        pushes = inputs - np.clip(inputs, -0.8, 0.8)

    def rate(state, u, stiffness):
        x, v, z, w = state
        pull = {"slow actuator": z - u, "second mass": 1.5 * (z - x)}.get(fault, 0)
        hidden = {
            "slow actuator": ((u - z) / 0.4, 0),
            "slow sensor": ((x - z) / 0.4, 0),
            "second mass": (w, 16 * (x - z) - 0.3 * w),
        }.get(fault, (0, 0))
        return np.array([v, -stiffness * x - 0.6 * v + u + force(x, v, u) + pull, *hidden])

    state, positions = np.zeros(4), np.empty(rows)
    for row, forcing in enumerate(zip(pushes, stiffnesses, strict=True)):
        k1 = rate(state, *forcing)
        k2 = rate(state + DT / 2 * k1, *forcing)
        k3 = rate(state + DT / 2 * k2, *forcing)
        state = state + DT / 6 * (k1 + 2 * k2 + 2 * k3 + rate(state + DT * k3, *forcing))
        state[1] += NOISE_SD * noise[0, row]
        positions[row] = state[2 if fault == "slow sensor" else 0]
    sds = {"percent error": np.hypot(0.03, 0.08 * positions), "failing sensor": NOISE_SD * (1 + is_late)}
    errors = noise[1] + 10 * rng.choice([-1, 1], rows) * (rng.random(rows) < outliers)
    added = {
        "sensor": 0.05 * positions**2,
        "drift": np.linspace(0, 0.15, rows),
        "hum": 0.04 * np.sin(2 * np.pi * np.arange(rows) / 7.3),
    }
    return positions + sds.get(fault, NOISE_SD) * errors + added.get(fault, 0), inputs


def mends(repair, fault):
    if fault in DEEP_FAULTS:
        place = {"slow actuator": "x[1]", "slow sensor": "y[0]"}.get(fault, repair.equation)
        return (repair.kind, repair.equation) == (DEEP_FAULTS[fault], place)
    kind, equation, start = FAULTS[fault]
    return (repair.kind, repair.equation) == (kind, equation) and repair.term.startswith(start)
