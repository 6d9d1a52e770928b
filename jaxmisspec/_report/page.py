"""A report as one page, which needs no other file and runs no script."""

import html
from typing import Any

from .._base import tables
from .._base.panels import Panel
from . import svg
from .blocks import Block, Code, Sections, Table

_STYLE = """
.diagnosis { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 980px;
  margin: auto; padding: 8px 20px; overflow-wrap: anywhere }
.diagnosis h1 { font-size: 24px; margin: 12px 0 4px } .diagnosis p { margin: 6px 0 }
.diagnosis h2 { font-size: 17px; margin: 20px 0 6px; border-bottom: 1px solid #ddd }
.diagnosis table { border-collapse: collapse; font-variant-numeric: tabular-nums }
.diagnosis td, .diagnosis th { padding: 2px 12px; text-align: right; border-bottom: 1px solid #eee }
.diagnosis tr > :first-child { text-align: left; padding-left: 0 }
.diagnosis pre { background: #f3f5f7; padding: 6px 10px; white-space: pre-wrap; margin: 6px 0 }
.diagnosis figure { display: inline-block; width: min(100%, 480px); margin: 8px 4px 0 0 }
.diagnosis figcaption { font-size: 13px; font-weight: 600 }
"""


def _element(tag: str, value: Any) -> str:
    return f"<{tag}>{html.escape(tables._cell(value))}</{tag}>"


def _shown(block: Block) -> str:
    if isinstance(block, Panel):
        return svg.figure(block)
    if isinstance(block, Table):
        rows = [("th", block.header), *(("td", row) for row in block.rows)]
        cells = ("".join(_element(tag, value) for value in row) for tag, row in rows)
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"
    return f"<pre>{html.escape(block.text)}</pre>" if isinstance(block, Code) else _element("p", block)


def as_fragment(sections: Sections) -> str:
    """The first section's title is the page's."""
    parts = []
    for place, (title, blocks) in enumerate(sections.items()):
        parts += [_element("h2" if place else "h1", title), *map(_shown, blocks)]
    return f'<style>{_STYLE}</style>\n<div class="diagnosis">\n' + "\n".join(parts) + "\n</div>"


def as_page(sections: Sections) -> str:
    return (
        '<!doctype html>\n<html lang="en">\n<head><meta charset="utf-8">\n<meta name="viewport" '
        f'content="width=device-width, initial-scale=1">\n{_element("title", next(iter(sections)))}</head>\n'
        f"<body>\n{as_fragment(sections)}\n</body>\n</html>\n"
    )
