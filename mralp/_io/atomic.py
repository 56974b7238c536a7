"""Writing that leaves either the whole new file or the old one."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def _beside(path: Path) -> Path:
    """A new, empty file in the same folder, with the same extension."""
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is a folder or a device. Give the name of a file to write.")
    if not path.parent.is_dir():
        raise OSError(f"The folder {path.parent} does not exist. Make it, or write elsewhere.")
    if path.exists() and not os.access(path, os.W_OK):
        raise OSError(f"{path} is read-only. Write elsewhere.")
    temporary = path.with_name(f".mralp-{secrets.token_hex(6)}{path.suffix}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise OSError(
            f"Cannot write in {path.parent}: {error.strerror}. Write elsewhere."
        ) from None
    return temporary


def check_output(path: str | Path, *inputs: str | Path | None) -> None:
    """Find out before a long computation that its result could not be written."""
    for source in inputs:
        if (
            source
            and os.path.exists(path)
            and os.path.exists(source)
            and os.path.samefile(path, source)
        ):
            raise ValueError(f"The output {path} is also an input. Choose another name.")
    _beside(Path(path).resolve()).unlink()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Gives a temporary file, which takes the place of `path` if the block succeeds."""
    target = Path(path).resolve()
    temporary = _beside(target)
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise OSError(
            f"Could not write {path}: {error.strerror or error}. What was there is unchanged; "
            "check the free space, or write elsewhere."
        ) from None
    finally:
        temporary.unlink(missing_ok=True)
