"""BlackJAX's draws from `log_density`, against the posterior on a grid.

python -m benchmarks.statistics.posterior [--draws 20000]
"""

import argparse

import jax

from benchmarks.shared.level_posterior import on_grid, sampled, with_error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20_000, help="a multiple of 40")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    draws = sampled(arguments.draws)
    for name, (mean, sd) in on_grid().items():
        (own_mean, error), own_sd = with_error(draws[name]), draws[name].std()
        sd_error = with_error((draws[name] - own_mean) ** 2)[1] / (2 * own_sd)
        print(
            f"log {name}: mean {own_mean:.3f} ± {error:.3f} (grid {mean:.3f}), "
            f"sd {own_sd:.3f} ± {sd_error:.3f} (grid {sd:.3f})"
        )


if __name__ == "__main__":
    main()
