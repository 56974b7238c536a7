"""The command line. Nothing heavy is imported until a command runs."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from mralp import __version__
from mralp.extras import MissingExtraError


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mralp", description="Gaussian-process fitting and kriging of large spatial data sets."
    )
    parser.add_argument("--version", action="version", version=f"mralp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    demo = commands.add_parser("demo", help="fill gaps in a real elevation grid, and draw the map")
    demo.add_argument("-o", "--output", default="mralp-demo.png", help="default: %(default)s")
    return parser


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"mralp: warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Bad input gives one message on standard error and the status 2."""
    options = _parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            import_module(f"mralp.cli.{options.command}").run(options)
        except (ValueError, OSError, MemoryError, MissingExtraError) as error:
            print(f"mralp: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
    return 0
