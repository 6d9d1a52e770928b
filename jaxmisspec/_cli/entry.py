"""Picks the command, and turns its warnings, errors and interruptions into messages and exit codes."""

import argparse
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from . import demo, runtime, study_command

_FAILED, _BAD_ARGUMENT, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxmisspec", description="Detect and correct wrong parameters in state space models."
    )
    parser.add_argument("--version", action="version", version=f"jaxmisspec {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (demo, study_command):
        options = command.add_parser(commands)
        options.add_argument("--traceback", action="store_true", help="show where an error came from")
        options.set_defaults(run=command.run)
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"jaxmisspec: warning: {message}", file=sys.stderr)


def _leave_at_once(directory: str | None) -> NoReturn:
    kept = f"Finished chunks are in {directory}: run the same command to resume." if directory else ""
    print(f"jaxmisspec: interrupted. {kept}".strip(), file=sys.stderr, flush=True)
    # A normal exit would wait for compiled code that is still running, which nothing can interrupt.
    os._exit(_INTERRUPTED)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and give its exit code."""
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            runtime.configure()
            has_succeeded = arguments.run(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        _leave_at_once(getattr(arguments, "directory", None))
    except BrokenPipeError:
        # Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except Exception as error:
        if arguments.traceback:
            traceback.print_exc()
        is_explained = type(error) in (ValueError, TypeError, RuntimeError) or isinstance(error, OSError)
        text = error if is_explained else f"{type(error).__name__}: {error}. --traceback shows where."
        print(f"jaxmisspec: error: {text}", file=sys.stderr)
        return _BAD_ARGUMENT if isinstance(error, (ValueError, TypeError)) else _FAILED
    return 0 if has_succeeded else _FAILED
