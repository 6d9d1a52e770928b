"""A real pendulum: four swings fitted together, each from its own start, and two kept back.

The data are a CSV file with the columns record, t and angle, thinned to 100 Hz, from GitHub
dynamicslab/MultiArm-Pendulum at e99a7e13. The records fit1 to fit4 are fitted, and test1 and test2 judge.

python -m benchmarks.real.pendulum PATH
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxmisspec as jm

AUTHORS = {"w2": 64.22, "damping": 0.067}
DT = 0.01


def swing(p, x, u):
    return jnp.array([x[1], -p["w2"] * jnp.sin(x[0] - p["rest"]) - p["damping"] * x[1]])


MODEL = jm.StateSpaceModel(
    transition=jm.discretize(swing, DT),
    observation=lambda p, x, u: x[0],
    transition_cov=lambda p, x, u: jnp.array([0, p["torque_var"]]),
    observation_cov=lambda p, x, u: p["encoder_var"],
    initial_mean=lambda p: p["start"],
    initial_cov=0.0,
    bounds=dict.fromkeys(["w2", "damping", "torque_var", "encoder_var"], (0, None)),
)
GUESS = {"w2": 55.0, "damping": 0.1, "rest": np.pi, "torque_var": 1e-3, "encoder_var": 1e-6}


def read(table, prefix):
    """The records, and a rough start for each from its first two rows."""
    rows = table[table["record"].str.startswith(prefix)]
    first, second = (rows.groupby("record")["angle"].nth(row).to_numpy() for row in (0, 1))
    starts = np.c_[2 * first - second, (second - first) / DT]
    return jm.Records.from_frame(rows, by="record", y="angle", own="start"), starts


def free_run_errors(params, records, starts):
    """In degrees, for each record. Only its start is fitted, on its first second."""
    first_seconds = jm.Records(
        [y[:100] for y in np.split(records.y, np.cumsum(records.lengths)[:-1])], own="start"
    )
    fit = jm.correct(MODEL, params | {"start": starts}, first_seconds, free="start", objective="simulation")
    errors = jm.validate(MODEL, fit.params, records, horizon=None).to_frame()["error"]["angle"]
    return np.degrees(errors.pow(2).groupby("record").mean() ** 0.5).round(2).to_dict()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("path")
    table = pd.read_csv(parser.parse_args().path)
    jax.config.update("jax_enable_x64", True)
    (fitted, starts), kept_back = read(table, "fit"), read(table, "test")
    params, candidates = GUESS | {"start": starts}, {}
    for objective in ("whiteness", "likelihood", "simulation"):
        # A free run of ten swings needs a close start, so it begins at the likelihood's fit.
        fit = jm.correct(MODEL, candidates.get("likelihood", params), fitted, objective=objective)
        candidates[objective] = fit.params
        print(fit, end="\n\n", flush=True)
    candidates["the authors"] = candidates["likelihood"] | AUTHORS
    for name, params in candidates.items():
        print(
            f"{name}: w2 {params['w2']:.3f} ({params['w2'] / AUTHORS['w2'] - 1:+.2%}), damping "
            f"{params['damping']:.4f}; free-run RMSE in degrees {free_run_errors(params, *kept_back)}"
        )


if __name__ == "__main__":
    main()
