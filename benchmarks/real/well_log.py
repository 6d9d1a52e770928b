"""The monitor on the well-log series, beside a plain CUSUM.

python -m benchmarks.real.well_log well_log.txt well_log_annotations.json

The data are from the Turing Change Point Dataset (GitHub alan-turing-institute/TCPD at 83b3039b, MIT). Its
five annotators marked the change points on every sixth measurement. The first file has one measurement a
line, and the second is {annotator: [rows]}. No setting here is fitted to their marks.
"""

import argparse
import json
from pathlib import Path

import jax
import numpy as np
import scipy.optimize
import scipy.special

import jaxmisspec as jm

FALSE_ALARM_EVERY = 1000
TRAINING_ROWS = 100
MARGIN = 5
ALLOWANCE = 0.5


def noise_sd(y):
    """From the median size of the first differences, which shifts and outliers hardly move."""
    return np.median(np.abs(np.diff(y))) / scipy.special.ndtri(0.75) / 2**0.5


def cusum_threshold():
    """By Siegmund's approximation to the mean run of each side."""

    def mean_run(threshold):
        x = 2 * ALLOWANCE * (threshold + 1.166)
        return (np.exp(x) - x - 1) / (2 * ALLOWANCE**2) / 2

    return scipy.optimize.brentq(lambda threshold: mean_run(threshold) - FALSE_ALARM_EVERY, 0, 50)


def cusum(y, sd, skip_outliers):
    """Page's two-sided test against the mean since the last alarm: (alarm, onset) pairs."""
    threshold, limit = cusum_threshold(), scipy.special.ndtri(1 - 0.0005)
    events, seen, run = [], [], 0
    for row, value in enumerate(y):
        if not seen:
            seen, run, sums, onsets = [value], 0, np.zeros(2), np.full(2, row + 1)
            continue
        error = (value - np.mean(seen)) / sd / np.sqrt(1 + 1 / len(seen))
        run = run + 1 if abs(error) > limit else 0
        if 0 < run <= skip_outliers:
            continue
        seen.append(value)
        sums = np.maximum(sums + np.array([-error, error]) - ALLOWANCE, 0)
        onsets = np.where(sums == 0, row + 1, onsets)
        if sums.max() > threshold:
            events.append((row, int(onsets[sums.argmax()])))
            seen = []
    return events


def matches(marks, found):
    """How many marks have a point of their own within the margin."""
    found, count = sorted(found), 0
    for mark in sorted(marks):
        near = [point for point in found if abs(point - mark) <= MARGIN]
        if near:
            found.remove(near[0])
            count += 1
    return count


def score(annotations, found):
    """Precision against all marks together, recall averaged over the annotators, and their F1."""
    precision = matches(set().union(*annotations), found) / max(len(found), 1)
    recall = np.mean([matches(marks, found) / len(marks) for marks in annotations])
    return precision, recall, 2 * precision * recall / max(precision + recall, 1e-12)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("series", type=Path)
    parser.add_argument("annotations", type=Path)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    y = np.loadtxt(arguments.series)[::6]
    annotations = list(json.loads(arguments.annotations.read_text()).values())

    sd = noise_sd(y[:TRAINING_ROWS])
    model, params = jm.models.local_level(), {"observation_var": sd**2, "level_var": 0.0}
    print(f"{len(y)} rows, a constant level, noise sd {sd:.0f}, one false alarm in {FALSE_ALARM_EVERY}.")
    print("method   skip_outliers  alarms  precision  recall    F1  F1 of the alarm rows")
    for skip in (0, 1, 2, 3):
        result = jm.monitor(model, params, y, false_alarm_every=FALSE_ALARM_EVERY, skip_outliers=skip)
        events = {
            "monitor": [(event.row, event.onset) for event in result.events],
            "CUSUM": cusum(y, sd, skip),
        }
        for method, pairs in events.items():
            precision, recall, f1 = score(annotations, [onset for _, onset in pairs])
            late = score(annotations, [row for row, _ in pairs])[2]
            print(
                f"{method:8} {skip:13} {len(pairs):7} {precision:10.2f} {recall:7.2f} {f1:5.2f} {late:21.2f}"
            )


if __name__ == "__main__":
    main()
