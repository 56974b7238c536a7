"""The first sentences: what was fitted, how large the errors are, and what to beware of."""

import math
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from mralp._answers.blend import BlendAnswers
from mralp._report.markup import bullets, element, listed, number, paragraph
from mralp._report.study import Study
from mralp._report.validation import Tested

_LEAST_SKILL = 0.05  # as a share of the errors of always predicting the average
_COVERAGE = 0.9, 0.985  # of 95% intervals, beyond which they are doubted
_MOST_NAMES = 6
_MOST_CAUTIONS = 4  # of the warnings


def opening(study: Study, tests: list[Tested], problems: list[str]) -> Iterator[Element]:
    yield paragraph(element("strong", "What was fitted. "), " ".join(_fitted(study)))
    errors = [_errors(study, tested) for tested in tests]
    heading = element("strong", "How large the errors are. ")
    if len(errors) > 1:
        yield paragraph(heading)
        yield bullets(errors)
    else:
        yield paragraph(heading, *errors or ["That is not known, as no validation could be made."])
    yield paragraph(element("strong", "What to beware of."))
    yield bullets(_cautions(study, tests, problems))


def _few(names: list[str]) -> str:
    if len(names) > _MOST_NAMES:
        names = [*names[: _MOST_NAMES - 1], f"{len(names) - _MOST_NAMES + 1} more"]
    return listed(names)


def _fitted(study: Study) -> Iterator[str]:
    answers = study.answers
    state = study.state
    layout = state.layout
    method = "co-kriging" if study.cokriged else "kriging"
    names = _few([quantity.modelled for quantity in study.quantities])
    over = f" over {_few(list(state.coordinate_names))}" if layout.coordinates else ""
    yield f"A Gaussian-process ({method}) model of {names}{over}, from {answers.size:,} rows."
    if (replicates := answers.observed.replicates) > 1:
        yield f"It has {replicates:,} fields, which share their covariance."
    if others := [name for i, name in enumerate(layout.labels) if i not in layout.coordinates]:
        yield f"It also uses {_few(others)}."
    if not answers.family.is_conjugate:
        yield f"The values are taken to follow the family “{answers.family.identifier}”."
    if any(not part.fitted.model.transform.is_identity for _, part in study.parts):
        yield "The model transforms the values, and its results are converted back."
    if study.search:
        count = len(next(iter(study.search.candidates.values())))
        is_blend = isinstance(answers, BlendAnswers)
        kind = "blends the best of" if is_blend else "was chosen from"
        yield f"It {kind} {count} candidate(s), by how well they predicted hidden rows."


def _errors(study: Study, tested: Tested) -> str:
    name = tested.quantity.modelled
    test = tested.across
    scores = test.scores
    if "brier" in scores:
        right = test.weights @ ((test.means > 0.5) == (test.values > 0.5)) / test.weights.sum()
        return (
            f"Across gaps like those of the map, the likelier outcome of {name} was the true one "
            f"in {right:.0%} of the hidden rows. The Brier score is {number(scores['brier'], 2)}, "
            f"where always giving the average chance scores {number(test.plain['rmse'] ** 2, 2)}."
        )
    size = number(scores["mae"], 2)
    if study.state.metadata.logged:
        size += f" (a factor of {math.exp(min(scores['mae'], 99)):.3g} in {tested.quantity.name})"
    return (
        f"Across gaps like those of the map, predictions of {name} missed a hidden measurement by "
        f"{size} on average, and beside the data by {number(tested.near.scores['mae'], 2)}. The "
        f"95% intervals held {scores['coverage']:.0%} of those measurements."
    )


def _cautions(study: Study, tests: list[Tested], problems: list[str]) -> Iterator[str]:
    for tested in tests:
        yield from _doubts(tested)
    for problem in problems[:_MOST_CAUTIONS]:
        yield re.split(r"(?<=\.) (?=[A-Z])", problem)[0]
    if problems:
        yield "The section “Warnings” has them all, with their remedies."
    if any(quantity.observed.responses.censored.any() for quantity in study.quantities):
        yield (
            "Some values are only limits. A prediction within such a limit counts as right, so "
            "the true errors there are larger."
        )
    if any("dropped" in x for x in study.state.metadata.notes):
        yield "Some rows were dropped. If they are unlike the rest, the results are biased."
    yield (
        "The errors above hold within the area and the conditions that were measured. Beyond "
        "them they may be far larger."
    )


def _doubts(tested: Tested) -> Iterator[str]:
    name = tested.quantity.modelled
    test = tested.across
    if all(test.scores[score] > (1 - _LEAST_SKILL) * x for score, x in test.plain.items()):
        yield f"Across the gaps, the model predicts {name} hardly better than its average does."
    coverage = test.coverage(0.95)
    count = test.weights.sum() ** 2 / (test.weights**2).sum()
    if abs(coverage - 0.95) < 2 * math.sqrt(0.95 * 0.05 / count):
        return
    if coverage < _COVERAGE[0]:
        yield f"The intervals of {name} are too narrow across the gaps, so trust them less."
    elif coverage > _COVERAGE[1]:
        yield f"The intervals of {name} are wider across the gaps than they need be."
