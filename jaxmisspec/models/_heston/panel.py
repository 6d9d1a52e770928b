"""From a table of option quotes to a model, its observations and its inputs."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..._data import arrays
from ..._model.model import StateSpaceModel
from ..._quotes.headers import as_pandas, below_titles
from ..._quotes.quote_table import USED, read_quotes, usable
from .black import black_volatility, warn_of_unreachable
from .forwards import NO_FORWARD, add_black_terms, add_forwards
from .grid import assign_channels, check_grid
from .quote_model import Contracts, quote_model
from .schedule import schedule

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

DateOrder = Literal["dmy", "mdy", "ymd", "serial"]

_REPORTED = [
    *("date", "expiry", "strike", "call", "mid", "status", "channel"),
    *("maturity", "forward", "discount", "implied_volatility", "delta", "vega"),
]
_REMEDIES = {
    NO_FORWARD: (
        "Put-call parity needs a call and a put at two strikes of an expiry; without them, give rate= and"
        " dividend=."
    ),
    "expired": "An expiry must be after its date: check that the columns are not swapped, and date_order=.",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class QuotePanel:
    """A quote table made ready for `filter`, `detect` and `correct`.

    `panel[:40]` is its first 40 rows, and `panel[:"2019-06-27"]` its rows up to and including that date.

    Attributes:
        model: The Heston model, with parameters `kappa`, `theta`, `sigma`, `rho` and `noise`.
        y: Mid prices, a row for each day and a column for each cell of the grid. NaN is an empty cell.
        inputs: The contract behind each price, and the years since the previous row.
        quotes: Every row of the table, in its order and with its index: its `status`, which is "used" or
            the reason why not, its `channel`, and its forward, discount and implied volatility.
    """

    model: StateSpaceModel
    y: pd.DataFrame
    inputs: Contracts
    quotes: pd.DataFrame

    @property
    def counts(self) -> dict[str, int]:
        """How many quotes have each status."""
        return _counts(self.quotes)

    def implied_volatility(self, prices: ArrayLike | pd.DataFrame | None = None) -> pd.DataFrame:
        """The implied volatilities of `y`, or of other prices for the same contracts, such as a model's."""
        if isinstance(prices, type(self.y)):
            prices = self._aligned(prices)
        values = np.asarray(arrays.read_numbers("prices", self.y if prices is None else prices)[0], float)
        if values.shape != self.y.shape:
            raise ValueError(f"prices must have the shape of y, {self.y.shape}, not {values.shape}.")
        u = self.inputs
        undiscounted = jnp.asarray(np.where(self.y.isna(), np.nan, values)) / u.discount
        volatility = black_volatility(undiscounted, u.forward, u.strike, u.maturity, u.call)
        warn_of_unreachable(undiscounted, volatility)
        return type(self.y)(np.asarray(volatility), index=self.y.index, columns=self.y.columns)

    def _aligned(self, prices: pd.DataFrame) -> pd.DataFrame:
        """By label, along an axis that has the labels of `y`. Others, such as 0, 1, 2, are positions."""
        for axis, (own, wanted) in enumerate(zip(prices.axes, self.y.axes, strict=True)):
            if len(own) == len(wanted) and (shared := set(own) & set(wanted)):
                if len(shared) < len(wanted):
                    raise ValueError("prices has other dates or channels than y. Give those of the panel.")
                prices = prices.reindex(wanted, axis=axis)
        return prices

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, days: slice) -> QuotePanel:
        if not isinstance(days, slice) or days.step not in (None, 1):
            raise TypeError("A panel takes a slice of consecutive rows or dates, as in panel[:40].")
        if not all(end is None or isinstance(end, int | np.integer) for end in (days.start, days.stop)):
            days = self.y.index.slice_indexer(days.start, days.stop)
        y = self.y.iloc[days]
        if y.empty:
            raise ValueError(f"That slice holds none of the panel's {len(self)} days.")
        quotes = self.quotes[self.quotes["date"].between(y.index[0], y.index[-1])]
        return QuotePanel(self.model, y, jax.tree.map(lambda leaf: leaf[days], self.inputs), quotes)

    def __repr__(self) -> str:
        first, last = self.y.index[[0, -1]]
        quoted = self.y.dropna(how="all")
        head = (
            f"{len(self)} days from {first:%Y-%m-%d} to {last:%Y-%m-%d}, {len(quoted)} of them with quotes, "
            f"in {self.y.shape[1]} channels with {int(quoted.isna().sum().sum())} empty cells.\n"
            f"Of {len(self.quotes):,} quotes:"
        )
        return "\n".join([head, *(f"{count:>9,}  {status}" for status, count in self.counts.items())])


