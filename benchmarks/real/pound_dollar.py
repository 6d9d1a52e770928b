"""Stochastic volatility on 945 daily returns of the pound against the dollar.

python -m benchmarks.real.pound_dollar PATH

PATH is a CSV file with the columns series and value. Its series pound_dollar holds the returns in percent,
less their mean, from GitHub's admb-project/admb-examples. The reference is ADMB's Laplace fit.
"""

import argparse

import jax
import pandas as pd

import jaxmisspec as jm

PUBLISHED = {"phi": 0.9743, "sigma": 0.1697, "beta": 0.6318}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("path", metavar="PATH")
    y = pd.read_csv(parser.parse_args().path).query("series == 'pound_dollar'")["value"].to_numpy(float)
    jax.config.update("jax_enable_x64", True)
    model = jm.models.stochastic_volatility()
    fit = jm.correct(model, {"phi": 0.9, "sigma": 0.3, "beta": 1.0}, y)
    print(fit, end="\n\n")
    for name, value in PUBLISHED.items():
        print(f"{name}: {fit.params[name]:.4f}, beside {value}")
    referee = jm.filter(model, fit.params, y, method=jm.Particles(20_000, key=jax.random.key(0)))
    print(
        f"Log-likelihood: {fit.log_likelihood:.2f}, and {referee.log_likelihood:.2f} ± "
        f"{referee.log_likelihood_error:.2f} by 20,000 particles"
    )


if __name__ == "__main__":
    main()
