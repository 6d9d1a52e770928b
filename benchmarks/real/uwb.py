"""A radio tag, tracked outdoors from ranges to four anchors, some of them grossly wrong.

The data are NLOS trajectory A, case 1, of GitHub cucudasluv/UWB-dataset at c1259981 (Hanyang University), as
a CSV file with one range a row and the columns t, anchor_x, anchor_y, anchor_z, range, true_x and true_y. On
their own time window the authors have an RMSE of 0.98 m by least squares, and 0.94 m with an inertial sensor.

python -m benchmarks.real.uwb PATH
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.optimize

import jaxmisspec as jm

TAG_HEIGHT, FIRST_ROWS = 1.2, 20
GUESS = {"acceleration_var": 1.0, "range_var": 0.1}
METHODS = {"EKF()": jm.EKF(), "EKF(outliers=0.01)": jm.EKF(outliers=0.01), "UKF(outliers=0.01)": jm.UKF(0.01)}


def _move(p, x, u):
    return jnp.concatenate([x[:2] + u["dt"] * x[2:], x[2:]])


def _shake(p, x, u):
    dt = u["dt"]
    return p["acceleration_var"] * jnp.kron(jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), jnp.eye(2))


def _distance(p, x, u):
    return jnp.sqrt(jnp.sum((jnp.append(x[:2], TAG_HEIGHT) - u["anchor"]) ** 2))


def _first_position(anchors, ranges):
    """From the first ranges alone, by least squares from each side of the anchors."""

    def misses(position):
        return np.linalg.norm(np.append(position, TAG_HEIGHT) - anchors, axis=1) - ranges

    fits = [scipy.optimize.least_squares(misses, ranges[0] * side) for side in [*np.eye(2), *-np.eye(2)]]
    return min(fits, key=lambda fit: fit.cost).x


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("path")
    table = pd.read_csv(parser.parse_args().path)
    jax.config.update("jax_enable_x64", True)
    y, truth = table["range"].to_numpy(), table[["true_x", "true_y"]].to_numpy()
    anchors = table[["anchor_x", "anchor_y", "anchor_z"]].to_numpy()
    inputs = {"dt": np.diff(table["t"], prepend=table["t"][0]), "anchor": anchors}
    start = [*_first_position(anchors[:FIRST_ROWS], y[:FIRST_ROWS]), 0, 0]
    bounds = dict.fromkeys(GUESS, (0, None))
    model = jm.StateSpaceModel(_move, _distance, _shake, lambda p, x, u: p["range_var"], start, 1.0, bounds)

    def rmse(result):
        return np.sqrt(np.mean(np.sum((result.means[:, :2] - truth) ** 2, axis=1)))

    for name, method in METHODS.items():
        fit = jm.correct(model, GUESS, y, inputs, objective="likelihood", method=method)
        filtered, smoothed = (f(model, fit.params, y, inputs, method=method) for f in (jm.filter, jm.smooth))
        values = ", ".join(f"{key} {value:.3g}" for key, value in fit.params.items())
        count = np.sum(filtered.outlier_probabilities > 0.5)
        print(
            f"{name}: {values} ({jm.StatusCode(int(fit.status)).name}). RMSE {rmse(filtered):.3f} m, "
            f"smoothed {rmse(smoothed):.3f} m. {count} outliers in {len(y):,} rows.",
            flush=True,
        )


if __name__ == "__main__":
    main()
