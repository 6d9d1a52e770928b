"""The paper's true parameters, and the wrong ones that fits start from."""

TRUTH, GUESS = {"gamma": 0.9, "alpha": 3.0}, {"gamma": 0.8, "alpha": 2.8}
ROOT_TRUTH = {"alpha": 5.0, "gamma": 0.008}
HESTON_TRUTH = {"kappa": 4.0, "theta": 0.03, "sigma": 0.4, "rho": -0.5}
HESTON_GUESS = {"kappa": 3.8, "theta": 0.025, "sigma": 0.43, "rho": -0.55}
HESTON_BIASED = {"kappa": 4.48, "theta": 0.036, "sigma": 0.448, "rho": -0.56}
