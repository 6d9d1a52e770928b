"""A line that says what a long search is doing."""

import sys
import time

_QUIET_SECONDS = 2.0


class Progress:
    """On standard error. Unless told, it speaks only to a terminal or a notebook, and only on long work."""

    def __init__(self, wanted: bool | None) -> None:
        is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._is_on, self._began, self._width = is_watched if wanted is None else wanted, time.monotonic(), 0
        self._quiet = _QUIET_SECONDS if wanted is None else 0.0

    def say(self, text: str) -> None:
        elapsed = time.monotonic() - self._began
        if self._is_on and elapsed >= self._quiet:
            line = f"diagnose, {elapsed:.0f} s: {text}"
            print(f"\r{line:<{self._width}}", end="", file=sys.stderr, flush=True)
            self._width = len(line)

    def clear(self) -> None:
        if self._width:
            print(f"\r{'':<{self._width}}\r", end="", file=sys.stderr, flush=True)
