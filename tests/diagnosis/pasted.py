"""A naive EKF for the first-order system with a repair's printed statements pasted in. It uses no JAX."""

import re
import types

import numpy as np

from tests.diagnosis import first_order

_JAX = types.SimpleNamespace(nn=types.SimpleNamespace(softplus=lambda x: np.logaddexp(x, 0)))


def _jacobian(function, state):
    return np.array([(function(state + d) - function(state - d)) / 2e-6 for d in 1e-6 * np.eye(len(state))]).T


def log_likelihood(repair, params, y, inputs):
    text, rows = repair.statements, inputs.to_dict("records")
    code, feedback = compile(text, "pasted", "exec"), re.search("After each reading: (.*)", text)
    starts = [(0.0, 0.25)] + [
        eval(f"{mean}, {variance}", {"initial_mean": [0.0]})
        for mean, variance in re.findall(r"starts at (.*), with variance (.*)", text)
    ]
    is_continuous = "dt" in inputs
    durations = inputs["dt"].to_numpy() if is_continuous else np.ones(len(y))
    steps = durations / np.median(durations)

    def run(state, row):
        z = state[1:]
        names = {
            "jnp": np,
            "jax": _JAX,
            "p": dict(params),
            "x": state[:1],
            "z": z,
            "u": dict(rows[row]),
            "row": row,
            "previous_u": rows[max(row - repair.values.get("rows", 0), 0)]
            if repair.kind == "delay"
            else None,
            "steps": steps[row],
            "time": steps[1 : row + 1].sum(),
            "dx": np.zeros(1),
            "next_x": np.zeros(1),
            "y": state[:1].copy(),
            "dz": 0 * z,
            "next_z": np.full(len(z), np.nan),
            "z_variance": 0 * z,
            "transition_cov": np.array([0.04]),
            "observation_cov": np.array([0.01]),
        }
        exec(code, names)
        return types.SimpleNamespace(**names)

    def transition(state, row):
        def rate(state):
            own = run(state, row)
            return np.append(first_order.rate(own.p, own.x, own.u) + own.dx, own.dz)

        own, h = run(state, row), durations[row]
        k1 = rate(state)
        after = state + k1
        if is_continuous:
            k2 = rate(state + h / 2 * k1)
            k3 = rate(state + h / 2 * k2)
            after = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(state + h * k3))
        return np.append(after[0] + own.next_x, np.where(np.isnan(own.next_z), after[1:], own.next_z))

    (mean, cov), total = np.array(starts, float).T, 0.0
    cov = np.diag(cov)
    for row, reading in enumerate(y):
        own, slope = run(mean, row), _jacobian(lambda state, row=row: transition(state, row), mean)
        mean, cov = (
            transition(mean, row),
            slope @ cov @ slope.T + np.diag([*own.transition_cov, *own.z_variance]),
        )
        own, (slope,) = run(mean, row), _jacobian(lambda state, row=row: run(state, row).y, mean)
        error, variance = reading - own.y[0], slope @ cov @ slope + own.observation_cov[0]
        gain = cov @ slope / variance
        mean, cov = mean + gain * error, cov - variance * np.outer(gain, gain)
        total -= (error**2 / variance + np.log(2 * np.pi * variance)) / 2
        if feedback:
            exec(feedback[1], {"z": mean[1:], "standardized": error / variance**0.5})
    return total
