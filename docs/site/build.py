"""Builds the manual's site in build/manual/html. A warning, a broken link or example fails it.

The README is its front page, and the README's table of pages gives the order. The gallery's
examples are run, and the site shows the pictures that they make.
"""

import inspect
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sphinx.cmd.build import build_main

import mralp
from mralp.reports import Report, Validation

ROOT = Path(__file__).parents[2]
OUTPUT = ROOT / "build" / "manual"
SOURCE = OUTPUT / "source"
API = {
    "estimators": ["GaussianProcessCV", "GaussianProcess", "load"],
    "kernels": ["Exponential", "Matern", "Gaussian", "Spherical", "CustomKernel"],
    "terms": ["Smooth", "RandomEffect"],
    "approximations": ["Adaptive", "Neighbours", "MRALP", "MRA", "MLP"],
    "tapers": ["SphericalTaper", "WendlandTaper"],
    "functions": ["scores", "simulate", "variogram"],
    "plots": [f"plot.{name}" for name in mralp.plot.__all__],
    "samplers": ["jax.log_likelihood", "pymc.log_likelihood"],
    "results": ["ModelWarning"],
}


def run_example(page: Path) -> None:
    """Its first block, which readers can then download. Without its data, it keeps its picture."""
    text = page.read_text("utf-8")
    block = re.search(r"```python\n(.*?)```\n", text, re.DOTALL)
    script = SOURCE / "examples" / f"{page.stem}_example.py"
    script.write_text(block[1], "utf-8")
    link = f"\n{{download}}`Download this example <examples/{script.name}>`\n"
    page.write_text(text[: block.end()] + link + text[block.end() :], "utf-8")
    if "MRALP_DATA" in block[1] and "MRALP_DATA" not in os.environ:
        print(f"not run, as it needs MRALP_DATA: {page.name}")
        return
    print(f"running {page.name}", flush=True)
    environment = os.environ | {"MPLBACKEND": "agg"}
    folder = SOURCE / "images"
    subprocess.run(
        [sys.executable, script], cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL
    )


def entry(name: str) -> Iterator[str]:
    """Of a class it lists the package's own methods, and not those of scikit-learn."""
    module, _, last = f"mralp.{name}".rpartition(".")
    thing: Any = getattr(mralp, name) if module == "mralp" else None
    if not inspect.isclass(thing):
        yield f".. autofunction:: {module}.{last}\n"
        return
    yield f".. autoclass:: mralp.{name}\n"
    for method, function in inspect.getmembers(thing, inspect.isfunction):
        if function.__module__.startswith("mralp") and not method.startswith("_"):
            yield f"   .. automethod:: {method}\n"


def write_api() -> None:
    listed = {name.partition(".")[0] for names in API.values() for name in names}
    if missing := set(mralp.__all__) - listed:
        sys.exit(f"API in {__file__} lacks {sorted(missing)}.")
    for topic, names in API.items():
        lines = [f"{topic.capitalize()}\n{'=' * len(topic)}\n"]
        lines += [line for name in names for line in entry(name)]
        if topic == "results":
            lines += [
                f".. autoclass:: mralp.reports.{x.__name__}()\n" for x in (Validation, Report)
            ]
        (SOURCE / "api" / f"{topic}.rst").write_text("\n".join(lines), "utf-8")


def write_front_page() -> None:
    text = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    rows = re.findall(r"^\| (\w+) \| (\[.*)$", text.partition("## Manual")[2], re.MULTILINE)
    groups = {caption: re.findall(r"\]\((\S+)\.md\)", links) for caption, links in rows}
    last = groups.popitem()
    for caption, pages in [*groups.items(), ("API", [f"api/{topic}" for topic in API]), last]:
        text += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```\n"])
    (SOURCE / "index.md").write_text(text, "utf-8")


def main() -> int:
    shutil.rmtree(OUTPUT, ignore_errors=True)
    shutil.copytree(ROOT / "docs", SOURCE, ignore=shutil.ignore_patterns("site"))
    for folder in ("api", "examples"):
        (SOURCE / folder).mkdir()
    gallery = (SOURCE / "gallery.md").read_text("utf-8")
    for name in dict.fromkeys(re.findall(r"\]\((\w+\.md)\)", gallery)):
        run_example(SOURCE / name)
    write_api()
    write_front_page()
    settings = ["--conf-dir", str(Path(__file__).parent), "--fail-on-warning", "--quiet"]
    return build_main([*settings, str(SOURCE), str(OUTPUT / "html")])


if __name__ == "__main__":
    sys.exit(main())