def heston_from_quotes(
    quotes: pd.DataFrame | pl.DataFrame | pl.LazyFrame,
    *,
    noise: Literal["vega", "spread"] = "vega",
    rate: float | str | None = None,
    dividend: float | str | None = None,
    tenors: Sequence[float] = (30, 90, 180),
    deltas: Sequence[float] = (0.9, 0.75, 0.5, 0.25, 0.1),
    columns: Mapping[str, str] | None = None,
    date_order: DateOrder | Mapping[str, DateOrder] | None = None,
    decimal: Literal[".", ","] | None = None,
) -> QuotePanel:
    """Turn a table of European option quotes into a Heston model, `y` and `inputs`.

    Each channel follows one tenor and one delta, and takes each day's nearest contract. Print the result to
    see how many quotes were used, and why the others were not.

    Args:
        quotes: A row for each quote, with columns `date`, `expiry`, `strike`, `type` ("C", "P", "call" or
            "put"), `bid`, `ask` and `spot`. Of several quotes for one contract and day, the last is used.
            It is a pandas or polars frame, whose dates and numbers may be text as it was saved or typed.
        noise: A quote's error has standard deviation `params["noise"]` times its vega, which makes that
            parameter a volatility, or times half its spread.
        rate: The continuously compounded rate, or the name of its column. By default each expiry's
            discount comes from put-call parity.
        dividend: The dividend yield, or the name of its column; it needs `rate`. By default each expiry's
            forward comes from put-call parity.
        tenors: The grid's maturities, in calendar days.
        deltas: The grid's strikes, as call deltas: 0.75 is the 25-delta put.
        columns: Your table's names where they differ, as in `{"spot": "underlying_last"}`.
        date_order: The order of day, month and year in dates such as 03/06/2019, for both columns or for
            each, as in `{"date": "dmy"}`. By default the table settles it, or is refused as ambiguous.
        decimal: The decimal mark of numbers that are text, such as 1,250. By default the table settles it.

    Returns:
        A `QuotePanel`, whose `y` has a row for each day and a column for each channel.

    Raises:
        ValueError: A column is missing or cannot be read, or `dividend` is given without `rate`.
    """
    if noise not in ("vega", "spread"):
        raise ValueError(f'noise must be "vega" or "spread", not {noise!r}.')
    if dividend is not None and rate is None:
        raise ValueError("dividend needs rate too. Give both, or neither to use put-call parity.")
    grid = check_grid(tenors, deltas)
    frame = below_titles(as_pandas(quotes), columns or {})
    table = read_quotes(frame, columns or {}, rate, dividend, date_order, decimal)
    for stage in (add_forwards, add_black_terms):
        _require_quotes(table)
        stage(table)
    channels = assign_channels(table, *grid)
    _require_quotes(table)

    used = usable(table)
    used = used.assign(noise_unit=used["vega"] if noise == "vega" else used["spread"] / 2)
    if noise == "spread" and not (used["noise_unit"] > 0).all():
        raise ValueError('Every bid equals its ask, so there is no spread to scale by. Use noise="vega".')

    dates, elapsed = schedule(used["date"])

    def wide(name: str) -> pd.DataFrame:
        return used.pivot(index="date", columns="channel", values=name).reindex(dates)[channels].astype(float)

    def filled(name: str) -> jax.Array:
        return jnp.asarray(wide(name).ffill().bfill().to_numpy())

    y = wide("mid")
    inputs = Contracts(
        elapsed=jnp.asarray(elapsed),
        forward=filled("forward"),
        discount=filled("discount"),
        strike=filled("strike"),
        maturity=filled("maturity"),
        call=filled("call") > 0,
        noise_unit=filled("noise_unit"),
    )
    return QuotePanel(quote_model(), y, inputs, table[_REPORTED].set_axis(frame.index))


def _counts(table: pd.DataFrame) -> dict[str, int]:
    return {USED: 0} | {str(status): int(count) for status, count in table["status"].value_counts().items()}


def _require_quotes(table: pd.DataFrame) -> None:
    counts = _counts(table)
    if counts.pop(USED):
        return
    reasons = ", ".join(f"{count} {status}" for status, count in counts.items()) or "the table is empty"
    remedies = "".join(f" {remedy}" for status, remedy in _REMEDIES.items() if status in counts)
    raise ValueError(f"quotes has no usable row: {reasons}.{remedies}")
