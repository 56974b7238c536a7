"""Writing that leaves either the whole new file or the old one."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# What a GIS keeps beside a file, and would go on showing in place of the new one.
_OVERVIEWS = ("{name}.aux.xml", "{name}.ovr", "{name}.ovr.aux.xml", "{name}.msk")
_COMPANIONS = dict.fromkeys((".tif", ".tiff", ".nc", ".png"), _OVERVIEWS) | {
    ".shp": ("{stem}.prj", "{stem}.cpg", "{stem}.qix", "{stem}.sbn", "{stem}.sbx"),
    ".gpkg": ("{name}-wal", "{name}-shm"),
}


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
    """Gives a temporary file, which takes the place of `path` if the block succeeds.

    Files that the block writes beside it move too, and the old file's companions are removed.
    """
    target = Path(path).resolve()
    folder = _beside(target)
    try:
        folder.unlink()
        folder.mkdir()
        yield (temporary := folder / target.name)
        made = sorted(folder.iterdir(), key=temporary.__eq__)  # the main file last
        for each in made:
            with each.open("r+b") as written:
                os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        for each in made:
            each.replace(target.with_name(each.name))
        for pattern in _COMPANIONS.get(target.suffix.lower(), ()):
            if (name := pattern.format(name=target.name, stem=target.stem)) not in [
                each.name for each in made
            ]:
                target.with_name(name).unlink(missing_ok=True)
    except OSError as error:
        raise OSError(
            f"Could not write {path}: {error.strerror or error}. What was there is unchanged; "
            "check the free space, or write elsewhere."
        ) from None
    finally:
        shutil.rmtree(folder, ignore_errors=True)
