"""HTML as a tree of elements. Whatever is given as a string stays text."""

import re
from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element, tostring

# What a document may not hold, and the marks that would reverse the text after them.
_UNPRINTABLE = re.compile(
    r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def printable(text: str) -> str:
    return _UNPRINTABLE.sub("\ufffd", text)


def element(tag: str, *children: Element | str, **attributes: str) -> Element:
    """The attribute `kind` is the class."""
    named = {"class" if name == "kind" else name: printable(x) for name, x in attributes.items()}
    parent = Element(tag, named)
    for child in children:
        if isinstance(child, Element):
            parent.append(child)
        elif len(parent):
            parent[-1].tail = (parent[-1].tail or "") + printable(child)
        else:
            parent.text = (parent.text or "") + printable(child)
    return parent


def paragraph(*children: Element | str) -> Element:
    return element("p", *children)


def bullets(items: Iterable[Element | str]) -> Element:
    return element("ul", *(element("li", item) for item in items))


def code_block(text: str) -> Element:
    return element("pre", element("code", text))


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "numbers") -> Element:
    """The first cell of a row names it."""
    lines = [
        element("tr", element("th", name, scope="row"), *(element("td", x) for x in cells))
        for name, *cells in rows
    ]
    whole = element("table", element("tbody", *lines), kind=kind)
    if headings:
        cells = (element("th", heading, scope="col") for heading in headings)
        whole.insert(0, element("thead", element("tr", *cells)))
    return element("div", whole, kind="table")


def number(value: float, digits: int = 3) -> str:
    """As a reader would write it, unless it is huge or tiny."""
    if 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def listed(words: Sequence[str]) -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"


def html_of(tree: Element) -> str:
    return tostring(tree, "unicode", "html")
