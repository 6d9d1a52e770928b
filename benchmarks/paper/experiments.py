"""The paper's nine tables: each experiment, with the figures that it printed.

Source: S. El Kolei and F. Patras, "Analysis, detection and correction of misspecified discrete time state
space models". Its Heston parameters (κ, γ, β, ρ) are kappa, theta, sigma and rho here.
"""

from typing import NamedTuple

from benchmarks.shared import values

TRUTH = {"ar1": values.TRUTH, "square_root": values.ROOT_TRUTH, "heston": values.HESTON_TRUTH}


class Experiment(NamedTuple):
    model: str
    start: tuple[tuple[str, float], ...]  # The free parameters; the others stay at the truth
    steps: int
    lags: int
    replications: int
    start_sd: float = 0.0


class Estimator(NamedTuple):
    title: str
    objective: str
    residual: str = "interpolation"


class Row(NamedTuple):
    label: str
    experiment: Experiment
    printed: tuple[dict[str, tuple[float, float | None]], ...]  # For each printed column: mean and MSE
    seconds: float | None = None


class Table(NamedTuple):
    number: int
    title: str
    rows: list[Row]
    estimators: tuple[Estimator, ...]
    printed_titles: tuple[str, ...] = ("The paper",)


PRINTED, WHITENESS = Estimator("Printed Ĵ", "paper"), Estimator("Whiteness", "whiteness")
LIKELIHOOD = Estimator("Likelihood", "likelihood")
MAIN = (PRINTED, WHITENESS, LIKELIHOOD)
BY_RESIDUAL = (
    Estimator("Printed Ĵ, innovation", "paper", "innovation"),
    Estimator("Printed Ĵ, interpolation", "paper"),
    Estimator("Squared, innovation", "squared", "innovation"),
    Estimator("Squared, interpolation", "squared"),
)


def theta_alone(steps=100, lags=2, start=0.025):
    return Experiment("heston", (("theta", start),), steps, lags, 50)


def _theta_row(label, mean, mse, seconds=None, **design):
    return Row(label, theta_alone(**design), ({"theta": (mean, mse)},), seconds)


def _all_four(start, steps, replications, means, mses=(None,) * 4, start_sd=0.0):
    names = list(TRUTH["heston"])
    experiment = Experiment("heston", tuple(zip(names, start, strict=True)), steps, 8, replications, start_sd)
    return [Row("", experiment, (dict(zip(names, zip(means, mses, strict=True), strict=True)),))]


def _residual_row(label, model, name, start, innovation, interpolation):
    experiment = Experiment(model, ((name, start),), 100, 2, 50)
    return Row(label, experiment, ({name: innovation}, {name: interpolation}))


_AR1 = Experiment("ar1", (("gamma", 0.8), ("alpha", 2.8)), 500, 2, 100)
_SQUARE_ROOT = Experiment("square_root", (("alpha", 5.1), ("gamma", 0.007)), 500, 2, 100)
_BY_LAGS = {2: 4.0585e-9, 6: 2.5554e-9, 8: 2.3431e-9, 10: 2.7503e-9}
_BY_STEPS = {
    20: (0.0018, 8.84e-4),
    30: (0.0224, 1.46e-4),
    50: (0.0274, 2.23e-5),
    70: (0.0277, 1.82e-5),
    80: (0.0279, 1.53e-5),
    90: (0.0293, 5.09e-6),
    100: (0.03, 2.34e-9),
    110: (0.03, 2.31e-9),
}

TABLES = [
    Table(
        1,
        "AR(1), N = 500, 2 lags",
        [Row("", _AR1, ({"gamma": (0.907, 0.0064), "alpha": (2.97, 0.04)},), 0.22)],
        MAIN,
    ),
    Table(
        2,
        "Square-root model, N = 500, 2 lags",
        [Row("", _SQUARE_ROOT, ({"alpha": (4.99, 0.01), "gamma": (0.0081, 7.03e-8)},), 0.23)],
        MAIN,
    ),
    Table(3, "Heston, theta alone, N = 100, 2 lags", [_theta_row("", 0.03, 4.0585e-9, 300)], MAIN),
    Table(
        4,
        "Heston, theta alone, N = 100, by lags",
        [_theta_row(f"{lags} lags", 0.03, mse, lags=lags) for lags, mse in _BY_LAGS.items()],
        MAIN,
    ),
    Table(
        5,
        "Heston, theta alone, 8 lags, by N",
        [_theta_row(f"N = {steps}", *printed, steps=steps, lags=8) for steps, printed in _BY_STEPS.items()],
        MAIN,
    ),
    Table(
        6,
        "Heston, all four, N = 100, 8 lags",
        _all_four((3.7809, 0.025, 0.4294, -0.5498), 100, 1, (3.9671, 0.0301, 0.4, -0.4774)),
        MAIN,
    ),
    Table(
        7,
        "Heston, all four, N = 150, 8 lags",
        _all_four((3.7853, 0.025, 0.4309, -0.5514), 150, 1, (3.995, 0.0302, 0.4107, -0.4858)),
        MAIN,
    ),
    Table(
        8,
        "Heston, all four from drawn starts, N = 100, 8 lags",
        _all_four(
            (3.8, 0.025, 0.43, -0.55),
            100,
            50,
            (3.997, 0.0302, 0.4087, -0.4836),
            (6.8984e-5, 5.0153e-5, 8.9008e-4, 4.1223e-4),
            start_sd=1e-4,
        ),
        MAIN,
    ),
    Table(
        9,
        "The two residuals, N = 100, 2 lags",
        [
            _residual_row("AR(1)", "ar1", "gamma", 0.8, (0.93, 0.0041), (0.907, 0.0025)),
            _residual_row("Square root", "square_root", "alpha", 5.7, (4.79, 0.044), (4.99, 0.011)),
            _residual_row("Heston", "heston", "theta", 0.022, (0.028, 1.5e-6), (0.03, 2.3e-9)),
        ],
        (*BY_RESIDUAL, WHITENESS, LIKELIHOOD),
        ("The paper, innovation", "The paper, interpolation"),
    ),
]


def quick_tables():
    """All nine tables, cut down to what five compiled programs can fill."""

    def cut(table):
        rows = [row for row in table.rows if table.number != 4 or row.experiment.lags == 8]
        rows = rows[:1] if table.number in (5, 9) else rows
        rows = [row._replace(experiment=_fewer(row.experiment, table.number)) for row in rows]
        estimators = {1: (PRINTED,), 9: BY_RESIDUAL[2:3]}.get(table.number, (WHITENESS,))
        title = table.title.replace("2 lags", "8 lags") if table.number == 3 else table.title
        return table._replace(title=title, rows=rows, estimators=estimators)

    return [cut(table) for table in TABLES]


def _fewer(experiment, number):
    lags = 8 if number == 3 else experiment.lags
    return experiment._replace(replications=min(experiment.replications, 10), lags=lags)
