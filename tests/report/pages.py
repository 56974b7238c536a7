"""Reports read back by a parser that shares nothing with their writer."""

import re
from html.parser import HTMLParser
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from tests.support import wavy

# Markup, a formula, other scripts, and characters that XML cannot hold.
NAMES = [
    "</title><script>document.title='ran'</script>",
    '"><img src=x onerror="document.title=1">',
    "$\\frac{a$ &amp; ]]> <!-- 亜鉛 العربية",
    "bell\x07 " + "long" * 40,
]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.size = path.stat().st_size
        self.tags, self.attributes, self.pictures, self.rows = set(), set(), {}, []
        self.sections, self._open = {"": ""}, ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.attributes |= attributes.keys()
        self._open = tag
        if tag == "img":
            kind, _, content = attributes["src"].partition(",")
            assert kind == "data:image/svg+xml"
            self.pictures[attributes["alt"]] = ElementTree.fromstring(unquote(content))
        elif tag == "tr":
            self.rows.append([])

    def handle_data(self, text):
        if self._open == "h2":
            self.sections[text] = ""
        elif self._open != "style":
            self.sections[next(reversed(self.sections))] += f"{text}\n"
        if self._open in ("th", "td"):
            self.rows[-1].append(text)

    @property
    def text(self):
        return "".join(self.sections.values())

    def cells(self, name):
        """Of the first row that starts so."""
        return next(row[1:] for row in self.rows if row and row[0] == name)

    def number_after(self, words):
        return float(re.search(rf"{words} ([\d.,]*\d)", self.text)[1].replace(",", ""))


def page_of(model, folder, **settings):
    model.report(folder / "report.html", **settings)
    return Page(folder / "report.html")


def awkward_table(size=300):
    """Two coordinates, a class and a value."""
    X, y = wavy(size)
    classes = np.random.default_rng(1).integers(len(NAMES), size=size)
    columns = *X.T, np.array(NAMES)[classes], y + classes / 2
    return pd.DataFrame(dict(zip(NAMES, columns, strict=True)))
