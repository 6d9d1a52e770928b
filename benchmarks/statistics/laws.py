"""Each law's likelihood, size and coverage, and the size of `detect` with simulations.

python -m benchmarks.statistics.laws [PART ...] [--replications N] [--cases WORD]
"""

import argparse

import equinox as eqx
import jax
import numpy as np
from scipy import stats

import jaxmisspec as jm
from benchmarks.shared.latent import CASES, PHI, VARIANCE, grid_filter
from benchmarks.shared.values import TRUTH

ROWS, ON_GRID, BATCH = 300, 5, 50
SHARP = ("Poisson, mean 10,000", "Binomial(20,000)")  # These need a finer grid.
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
            - grid_filter(case, y, 2000 if name in SHARP else 300).log_likelihood
            for y in _series(case, ON_GRID, seed)
        ]
        print(f"  {name:34} {max(gaps, key=abs):+.2f}", flush=True)


@eqx.filter_jit
def _tests(model, params, batches):
    """Only what the p-value needs, so that the derivatives that rank the suspects are not computed."""

    def test(y):
        result = jm.detect(model, params, y)
        return result.statistic, result.degrees_of_freedom

    return jax.lax.map(jax.vmap(test), batches)


def sizes(options):
    count = BATCH * -(-(options.replications or 2000) // BATCH)
    print(f"The share of {count:,} series on which `detect` rejects the true model")
    for seed, name, case in _cases(options):
        truth = jax.tree.map(np.float64, case.truth)
        tests = _tests(case.model, truth, _series(case, count, seed).reshape(-1, BATCH, ROWS))
        print(f"  {name:34} {np.mean(~(stats.chi2.sf(*tests) >= 0.05)):.1%}", flush=True)


def coverage(options):
    """A loop, since a batch of fits takes long to compile, and waits for its slowest."""
    count = options.replications or 2000
    print(f"Of {count:,} fits, the share that cover level, phi and sigma at 95%, and the share that failed")
    for seed, name, case in _cases(options):
        truth, rows = case.truth, []
        for y in _series(case, count, seed):
            fit = jm.correct(case.model, truth, y)
            values, sds = (np.array([float(own[key]) for key in truth]) for own in (fit.params, fit.stderr))
            covers = (np.abs(values - list(truth.values())) < 1.96 * sds) & bool(fit.converged)
            rows.append([*covers, not fit.converged])
        print(f"  {name:34}", *(f"{share:6.1%}" for share in np.mean(rows, axis=0)), flush=True)


def simulations(options):
    keys = jax.random.split(jax.random.key(0), options.replications or 1000)
    print(f"The share of {len(keys):,} series on which `detect` rejects a true model")
    for name, model, truth, rows, draws in [
        ("A bent sensor", BENT, {"gamma": 0.7, "bend": 0.2}, 1000, 39),
        ("AR(1)", jm.models.ar1(), TRUTH, 25, 199),
    ]:

        def run(key, model=model, truth=truth, rows=rows, draws=draws):
            y = jm.simulate(model, truth, rows, key=key).observations
            result = jm.detect(model, truth, y, simulations=draws)
            return result.statistic, result.degrees_of_freedom, result.misspecified

        *tests, ranked = jax.lax.map(run, keys)
        plain, ranked = np.mean(stats.chi2.sf(*tests) < 0.05), np.mean(np.asarray(ranked))
        print(f"  {name}, {rows:,} rows: {plain:.1%}, and {ranked:.1%} with simulations={draws}", flush=True)


PARTS = {part.__name__: part for part in (likelihoods, sizes, coverage, simulations)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--replications", type=int, help="2,000 by default, and 1,000 for simulations")
    parser.add_argument("--cases", default="", help="only the laws with this word in their name")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}")
    jax.config.update("jax_enable_x64", True)
    for part in options.parts or PARTS:
        PARTS[part](options)


if __name__ == "__main__":
    main()
