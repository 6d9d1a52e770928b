"""Plain text for summaries."""

import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

_WIDTH = 96
_IN_ASCII = {
    "±": "+/-",
    "χ": "chi",
    "²": "^2",
    "·": "*",
    "×": "x",
    "−": "-",
    "…": "...",
    "≤": "<=",
    "≥": ">=",
}


def printable(text: str) -> str:
    """The text as standard output can encode it: any other sign is spelled out or escaped."""
    if text.isascii():
        return text
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spelled(sign: str) -> str:
        escaped = sign.encode(encoding, "backslashreplace")
        return sign if sign.encode(encoding, "ignore") == escaped else _IN_ASCII.get(sign, ascii(sign)[1:-1])

    return "".join(sign if sign.isascii() else spelled(sign) for sign in text)


def one_line(text: str) -> str:
    """A line break or escape code in a user's name must not redraw a table or a figure."""
    return text if text.isprintable() else repr(text)[1:-1]


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return one_line(value)
    return str(value) if isinstance(value, int) else f"{float(value):.5g}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], most: int = 50) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    rows = list(rows)
    cells = [[printable(_cell(value)) for value in row] for row in (header, *rows[:most])]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells
    )
    return "\n".join(lines) + (f"\n... and {len(rows) - most} more" if len(rows) > most else "")


def paragraph(text: str) -> str:
    return textwrap.fill(printable(_cell(text)), _WIDTH, break_long_words=False, break_on_hyphens=False)


def listing(names: Sequence[str]) -> str:
    """ "a", "a and b", or "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def p_text(p_value: Any) -> str:
    return "p < 1e-12" if p_value < 1e-12 else f"p = {float(p_value):.2g}"
