"""The scripts behind the manual's figures, in four groups. Run them from the root of a clone.

A script also runs without its group: `benchmarks.calibration` is `benchmarks.statistics.calibration`.
So scripts import one another by their full names.

statistics/ has no __init__.py. With one, it would hide the standard library's module from any program
started in this folder.
"""

from pathlib import Path

__path__ += [str(Path(__file__).with_name(group)) for group in ("speed", "statistics", "real", "paper")]
