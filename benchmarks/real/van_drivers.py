"""What the seat belt law of February 1983 did to the monthly deaths of van drivers in Britain.

python -m benchmarks.real.van_drivers PATH

PATH is a CSV file with the columns series and value. Its series van_drivers holds `VanKilled` of R's
`Seatbelts` (Harvey and Durbin), from January 1969. The counts are Poisson. Their log mean is a random walk,
a fixed season, and the law's effect. A separate fit by Laplace's method gives an effect of −0.276 ± 0.148.
"""

import argparse
import dataclasses

import jax
import numpy as np
import pandas as pd

import jaxmisspec as jm

FIRST_WITH_LAW = 169


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("path", metavar="PATH")
    y = pd.read_csv(parser.parse_args().path).query("series == 'van_drivers'")["value"].to_numpy(float)
    jax.config.update("jax_enable_x64", True)
    seasonal = jm.models.structural(season=12)
    model = dataclasses.replace(
        seasonal,
        observation=lambda p, x, u: seasonal.observation(p, x, u) + p["effect"] * u,
        observation_cov=None,
        observation_law=jm.laws.Poisson(),
    )
    start = {"level_var": 0.01, "season_var": 0.0, "observation_var": 1.0, "effect": 0.0}
    fit = jm.correct(
        model, start, y, 1.0 * (np.arange(len(y)) >= FIRST_WITH_LAW), free=["level_var", "effect"]
    )
    print(f"{fit}\n\nThe law's effect: {fit.params['effect']:.3f} ± {fit.stderr['effect']:.3f}")
    print(f"The level's sd: {fit.params['level_var'] ** 0.5:.3f}")


if __name__ == "__main__":
    main()
