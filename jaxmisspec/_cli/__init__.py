"""The `jaxmisspec` command."""

from .entry import main

__all__ = ["main"]
