"""The time of `diagnose`: with compilation and after it, for ten times the rows, and for 15 states.

python -m benchmarks.speed.diagnosis

Times are CPU seconds, which bound the wall time on an idle machine. The disk cache of compiled code is off.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxmisspec as jm
from benchmarks.shared.oscillator import MODEL, TRUTH, record
from benchmarks.speed.timing import peak_megabytes


def chain(cubic):
    """Seven masses in a row, pushed at the first by a slow motor.

    Six are read, and the third's spring stiffens.
    """

    def motion(p, x, u):
        position, speed, force = x[:7], x[7:14], x[14:]
        pull = jnp.diff(jnp.pad(position, 1), 2)
        extra = np.eye(7)[0] * force + np.eye(7)[2] * cubic * position[2] ** 3
        return jnp.concatenate([speed, p["stiffness"] * pull - p["damping"] * speed + extra, 3 * (u - force)])

    return jm.StateSpaceModel(
        transition=jm.discretize(motion, 0.1),
        observation=lambda p, x, u: x[:6],
        transition_cov=lambda p, x, u: np.repeat([0.0, 1.0], [7, 8]) * p["speed_var"],
        observation_cov=lambda p, x, u: p["sensor_var"],
        initial_mean=np.zeros(15),
        initial_cov=0.1,
        bounds={"speed_var": (0, None), "sensor_var": (0, None)},
    )


def measure(name, model, params, series):
    """The median time after the first call. The report's text is included."""
    seconds = []
    for y, inputs in series:
        began = time.process_time()
        report = jm.diagnose(model, params, y, inputs)
        str(report)
        seconds.append(time.process_time() - began)
    found = [f"{repair.equation}: {repair.formula}" for repair in report.repairs]
    warm = float(np.median(seconds[1:]))
    print(
        f"{name}: {seconds[0]:.1f} s first, then {warm:.2f} s; peak {peak_megabytes():.0f} MB; {found}",
        flush=True,
    )
    return warm


def main():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    short, long = (
        measure(f"{rows:,} rows", MODEL, TRUTH, [record("spring", seed, rows) for seed in range(3)])
        for rows in (1000, 10_000)
    )
    print(f"Ten times the rows cost {long / short:.1f} times as much.")
    params, inputs = {name: TRUTH[name] for name in TRUTH if name != "gain"}, record(None, 0, 2000)[1]
    truth = chain(-2.0)
    draws = (jm.simulate(truth, params, 2000, key=jax.random.key(seed), inputs=inputs) for seed in range(2))
    measure(
        "15 states, 6 channels, 2,000 rows",
        chain(0.0),
        params,
        [(draw.observations, inputs) for draw in draws],
    )


if __name__ == "__main__":
    main()
