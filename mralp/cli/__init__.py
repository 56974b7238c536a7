"""The command line. Nothing heavy is imported until a command runs."""

import os
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import Any

from mralp._extras import MissingExtraError, require
from mralp._messages import text_of
from mralp.cli.options import parser
from mralp.cli.wording import in_flags

_records: list[list[str]] = []


def note(message: str) -> None:
    print(f"mralp: {message}", file=sys.stderr)
    for record in _records:
        record.append(message)


@contextmanager
def recorded_notes() -> Iterator[list[str]]:
    """Warnings are among them."""
    _records.append([])
    try:
        yield _records[-1]
    finally:
        _records.pop()


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    note(f"warning: {in_flags(text_of(message))}")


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
    if options.command == "fit":
        options.line = shlex.join(["mralp", *arguments])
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
            note(f"error: {in_flags(text_of(error)) or 'Out of memory. Use fewer rows or cells.'}")
            return 2
        except KeyboardInterrupt:
            return 130
    return 0
