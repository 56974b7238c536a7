"""The sections of a report, in their order, as one file."""

import os
import warnings
from collections.abc import Callable, Iterator
from importlib.resources import files
from xml.etree.ElementTree import Element

import numpy as np

from mralp import __version__
from mralp._assess.summary import NO_ERROR, UNASKED, UNLISTED, WIDENED, copies_message
from mralp._io.atomic import replacing
from mralp._messages import text_of
from mralp._report.data import WARNING, data_section
from mralp._report.estimates import candidates_table, choice_of, tables_of
from mralp._report.maps import maps_section
from mralp._report.markup import bullets, code_block, element, html_of, listed, paragraph
from mralp._report.opening import opening
from mralp._report.panels import Panels, plain_style
from mralp._report.structure import terms_section, variogram_section
from mralp._report.study import Study
from mralp._report.validation import Tested, tests_of, validation_section
from mralp._select.code import fit_code
from mralp.reports import ModelWarning

# A browser then fetches nothing and runs nothing, whatever the page holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_REMARKS = NO_ERROR, UNASKED, UNLISTED, WIDENED  # how the notes start that are no warnings
_REFUSALS = ValueError, np.linalg.LinAlgError, MemoryError


def write_document(study: Study, path: str | os.PathLike[str]) -> None:
    panels = Panels()
    with plain_style():
        sections = _sections(study, panels)
        panels.render()
    title = f"A model of {listed([quantity.name for quantity in study.quantities])}"
    head = element(
        "head",
        element("meta", charset="utf-8"),
        element("meta", content=_POLICY, **{"http-equiv": "Content-Security-Policy"}),
        element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        element("title", title),
        element("style", files("mralp._report").joinpath("style.css").read_text("utf-8")),
    )
    main = element("main", element("h1", title))
    for heading, parts in sections.items():
        main.append(element("section", element("h2", heading), *parts))
    main.append(element("footer", f"Made with mralp {__version__}."))
    page = element("html", head, element("body", main), lang="en")
    with replacing(path) as temporary:
        temporary.write_text(f"<!DOCTYPE html>\n{html_of(page)}\n", "utf-8")


def _sections(study: Study, panels: Panels) -> dict[str, list[Element]]:
    tests: list[Tested] = []

    def validated() -> Iterator[Element]:
        tests.extend(tests_of(study))
        yield from validation_section(tests, panels)

    def attempted(section: Callable[[], Iterator[Element]]) -> list[Element]:
        """One that cannot be made says why, and the rest are kept."""
        try:
            return list(section())
        except _REFUSALS as error:
            return [paragraph(f"This could not be made. {study.wording(text_of(error))}")]

    with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as caught:
        results = {
            "The data": list(data_section(study, panels)),
            "The prediction": attempted(lambda: maps_section(study, panels)),
            "The terms": attempted(lambda: terms_section(study, panels)),
            "The variogram": attempted(lambda: variogram_section(study, panels)),
            "Validation": attempted(validated),
        }
    problems = _problems(study, caught)
    sections = {"In short": list(opening(study, tests, problems))} | results
    sections["Warnings"] = [bullets(problems) if problems else paragraph("The checks raised none.")]
    sections["The estimates"] = list(_estimates(study))
    if study.search:
        sections["The candidates"] = list(_candidates(study))
    sections["To repeat the fit"] = list(_repetition(study))
    return sections


def _problems(study: Study, caught: list[warnings.WarningMessage]) -> list[str]:
    """Of reading the file, of the fit, and of making the report."""
    notes = study.state.metadata.notes
    problems = [note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)]
    if study.state.fitted.record.copies:
        problems.append(copies_message(study.state.fitted))
    for table in study.summary.tables:
        prefix = f"In the model of the {table.title.lower()}: " if table.title else ""
        own = (note for note in table.notes if not note.startswith(_REMARKS))
        problems += [prefix + study.wording(note) for note in own]
    for each in caught:
        if issubclass(each.category, ModelWarning):
            problems.append(f"In this report's map: {study.wording(text_of(each.message))}")
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    return list(dict.fromkeys(problems))


def _estimates(study: Study) -> Iterator[Element]:
    for table in study.summary.tables:
        if not table.rows:  # it introduces the others
            yield from choice_of(table, study.wording)
        yield from tables_of(table)
        yield from (paragraph(note) for note in table.notes if note.startswith(_REMARKS))


def _candidates(study: Study) -> Iterator[Element]:
    assert study.search is not None
    for table in study.summary.tables:
        yield from choice_of(table, study.wording) if table.rows else ()
    yield paragraph(
        "The first is given in full, and the others by how they differ from it. Each was compared "
        "with the leader of its time. Over 3,000 rows are scored in two ways, so a candidate with "
        "further terms can win though an earlier one shows a lower figure."
    )
    yield candidates_table(study.search)


def _repetition(study: Study) -> Iterator[Element]:
    if command := study.state.metadata.command:
        yield code_block(command)
    elif study.search:
        yield code_block(study.search.code)
    else:
        yield code_block(fit_code(study.constructor, _per_row_arguments(study)))
    if not command:
        columns = listed(study.state.layout.labels)
        yield paragraph(f"X is the table of {columns}, and y holds the measurements.")
    if study.answers.code:
        yield paragraph("The best single model, in Python and without the search:")
        yield code_block(study.answers.code)


def _per_row_arguments(study: Study) -> Iterator[str]:
    samples = [quantity.observed for quantity in study.quantities]
    if any(sample.noise is not None for sample in samples):
        yield "noise_variance"
    if study.answers.family.effort and any(sample.effort is not None for sample in samples):
        yield study.answers.family.effort
    is_censored = any(sample.censored is not None for sample in samples)
    if is_censored and not study.state.fitted.is_gaussian:  # and not just zeros under a transform
        yield "censored"
