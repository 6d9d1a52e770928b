"""The parts of a report, and their plain text."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._base import tables
from .._base.panels import Panel


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


class Code(NamedTuple):
    text: str


Block = str | Table | Code | Panel
Sections = dict[str, list[Block]]


def as_text(sections: Sections) -> str:
    """Without the titles and the figures."""

    def show(block: Block) -> str:
        if isinstance(block, Table):
            return tables.table(*block)
        if isinstance(block, Code):
            return "\n".join(
                f"    {tables.printable(tables.one_line(line))}" for line in block.text.split("\n")
            )
        return tables.paragraph(str(block))

    return "\n\n".join(
        show(block) for blocks in sections.values() for block in blocks if not isinstance(block, Panel)
    )
