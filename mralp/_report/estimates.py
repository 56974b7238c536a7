"""A summary as tables, and the candidates of a search."""

from collections.abc import Callable, Iterator
from typing import Any
from xml.etree.ElementTree import Element

from mralp._assess.summary import Summary, Table
from mralp._data.search import Search
from mralp._report.markup import bullets, element, html_of, number, paragraph, table
from mralp._select.report import RESULTS


def notebook_html(summary: Summary) -> str:
    parts: list[Element] = []
    for each in summary.tables:
        parts += choice_of(each, str)
        parts += tables_of(each)
        parts += [paragraph(f"Note: {note}") for note in each.notes]
    whole = element("div", *parts, kind="mralp-summary")
    for cell in whole.findall(".//table[@class='words']//td"):
        cell.set("style", "text-align: left")
    return html_of(whole)


def tables_of(summary: Table) -> Iterator[Element]:
    if summary.title:
        yield element("h3", summary.title)
    yield table((), summary.head.items(), "words")
    if summary.rows:
        yield table(("Parameter", "Estimate", "Standard error"), summary.rows)


def choice_of(summary: Table, wording: Callable[[str], str]) -> Iterator[Element]:
    """The story is wrapped for a terminal, and its steps start with dashes."""
    if summary.choice:
        lead, *steps = (" ".join(x.split()) for x in wording(summary.choice).split("\n- "))
        yield paragraph(f"{summary.title}: {lead}" if summary.title else lead)
        if steps:
            yield bullets(steps)


def candidates_table(search: Search) -> Element:
    """Each is told by the settings in which it differs from the first."""
    columns = search.candidates
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    lines = []
    for row in rows:
        settings = {name: value for name, value in row.items() if name not in RESULTS}
        changed = {name: x for name, x in settings.items() if x != rows[0][name]} or settings
        described = "; ".join(f"{name}: {_in_words(value)}" for name, value in changed.items())
        scores = (_in_words(row.get(name)) for name in ("crps", "rmse"))
        lines.append((described, *scores, _outcome(row)))
    return table(("Candidate", "CRPS", "RMSE", "Outcome"), lines)


def _in_words(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return number(value, 4)
    return "" if value is None else str(value)


def _outcome(row: dict[str, Any]) -> str:
    if row.get("best"):
        return "chosen"
    return "led for a time" if row.get("kept") else str(row.get("remark") or "")
