"""`mralp report`, and the report of `mralp fit`."""

from argparse import Namespace
from pathlib import Path

from mralp._extras import require
from mralp._io.atomic import check_output
from mralp.cli import note
from mralp.cli.wording import in_flags
from mralp.model import load_on
from mralp.predictor import Predictor, write_report


def check_report(path: str, *others: str | None) -> None:
    """Before any work. The others are files that it must not replace."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"The report {path} must end in .html. A browser can print it as a PDF.")
    if any(other and Path(other).resolve() == Path(path).resolve() for other in others):
        raise ValueError(f"{path} is named twice. Give the report a name of its own.")
    require("matplotlib", "plot", "A report")
    check_output(path, *others)


def save_report(model: Predictor, path: str) -> None:
    write_report(model, path, wording=in_flags)
    note(f"saved {path}")


def run(options: Namespace) -> None:
    check_report(options.output, options.model)
    save_report(load_on(options.client, options.model, options.threads, {}), options.output)
