"""Every summary prints, whatever standard output can encode."""

import contextlib
import io

import jax
import pandas as pd
import pytest

import jaxmisspec as jm
from jaxmisspec._base import tables
from tests.reference import ar1_series, identity

MODEL = jm.StateSpaceModel(lambda p, x, u: p["γ"] * x, identity, 1.0, 0.2, 0.0, 1.0, state_names=["ω"])
PARAMS = {"γ": 0.5}


def printed(make, encoding):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as output:
        print(make(), flush=True)
    return output.buffer.getvalue().decode(encoding).strip()


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [("utf-8", "é γ ± χ²"), ("cp1252", r"é \u03b3 ± chi²"), ("ascii", r"\xe9 \u03b3 +/- chi^2")],
)
def test_only_what_cannot_be_encoded_is_spelled_out(encoding, expected):
    assert printed(lambda: tables.paragraph("é γ ± χ²"), encoding) == expected
    lines = printed(lambda: tables.table(["name", "value"], [["é γ ± χ²", 1]]), encoding).splitlines()
    assert lines[1].startswith(expected) and len(lines[0]) == len(lines[1])


CALLS = {
    **{
        call.__name__: lambda y, call=call: call(MODEL, PARAMS, y)
        for call in (
            jm.filter,
            jm.smooth,
            jm.detect,
            jm.validate,
            jm.monitor,
            jm.profile,
            jm.influence,
            jm.diagnose,
        )
    },
    "correct": lambda y: jm.correct(MODEL, PARAMS, y, starts=2),
    "forecast": lambda y: jm.forecast(MODEL, PARAMS, y, steps=2),
    "records": lambda y: jm.Records({"Ω": y}, own="γ"),
    "study": lambda _: jm.monte_carlo(MODEL, PARAMS, PARAMS, steps=64, replications=2, key=jax.random.key(0)),
}


@pytest.mark.slow_except("records")
@pytest.mark.parametrize("name", CALLS)
def test_a_summary_with_greek_names_prints_in_ascii(name):
    y = pd.Series(ar1_series(0, 128), [f"№{row}" for row in range(128)], name="µm")
    result = CALLS[name](y)
    assert not str(result).isascii() and "\\" in printed(lambda: result, "ascii")
