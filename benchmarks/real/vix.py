"""Log VIX, as the arch package ships it, as an AR(1) around a mean plus noise, beside statsmodels.

python -m benchmarks.real.vix
"""

import jax

import jaxmisspec as jm
from benchmarks.shared.vix import GUESS, MODEL, log_vix, statsmodels_fit


def main():
    jax.config.update("jax_enable_x64", True)
    y = log_vix()
    print(f"{len(y)} trading days\n\n{jm.detect(MODEL, GUESS, y)}\n")
    for objective in ("likelihood", "whiteness"):
        print(jm.correct(MODEL, GUESS, y, objective=objective), end="\n\n")
    print("statsmodels:", statsmodels_fit(y))


if __name__ == "__main__":
    main()
