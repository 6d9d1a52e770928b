"""Converted models against the libraries that they came from.

python -m benchmarks.statistics.conversion
"""

import itertools

import jax
import numpy as np

from benchmarks.shared import peer_models


def main():
    jax.config.update("jax_enable_x64", True)
    groups = {
        "statsmodels": {name: peer_models.statsmodels_case(name) for name in peer_models.STATSMODELS},
        "filterpy": {f"control: {flag}": peer_models.filterpy_case(flag) for flag in (False, True)},
    }
    for library in ("SciPy", "python-control"):
        groups[library] = {
            f"{'continuous' if flag else 'discrete'}, {start}": peer_models.system_case(library, flag, start)
            for flag, start in itertools.product((False, True), peer_models.STARTS)
        }
    print("The largest absolute error in the filtered states, their covariances, and the log-likelihood")
    for library, cases in groups.items():
        found = []
        for name, case in cases.items():
            found.append(peer_models.gaps(case))
            print(f"  {name:50}", *(f"{gap:.0e}" for gap in found[-1]), flush=True)
        print(f"{library}, {len(found)} models:", *(f"{gap:.0e}" for gap in np.max(found, axis=0)))


if __name__ == "__main__":
    main()
