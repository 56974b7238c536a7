"""Further starts where two fields lie on one map, as a maximum may give them the wrong roles.

A response alone may show only their sum. The first starts then have the two the wrong way round, or
leave one of them with nothing to do but stand in for noise.
"""

from itertools import combinations

from scipy.stats import gmean

from mralp._core.arrays import Floats
from mralp._model.coregionalisation import Coregionalisation
from mralp._model.field.component import Field
from mralp._model.parameters import Parameter, Values

_APART = 15.0  # a ratio of two ranges, or of two variances, that leaves the smaller in doubt
_SHORTER = 2.0  # the range with which that one starts again, beside the other's


def _rivals(field: Field) -> tuple[int, int] | None:
    """The first two terms that are single fields of the same columns."""
    columns = {}
    for term, numbers in enumerate(field.terms):
        binding = field.bindings[numbers[0]]
        if len(numbers) == 1 and field.lengths(numbers[0]):
            columns[term] = sorted(binding.active), binding.by, binding.classes
    return next(((a, b) for a, b in combinations(columns, 2) if columns[a] == columns[b]), None)


def other_roles(
    tables: Coregionalisation, values: Values, free: tuple[Parameter, ...]
) -> list[Values]:
    field = tables.terms
    if (pair := _rivals(field)) is None:
        return []
    parts = {term: field.terms[term][0] for term in pair}
    lengths = {term: field.lengths(part) for term, part in parts.items()}
    if not all(key in free for term in pair for key in (*lengths[term], *tables.table_keys[term])):
        return []
    ranges = {term: float(gmean([values[key] for key in lengths[term]])) for term in pair}
    matrices = tables.tables(values)

    def moved(term: int, size: float, matrix: Floats) -> Values:
        own = {key: values[key] * size / ranges[term] for key in lengths[term]}
        return own | tables.entries(term, matrix)

    starts = []
    a, b = pair
    if len({field.parts[part]._with(length_scale=None) for part in parts.values()}) > 1:
        starts.append(values | moved(a, ranges[b], matrices[b]) | moved(b, ranges[a], matrices[a]))
    for lead, other in (pair, pair[::-1]):
        is_faint = matrices[lead].trace() > _APART * matrices[other].trace()
        is_noise = ranges[lead] > _APART * ranges[other]
        if is_faint or (is_noise and matrices[lead].trace() > matrices[other].trace()):
            half = matrices[lead] / 2
            start = moved(lead, ranges[lead], half) | moved(other, ranges[lead] / _SHORTER, half)
            if tables.table_keys[-1][0] in free:
                start |= tables.entries(-1, matrices[-1] + matrices[other])
            starts.append(values | start)
    return starts
