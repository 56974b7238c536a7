"""Pictures inside the page. Each is one panel, so that they can flow on a screen of any width.

They are SVG, whose text the browser sets, so names in any script show. Dense marks are pixels.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote
from warnings import catch_warnings, filterwarnings
from xml.etree.ElementTree import Element

from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.text import Text

from mralp._report.markup import element, printable

_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "mralp", "font.size": 9, "axes.titlesize": 10}
_INCHES = 4.6, 3.7
_MOST_BYTES = 2_600_000  # of all the pictures
_RESOLUTIONS = 130, 90, 60, 40, 20  # pixels an inch, until they fit
_MOST_MARKS = 300  # of one kind, as vectors
_LONGEST_LABEL = 48  # characters in a line
_PLAIN_IN_A_URL = " !$'()*+,-./:;=?@_~"


@contextmanager
def plain_style() -> Iterator[None]:
    """Whatever the user's own settings are."""
    with style.context(["default", _STYLE]), catch_warnings():
        filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


class Panels:
    def __init__(self) -> None:
        self._images: list[tuple[Element, Figure]] = []

    @staticmethod
    def axes() -> Any:
        return Figure(_INCHES, layout="constrained").add_subplot()

    def row(self, axes: list[Any]) -> Element:
        """Its images get their content in `render`."""
        images = []
        for ax in axes:
            images.append(element("img", alt=ax.get_title()))
            self._images.append((images[-1], _tidied(ax)))
        return element("div", *images, kind="panels")

    def render(self) -> None:
        for dpi in _RESOLUTIONS:
            sources = [_data_url(figure, dpi) for _, figure in self._images]
            if sum(map(len, sources)) <= _MOST_BYTES:
                break
        for (image, _), source in zip(self._images, sources, strict=True):
            image.set("src", source)


def _tidied(ax: Any) -> Figure:
    for line in ax.lines:
        line.set_rasterized(len(line.get_xdata()) > _MOST_MARKS)
    for marks in ax.collections:
        marks.set_rasterized(max(len(marks.get_offsets()), len(marks.get_paths())) > _MOST_MARKS)
    if ax.xaxis.get_major_formatter().__class__.__name__ in ("FuncFormatter", "FixedFormatter"):
        names = [_short(each.get_text(), _LONGEST_LABEL // 3) for each in ax.get_xticklabels()]
        ax.set_xticks(ax.get_xticks(), names, parse_math=False)
    for text in ax.figure.findobj(Text):
        text.set_text(_short(text.get_text(), _LONGEST_LABEL))
    figure: Figure = ax.figure
    return figure


def _short(text: str, longest: int) -> str:
    lines = printable(text).split("\n")[:3]
    return "\n".join(line if len(line) <= longest else f"{line[: longest - 1]}…" for line in lines)


def _data_url(figure: Figure, dpi: int) -> str:
    text = io.StringIO()
    blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(text, format="svg", dpi=dpi, metadata=blank, bbox_inches="tight")
    svg = text.getvalue()
    return "data:image/svg+xml," + quote(svg[svg.index("<svg") :], _PLAIN_IN_A_URL)
