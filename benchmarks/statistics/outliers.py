"""What `outliers` gains on dirty data and costs on clean, and a right model that the EKF makes look wrong.

python -m benchmarks.statistics.outliers [PART ...] [--replications N]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxmisspec as jm
from benchmarks.shared.values import GUESS, TRUTH

ROWS, SENSOR_SD = 500, 0.2**0.5
METHODS = {"Gaussian": jm.EKF(), "outliers=0.01": jm.EKF(outliers=0.01)}


def _series(replications, share, size):
    """The states of AR(1), and its readings with this share off by `size` of the sensor's sd, either way."""
    rng = np.random.default_rng(0)
    for key in jax.random.split(jax.random.key(0), replications):
        drawn = jm.simulate(jm.models.ar1(), TRUTH, ROWS, key=key)
        signs = rng.choice([-1, 0, 1], (ROWS, 1), p=[share / 2, 1 - share, share / 2])
        yield np.asarray(drawn.states), np.asarray(drawn.observations) + size * SENSOR_SD * signs


def fits(replications):
    model, truth = jm.models.ar1(), np.array(list(TRUTH.values()))
    print(f"AR(1) by likelihood, {replications} series of {ROWS} rows. Each pair is of {', '.join(TRUTH)}.")
    for share, size in [(0, 0), (0.01, 10), (0.05, 30)]:
        for name, method in METHODS.items():
            errors, covers, squares = [], [], []
            for states, y in _series(replications, share, size):
                fit = jm.correct(model, GUESS, y, objective="likelihood", method=method)
                error, sds = (np.array([tree[key] for key in TRUTH]) for tree in (fit.params, fit.stderr))
                errors.append(error - truth)
                covers.append((np.abs(errors[-1]) < 1.96 * sds) & ~np.asarray(fit.status.failed))
                squares.append(
                    (np.asarray(jm.filter(model, fit.params, y, method=method).means) - states) ** 2
                )
            mse, coverage = np.mean(np.square(errors), axis=0), np.mean(covers, axis=0)
            print(
                f"  {share:.0%} off by {size} sd, {name}: MSE {mse[0]:.3g}, {mse[1]:.3g}; coverage "
                f"{coverage[0]:.1%}, {coverage[1]:.1%}; state RMSE {np.mean(squares) ** 0.5:.4f}",
                flush=True,
            )


def verdicts(replications):
    model = jm.models.ar1()
    print("The share of series on which `detect` rejects the true AR(1)")
    for share, size in [(0, 0), (0.01, 10), (0.05, 30)]:
        for name, method in METHODS.items():
            series = _series(replications, share, size)
            rate = np.mean([jm.detect(model, TRUTH, y, method=method).misspecified for _, y in series])
            print(f"  {share:.0%} off by {size} sd, {name}: {rate:.1%}", flush=True)


def jumps(replications):
    model, rng = jm.models.local_level(), np.random.default_rng(0)
    print(f"Rows until a level that jumps at row {ROWS} is within 2 sensor sd: the median, and the most")
    for variance in (0.09, 0.0):
        for jump in (10, 30, 100, 1000):
            delays = []
            for _ in range(replications):
                level = np.cumsum(variance**0.5 * rng.normal(size=2 * ROWS)) + jump * (
                    np.arange(2 * ROWS) >= ROWS
                )
                params, y = {"level_var": variance, "observation_var": 1.0}, level + rng.normal(size=2 * ROWS)
                means = np.asarray(jm.filter(model, params, y, method=METHODS["outliers=0.01"]).means)[:, 0]
                delays.append(np.argmax([*(np.abs(means - level)[ROWS:] < 2), True]))
            print(
                f"  process variance {variance}, jump {jump}: {np.median(delays):.0f}, {max(delays)}",
                flush=True,
            )


def bends(replications):
    model = jm.StateSpaceModel(
        lambda p, x, u: p["gamma"] * x,
        lambda p, x, u: x + p["bend"] * jnp.square(x),
        0.5,
        1.0,
        0.0,
        "stationary",
    )
    keys = jax.random.split(jax.random.key(0), replications)
    print("The share of series on which `detect` rejects a true model with a bent sensor")
    for bend in (0.2, 0.3):
        truth = {"gamma": 0.7, "bend": bend}
        series = [jm.simulate(model, truth, 2 * ROWS, key=key).observations for key in keys]
        for name, method in {"EKF": jm.EKF(), "UKF": jm.UKF()}.items():
            rate = np.mean([jm.detect(model, truth, y, method=method).misspecified for y in series])
            print(f"  bend {bend}, {name}: {rate:.1%}", flush=True)


PARTS = {part.__name__: part for part in (fits, verdicts, jumps, bends)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--replications", type=int, default=500)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}")
    jax.config.update("jax_enable_x64", True)
    for part in options.parts or PARTS:
        PARTS[part](options.replications)


if __name__ == "__main__":
    main()
