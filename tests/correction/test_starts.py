import jax
import numpy as np
import pytest

import jaxmisspec as jm
from benchmarks.shared.experiments import SINE, TIMES, sine
from benchmarks.shared.systems import words


@pytest.mark.slow
def test_many_starts_find_a_frequency_and_report_the_other_minima():
    for seed in range(5):
        fit = jm.correct(SINE, {"rate": 0.3}, sine(seed), TIMES, starts=64, key=jax.random.key(seed))
        assert fit.status.ok and abs(fit.params["rate"] - 1.1) < 4 * fit.stderr["rate"] < 0.01
    best, second, *_ = fit.minima
    assert best.gap == 0 and best.params["rate"] == fit.params["rate"] and second.gap > 50
    assert sum(one.starts for one in fit.minima) <= 64
    assert f"{best.starts} of 64 starts reached this minimum. {second.starts} reached one with rate" in words(
        fit
    )
    first, again = (jm.correct(SINE, {"rate": 0.3}, sine(0), TIMES, starts=64) for _ in range(2))
    assert words(first) == words(again)


@pytest.mark.slow
def test_study_draws_its_starts_and_is_not_taken_for_one_with_a_single_start(tmp_path):
    design = {
        "steps": 120,
        "replications": 4,
        "key": jax.random.key(0),
        "inputs": TIMES,
        "directory": tmp_path,
    }
    study = jm.monte_carlo(SINE, {"rate": 1.1}, {"rate": 0.3}, starts=64, **design)
    assert np.abs(study.estimates["rate"] - 1.1).max() < 0.01
    with pytest.raises(ValueError, match="starts is 64 there"):
        jm.monte_carlo(SINE, {"rate": 1.1}, {"rate": 0.3}, **design)


def test_bad_count_of_starts_is_named():
    with pytest.raises(ValueError, match="starts must be at least 1"):
        jm.correct(SINE, {"rate": 0.3}, sine(0), TIMES, starts=0)
