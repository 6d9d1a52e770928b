"""`diagnose` on well-known series, from the first model that comes to mind.

python -m benchmarks.real.series [NAME ...] [--classic PATH] [--theophylline PATH] [--show]

gdp and sp500 come with statsmodels and arch. --classic is a CSV file with the columns series and value, which
holds R's `AirPassengers` and `lynx` as air_passengers and lynx. --theophylline is R's `Theoph`, with the
columns Subject, Dose, Time and conc. Each series is tried whole, and with a few rows cut from either end.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxmisspec as jm
from benchmarks.real.setups import SETUPS
from benchmarks.shared.right_models import AR1
from benchmarks.statistics.diagnosis import diagnose


def _guess(y):
    return {
        "mean": float(y.mean()),
        "memory": 0.3,
        "shock_var": float(y.var()) / 2,
        "sensor_var": float(y.var()) / 2,
    }


def _classic(options, name):
    table = pd.read_csv(options.classic)
    return table.loc[table["series"] == name, "value"].to_numpy(float)


def gdp(options, setup):
    from statsmodels.datasets import macrodata

    table = macrodata.load_pandas().data
    levels = table["realgdp"].set_axis(pd.period_range("1959Q1", periods=len(table), freq="Q"))
    y = setup.rows(400 * np.log(levels).diff().dropna())
    report = diagnose(AR1, setup.start(_guess(y)), y)
    return report, {f"{repair.kind} at": str(y.index[repair.row]) for repair in report.repairs if repair.row}


def sp500(options, setup):
    from arch.data import sp500

    y = setup.rows(100 * sp500.load()["Adj Close"].pct_change().dropna()).to_numpy()
    return diagnose(AR1, setup.start(_guess(y)), y), {}


def air_passengers(options, setup):
    whole = pd.Series(
        np.log(_classic(options, "air_passengers")), pd.period_range("1949-01", periods=144, freq="M")
    )
    y = setup.rows(whole[:120])
    report = diagnose(jm.models.local_level(), setup.start({"level_var": 0.01, "observation_var": 0.01}), y)
    ahead = jm.forecast(
        report.model, report.params, whole[y.index[0] : whole.index[119]], steps=24
    ).observation_means[:, 0]
    return report, {
        "RMSE over two years": round(float(np.sqrt(np.mean((ahead - whole[120:].to_numpy()) ** 2))), 3)
    }


def lynx(options, setup):
    y = setup.rows(pd.Series(np.log10(_classic(options, "lynx")), range(1821, 1935)))
    report = diagnose(AR1, setup.start({"mean": 2.9, "memory": 0.7, "shock_var": 0.1, "sensor_var": 0.02}), y)
    return report, {
        f"{r.kind} period": round(r.values["period"], 2) for r in report.repairs if "period" in r.values
    }


def _dosing(p, x, u):
    absorption, elimination = jnp.exp(p["log_ka"]), jnp.exp(p["log_ke"])
    return jnp.array([-absorption * x[0], absorption * x[0] - elimination * x[1]])


# The states are shares of the dose.
DRUG = jm.StateSpaceModel(
    jm.discretize(_dosing, lambda u: u["dt"], stiff=True),
    lambda p, x, u: u["Dose"] * x[1] * jnp.exp(p["log_ke"] - p["log_clearance"]),
    0.0,
    AR1.observation_cov,
    [1.0, 0.0],
    0.0,
    {"sensor_var": (0, None)},
    state_names=["gut", "blood"],
)


def theophylline(options, setup):
    table = (
        setup.rows(pd.read_csv(options.theophylline).iloc[::-1]).iloc[::-1]
        if setup.head
        else pd.read_csv(options.theophylline)
    )
    table = table.assign(dt=table.groupby("Subject")["Time"].diff().fillna(table["Time"]))
    table = table[table["Subject"] > round(50 * setup.tail)]
    records = jm.Records.from_frame(table, by="Subject", y="conc", inputs=["dt", "Dose"])
    report = diagnose(
        DRUG, setup.start({"log_ka": 0.4, "log_ke": -2.5, "log_clearance": -3.2, "sensor_var": 1.0}), records
    )
    return report, {"differ": [repair.parameter for repair in report.repairs if repair.kind == "differs"]}


def main():
    series = {one.__name__: one for one in (gdp, sp500, air_passengers, lynx, theophylline)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(series)}; all by default"
    )
    parser.add_argument("--classic")
    parser.add_argument("--theophylline")
    parser.add_argument("--only", type=int, nargs="*", help="these set-ups alone, from 0 to 6")
    parser.add_argument("--show", action="store_true", help="print each report")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.names or series:
        if name not in series:
            parser.error(f"unknown series {name!r}")
        if name not in ("gdp", "sp500") and not (
            options.theophylline if name == "theophylline" else options.classic
        ):
            print(f"{name}: skipped, for want of its file")
            continue
        for number in options.only or range(7):
            began = time.process_time()
            report, figures = series[name](options, SETUPS[number])
            line = (
                f"{name} {number}: {report.verdict} {[r.kind for r in report.repairs]} {figures}; "
                f"{time.process_time() - began:.0f} s"
            )
            print(*[report] * options.show, line, sep="\n", flush=True)


if __name__ == "__main__":
    main()
