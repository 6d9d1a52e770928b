"""AR(1) fits in `monte_carlo` beside statsmodels, and how time and memory grow with the replications.

python -m benchmarks.study_speed
"""

import argparse
import resource
import sys
import time

import jax
import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

import jaxmisspec as jm

TRUTH, START, STEPS = {"gamma": 0.9, "alpha": 3.0}, {"gamma": 0.8, "alpha": 2.8}, 500


class Peer(MLEModel):
    """The same model, start and bounds in statsmodels."""

    start_params = np.array([START["gamma"], START["alpha"]])

    def __init__(self, y):
        super().__init__(y, k_states=1, initialization="stationary")
        self["selection", 0, 0], self["state_cov", 0, 0], self["obs_cov", 0, 0] = 1, 0.1, 0.2

    def transform_params(self, free):
        return np.array([np.tanh(free[0]), np.exp(free[1])])

    def untransform_params(self, params):
        return np.array([np.arctanh(params[0]), np.log(params[1])])

    def update(self, params, **options):
        self["transition", 0, 0], self["design", 0, 0] = super().update(params, **options)


def timed(function, *arguments):
    wall, cpu = time.perf_counter(), time.process_time()
    function(*arguments)
    return time.perf_counter() - wall, time.process_time() - cpu


def study(replications):
    return jm.monte_carlo(
        jm.models.ar1(), TRUTH, START, steps=STEPS, replications=replications, key=jax.random.key(0)
    )


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--replications", type=int, nargs="+", default=[10_000, 100_000])
    counts = parser.parse_args().replications
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}. First call: {{:.1f}} s, {{:.1f}} s of CPU.".format(*timed(study, 1)))

    keys = jax.random.split(jax.random.key(0), 100)
    series = [np.asarray(jm.simulate(jm.models.ar1(), TRUTH, STEPS, key=key).observations) for key in keys]
    peer, peer_cpu = np.median([timed(lambda y: Peer(y).fit(disp=False), y) for y in series], axis=0)
    print(f"statsmodels: {1e3 * peer:.2f} ms a fit ({1e3 * peer_cpu:.2f} of CPU)")
    for count in counts:
        wall, cpu = timed(study, count)
        print(
            f"{count:,} replications: {wall:.1f} s, {1e3 * wall / count:.3f} ms a fit "
            f"({1e3 * cpu / count:.3f} of CPU), {peer * count / wall:.1f} times as fast, "
            f"peak memory {peak_gigabytes():.2f} GB"
        )


if __name__ == "__main__":
    main()
