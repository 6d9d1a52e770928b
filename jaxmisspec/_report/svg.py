"""Draws a `Panel` as SVG, so that the page needs no plotting library."""

import html
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.panels import Panel

COLOURS = {"data": "#999999", "before": "#D55E00", "after": "#0072B2", "marks": "#000000"}
_WIDTH, _HEIGHT = 460, 250
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 448, 24, 210
_LONGEST_LABEL = 34


def _ticks(low: float, high: float) -> np.ndarray:
    steps = 10 ** np.floor(np.log10((high - low) / 5)) * np.array([1, 2, 5, 10])
    step = steps[np.argmax((high - low) / steps <= 6)]
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0


def _text(x: float, y: float, text: str, anchor: str = "middle", more: str = "") -> str:
    text = text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" {more}>{html.escape(text)}</text>'


def _thinned(x: Any, y: Any) -> tuple[Any, Any]:
    """A long series as its lowest and highest value in each pixel."""
    if len(x) <= 4 * _WIDTH:
        return x, y
    starts = np.linspace(0, len(x), _WIDTH, endpoint=False).astype(int)
    return np.repeat(x[starts], 2), np.column_stack(
        [np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)]
    ).ravel()


def _path(x: Any, y: Any) -> str:
    is_there = ~np.isnan(y)
    moves = np.where(np.append(False, is_there[:-1]), "L", "M")[is_there]
    # A point between two gaps is a stroke of no length, which a round cap shows.
    return "".join(
        f"{m}{a:.1f} {b:.1f}{'h0' * (m == 'M')}"
        for m, a, b in zip(moves, x[is_there], y[is_there], strict=True)
    )


def _parts(panel: Panel) -> Iterator[str]:
    (low, high), first, last = (
        panel.y_range(),
        float(np.min(panel.lines[0].x)),
        float(np.max(panel.lines[0].x)),
    )
    last = last if last > first else first + 1

    def across(x: Any) -> Any:
        return np.interp(x, (first, last), (_LEFT, _RIGHT))

    def up(y: Any) -> Any:
        return np.interp(y, (low, high), (_BOTTOM, _TOP))

    for tick in _ticks(low, high):
        yield f'<path d="M{_LEFT} {up(tick):.1f}H{_RIGHT}" stroke="#e6e6e6"/>'
        yield _text(_LEFT - 5, up(tick) + 4, f"{tick:.6g}", "end")
    yield from (_text(across(tick), _BOTTOM + 16, f"{tick:.6g}") for tick in _ticks(first, last))
    yield _text((_LEFT + _RIGHT) / 2, _HEIGHT - 6, panel.x_label)
    yield _text(-(_TOP + _BOTTOM) / 2, 11, panel.y_label, more='transform="rotate(-90)"')
    if panel.band is not None:
        (x, lower), (_, upper) = (_thinned(panel.band[0], edge) for edge in panel.band[1:])
        outline = _path(across(np.append(x, x[::-1])), up(np.append(lower, upper[::-1])))
        yield f'<path d="{outline}Z" fill="{COLOURS["after"]}" opacity="0.2"/>'
    rug = "".join(f"M{x:.1f} {_BOTTOM}v-6" for x in across(panel.rug))
    yield f'<path d="M{_LEFT} {_TOP}V{_BOTTOM}H{_RIGHT}{rug}" fill="none" stroke="#777"/>'
    for place, line in enumerate(panel.lines):
        x, y, width = *_thinned(line.x, line.y), 2 if panel.band else 0.8
        if line.role == "marks":
            x, y, width = np.repeat(x, 2), np.column_stack([y, y * np.nan]).ravel(), 4
        style = f'fill="none" stroke="{COLOURS[line.role]}" stroke-width="{width}" stroke-linecap="round"'
        yield f'<path d="{_path(across(x), up(y))}" {style} opacity="0.85"/>'
        yield _text(
            _LEFT + 90 * place, 14, line.label, "start", f'fill="{COLOURS[line.role]}" font-weight="bold"'
        )


def figure(panel: Panel) -> str:
    title = html.escape(panel.title)
    head = f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{title}" font-size="11">'
    return f"<figure><figcaption>{title}</figcaption>{head}{''.join(_parts(panel))}</svg></figure>"
