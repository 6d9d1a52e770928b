"""Counts of mean 5 from NumPy alone, with a fault that a Poisson model on a latent AR(1) lacks."""

import numpy as np
import scipy.signal

from benchmarks.shared.latent import latent_ar1
from jaxmisspec import laws

MODEL = latent_ar1(laws.Poisson())
TRUTH = {"level": 1.5, "phi": 0.9, "sigma": 0.2}
AMPLITUDE, PERIOD, DISPERSION = 0.4, 12, 5


def record(fault, seed, rows=400):
    rng = np.random.default_rng(seed)
    shocks = rng.normal(0, TRUTH["sigma"], rows + 100)
    means = np.exp(TRUTH["level"] + scipy.signal.lfilter([1], [1, -TRUTH["phi"]], shocks)[100:])
    if fault == "season":
        means *= np.exp(AMPLITUDE * np.sin(2 * np.pi * np.arange(rows) / PERIOD))
    if fault == "overdispersion":
        means *= rng.gamma(DISPERSION, 1 / DISPERSION, rows)
    return rng.poisson(means).astype(float)
