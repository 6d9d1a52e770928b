"""The local level model on the Nile's annual flow, 1871 to 1970, as statsmodels ships it.

Durbin and Koopman (2012) give the variances 15099 and 1469.1, and Ljung-Box Q(9) = 8.84.

python -m benchmarks.real.nile
"""

import jax

import jaxmisspec as jm
from benchmarks.shared.nile import GUESS, PUBLISHED, flows


def main():
    jax.config.update("jax_enable_x64", True)
    model, y = jm.models.local_level(), flows()
    print(f"From {GUESS}\n\n{jm.detect(model, GUESS, y)}\n")
    for objective in ("likelihood", "whiteness"):
        print(jm.correct(model, GUESS, y, objective=objective), end="\n\n")
    statistic = jm.detect(model, PUBLISHED, y, lags=9).ljung_box.statistic[0]
    print(f"At the published {PUBLISHED}, Ljung-Box Q(9) = {statistic:.2f}")


if __name__ == "__main__":
    main()
