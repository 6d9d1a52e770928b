"""A driven first-order system, in discrete time and in continuous time with uneven steps, and its faults."""

import numpy as np
import pandas as pd
import scipy.signal

import jaxmisspec as jm


def step(p, x, u):
    return p["a"] * x + p["b"] * u["push"]


def rate(p, x, u):
    return (p["a"] - 1) * x + p["b"] * u["push"]


def model_of(transition):
    return jm.StateSpaceModel(
        transition, lambda p, x, u: x, 0.04, 0.01, 0.0, 0.25, {"a": (-1, 1)}, state_names="level"
    )


DISCRETE, CONTINUOUS = model_of(step), model_of(jm.discretize(rate, lambda u: u["dt"]))
VALUES, ROWS = {"a": 0.7, "b": 1.0}, 600


def record(fault=None, seed=0, is_continuous=False, rows=ROWS):
    """Readings and inputs, by NumPy alone. The fault is named for the kind of repair that mends it."""
    rng, row = np.random.default_rng(seed), np.arange(rows)
    push, shocks, errors, other = rng.normal(size=(4, rows))
    dt = rng.uniform(0.6, 1.4, rows) if is_continuous else np.ones(rows)
    time, is_late = np.cumsum(dt) / np.median(dt), row >= rows // 2
    acting = {
        "delay": push[np.maximum(row - 7, 0)],
        "bias": push + 0.2,
        "change": push * (1 + 0.3 * is_late),
        "wander": push * (1 + 0.3 * np.sin(row / 30)),
        "trend": push + 0.03 * np.cumsum(other),
        "curve": push + 0.3 * np.sin(2.5 * push),
        "saturation": np.minimum(push, 0.5),
        "jump": push + 3 * (row == rows // 2),
    }.get(fault, push)
    sds = {"variance_change": 1 + 4.0 * is_late, "noise": 4.0}.get(fault, 1.0) * np.full(rows, 0.1)

    state, factor, states = np.zeros(3), 1.0, np.empty(rows)  # The level, and two hidden states
    for k in row:
        matrix, drive = np.diag([-0.3, 0.0, 0.0]), np.array([acting[k], 0, 0])
        if fault == "lag":
            matrix[:2, 1], drive[1] = [-0.9, -1 / 12], push[k] / 12
        if fault == "resonance":
            matrix[0, 1], matrix[1:, 1:], drive[2] = (
                0.4,
                [[0, 1], [-0.3, -0.35 + 0.3 * is_continuous]],
                0.3 * push[k],
            )
        for h in np.full(20, dt[k] / 20) if is_continuous else [1.0]:
            state = state + h * (matrix @ (state + is_continuous * h / 2 * (matrix @ state + drive)) + drive)
        state[0] += 0.2 * factor**0.5 * shocks[k]
        states[k] = state[0] + factor**0.5 * sds[k] * errors[k]
        states[k] += 0.3 * state[0] * other[k] * (fault == "proportional")
        factor = 0.03 + factor * (0.77 + 0.2 * shocks[k] ** 2) if fault == "clustering" else 1.0
    added = {
        "season": 0.2 * np.sin(2 * np.pi * time / 12) + 0.15 * np.cos(4 * np.pi * time / 12),
        "cycle": scipy.signal.lfilter([0.12], [1, -2 * 0.95 * np.cos(2 * np.pi / 9), 0.95**2], other),
        "coloured": scipy.signal.lfilter([0.3], [1, -0.9], other),
        "drift": 1e-3 * row,
        "square": 0.05 * states**2,
    }
    return states + added.get(fault, 0), pd.DataFrame({"push": push} | ({"dt": dt} if is_continuous else {}))
