"""Each law's likelihood, size and coverage, and the size of `detect` with simulations.

python -m benchmarks.statistics.laws [PART ...] [--replications N] [--cases WORD]
"""

import argparse

import jax
import numpy as np

import jaxmisspec as jm
from benchmarks.shared.latent import CASES, PHI, VARIANCE, grid_filter
from benchmarks.shared.values import TRUTH

ROWS, ON_GRID = 300, 5
BENT = jm.StateSpaceModel(
    lambda p, x, u: p["gamma"] * x, lambda p, x, u: x + p["bend"] * x**2, 0.5, 1.0, 0.0, "stationary"
)


def _series(case, count, seed):
    """Drawn by SciPy, so that a fault of `simulate` cannot cancel one of the filter."""
    rng = np.random.default_rng(seed)
    states = VARIANCE**0.5 * rng.normal(size=(ROWS, count))
    for row in range(1, ROWS):
        states[row] = PHI * states[row - 1] + (1 - PHI**2) ** 0.5 * states[row]
    return 1.0 * case.reference(case.level + states.T).rvs(random_state=rng)


def _cases(options):
    return [(seed, name, case) for seed, (name, case) in enumerate(CASES.items()) if options.cases in name]


def likelihoods(options):
    print(f"The log-likelihood less a grid filter's: the largest gap in {ON_GRID} series of {ROWS} rows")
    for seed, name, case in _cases(options):
        gaps = [
            -jm.loss(case.model, case.truth, y, objective="likelihood")
            - grid_filter(case, y, 2500 if name.endswith(("Poisson, mean 10,000", "000)")) else 300)[0]
            for y in _series(case, ON_GRID, seed)
        ]
        print(f"  {name:34} {max(gaps, key=abs):+.2f}", flush=True)


def calibration(options):
    """A loop, since a batch of fits waits for its slowest, and plain calls share one compiled pass."""
    count = options.replications or 2000
    print(
        f"{count:,} series: the size of `detect`, the coverage of level, phi and sigma, and the failed fits"
    )
    for seed, name, case in _cases(options):
        model, truth, rows = case.model, case.truth, []
        for y in _series(case, count, seed):
            fit = jm.correct(model, truth, y)
            errors = np.array([[float(own[key]) for key in truth] for own in (fit.params, truth, fit.stderr)])
            covers = (np.abs(errors[0] - errors[1]) < 1.96 * errors[2]) & bool(fit.converged)
            rows.append([bool(jm.detect(model, truth, y).misspecified), *covers, not fit.converged])
        print(f"  {name:34}", *(f"{share:6.1%}" for share in np.mean(rows, axis=0)), flush=True)


def _rejections(model, truth, rows, draws, keys):
    def run(key):
        y = jm.simulate(model, truth, rows, key=key).observations
        return [jm.detect(model, truth, y, simulations=own).misspecified for own in (None, draws)]

    return np.mean(jax.jit(lambda keys: jax.lax.map(run, keys))(keys), axis=1)


def simulations(options):
    keys = jax.random.split(jax.random.key(0), options.replications or 1000)
    print(f"The share of {len(keys):,} series on which `detect` rejects a true model")
    for name, model, truth, rows, draws in [
        ("A bent sensor", BENT, {"gamma": 0.7, "bend": 0.2}, 1000, 39),
        ("AR(1)", jm.models.ar1(), TRUTH, 25, 199),
    ]:
        plain, ranked = _rejections(model, truth, rows, draws, keys)
        print(f"  {name}, {rows:,} rows: {plain:.1%}, and {ranked:.1%} with simulations={draws}", flush=True)


PARTS = {part.__name__: part for part in (likelihoods, calibration, simulations)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--replications", type=int, help="2,000 for calibration and 1,000 for simulations")
    parser.add_argument("--cases", default="", help="only the laws with this word in their name")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}")
    jax.config.update("jax_enable_x64", True)
    for part in options.parts or PARTS:
        PARTS[part](options)


if __name__ == "__main__":
    main()
