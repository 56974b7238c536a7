"""The command line. Nothing heavy is imported until a command runs."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module
from typing import Any

from mralp._extras import MissingExtraError, require
from mralp.cli.options import parser

_FLAGS = {
    "GaussianProcessCV": "--auto",
    "stationary=False": "--non-stationary",
    "validate()": "`mralp validate`",
    "trials=": "--trials",
    "exposure=": "--exposure",
}


def note(message: str) -> None:
    print(f"mralp: {message}", file=sys.stderr)


def in_flags(text: str) -> str:
    """Advice from the library, in the words of the command line."""
    for words, flag in _FLAGS.items():
        text = text.replace(words, flag)
    return re.sub(r'\b(family|transform|method|nugget)=(?:"(\w+)"|(?=\d))', r"--\1 \2", text)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    note(f"warning: {in_flags(str(message))}")


def _connection(address: str | None) -> Any:
    if address is None:
        return nullcontext()
    try:
        return require("distributed", "dask", "--scheduler").Client(address)
    except (OSError, ValueError) as error:
        raise OSError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that "
            "`dask scheduler` printed."
        ) from None


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Bad input gives one message on standard error and the status 2."""
    arguments = sys.argv[1:] if arguments is None else arguments
    options = parser(is_brief="--help-all" not in arguments).parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
        if options.command == "predict":  # a table, and not a message for the terminal
            sys.stdout.reconfigure(encoding="utf-8")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.filterwarnings("default", module="mralp", category=UserWarning)
        try:
            with _connection(getattr(options, "scheduler", None)) as options.client:
                import_module(f"mralp.cli.{options.command}").run(options)
            sys.stdout.flush()
        except BrokenPipeError:  # as in `mralp predict ... | head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (ValueError, OSError, MemoryError, MissingExtraError) as error:
            note(f"error: {in_flags(str(error)) or 'Out of memory. Use fewer rows or cells.'}")
            return 2
        except KeyboardInterrupt:
            return 130
    return 0
