"""Many short records, drawn without the library."""

import dataclasses

import numpy as np

import jaxmisspec as jm
from benchmarks.shared.ar1 import ar1_rows

WITH_OFFSET = dataclasses.replace(jm.models.ar1(), observation=lambda p, x, u: p["alpha"] * x + p["offset"])


def lengths(count, shortest=5, longest=60):
    return np.random.default_rng(count).integers(shortest, longest + 1, count)


def ar1_records(seed, sizes):
    rng = np.random.default_rng(seed)
    return [ar1_rows(rng, (size, 0.9))[:, 0] for size in sizes]
