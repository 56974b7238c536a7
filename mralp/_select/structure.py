"""The further terms that the columns allow, and the candidates with those that the rows suggest."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._data.geometry import search_in, thinned
from mralp._data.roles import Roles
from mralp._data.timeline import timeline_of
from mralp._estimate.pilot import PilotSearch
from mralp._inference.neighbours import Ordering
from mralp._model.field.component import Field
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Parameter, total_variance
from mralp._progress import SILENT
from mralp._select.candidates import Candidate, Separable, Term
from mralp._select.problem import MANY_LEVELS, Problem, is_nested, many_classes
from mralp._select.screening import Proposal, Screen
from mralp._select.trials import COMPARED_ROWS, Trial
from mralp._solver.places import place_numbers
from mralp._solver.spline import Spline
from mralp._solver.sums.plan import MOST_LEVELS
from mralp.kernels import Exponential
from mralp.terms import RandomEffect, Smooth

_FEWEST_VALUES = 6  # of a smooth's column, or within its period
_YEARS = (365.25, 52.1786, 12.0, 1.0)  # in days, weeks, months and years
_FEWEST_CYCLES = 1.5
_LEAST_SHARE = 0.005  # a term's variance, over that of a held-out prediction
_ROWS_A_LEVEL = 15
_MOST_PLACES = 4000  # of a lasting field, beyond which it is dear
_DENSE_ROWS = 5000  # up to which any terms are quick
_REPEATS = 0.1  # the share of the rows that must be at an earlier row's place
_NO_RANGE = 1e-3  # a length scale, over the distance between close places
_KNOTS = 150
_LASTING_RANGE = 0.15  # over the extent, in the screen
_LIKELIER = 8.0  # in log-likelihood


class Structure:
    def __init__(self, problem: Problem, ordering: Ordering, safe: Candidate, seed: int) -> None:
        self._problem = problem
        self._ordering = ordering
        self._safe = safe
        self._seed = seed
        self._layout = problem.layout
        self._timeline = timeline_of(problem.space, problem.points)
        self.needed = tuple(map(self._random, problem.must_be_random))
        self.supported: set[Term] = set(self.needed)  # which need not gain clearly in the folds

    def base_among(self, leaders: list[Trial]) -> Trial:
        """Surfaces and thinned rows do not go with further terms. At stations, a second scale
        stands in for what lasts."""
        plain = [x for x in leaders if x.candidate.stationary and x.candidate.rows == "all"]
        if self._timeline is not None and self._timeline.has_stations:
            plain = [x for x in plain if len(x.model.field.parts) == 1]
        return plain[-1]

    def candidates(
        self, base: Trial, idle_in: Callable[[Candidate], list[Term]]
    ) -> list[Candidate]:
        """With the base's main field; and with the safe one, as the base's may have been making up
        for a missing term. The screen's neighbours miss some of a field, so a fit confirms it."""
        if self._problem.table is None:
            return []
        safe = base.candidate
        if safe.smoothness != "matern32":
            safe = replace(safe, smoothness=self._safe.smoothness)
        terms = self._screened(base)
        is_lasting = any(isinstance(term.kernel, Exponential) for term in terms)
        separable = self._separable(base, safe, is_lasting or bool(self.needed))
        if terms:
            idle = idle_in(replace(separable or safe, terms=self.needed + terms))
            terms = self._with_straight_parts([term for term in terms if term not in idle])
        terms = self.needed + terms
        self.supported.update(terms)
        fields = [*([safe, base.candidate] if terms else []), *filter(None, [separable])]
        candidates = [replace(field, terms=terms) for field in fields]
        if others := tuple(x for x in map(self._random, self._costly_classes) if x not in terms):
            candidates.append(replace(safe, terms=terms + others))
        return list(dict.fromkeys(candidates))

    def _screened(self, base: Trial) -> tuple[Term, ...]:
        proposals = [*self._of_covariates(), *self._of_time(), *self._of_places(base)]
        if not proposals:
            return ()
        assert base.gaussian_rows is not None
        assert base.predicted is not None
        basis = base.gaussian_rows.basis
        if self._many_classes:  # their own coefficients would leave nothing to find
            roles = Roles(groups=(*self._problem.must_be_random, *self._many_classes))
            basis = self._problem.with_roles(roles, base.candidate.trend)[1].basis
        covariance = base.model.covariance(base.values)
        screen = Screen(base.gaussian_rows, covariance, base.values[NUGGET], self._ordering)
        least = _LEAST_SHARE * float(np.nanmean(base.predicted.sigma**2))
        passed = screen.passing(proposals, basis, least)
        terms = [each.term for each in proposals if each.term in passed]
        return self._with_straight_parts(terms)

    def _with_straight_parts(self, terms: list[Term]) -> tuple[Term, ...]:
        """A cycle alone would take a covariate out of the trend."""
        for column in self._layout.covariates:
            if self._cycle(column, _YEARS[0]) in terms:
                terms.append(self._smooth(column))
        return tuple(dict.fromkeys(terms))

    def _random(self, column: int) -> Term:
        words = f"a random effect of {self._layout.labels[column]}"
        return Term(RandomEffect(self._problem.name(column)), words)

    def _smooth(self, column: int) -> Term:
        return Term(
            Smooth(self._problem.name(column)), f"a smooth of {self._layout.labels[column]}"
        )

    def _cycle(self, column: int, period: float) -> Term:
        words = f"a cycle of {period:g} in {self._layout.labels[column]}"
        return Term(Smooth(self._problem.name(column), period=period), words)

    @cached_property
    def _many_classes(self) -> list[int]:
        return many_classes(self._layout, self._problem.size)

    @property
    def _costly_classes(self) -> list[int]:
        """Their own coefficients add much noise, even if they have no effect."""
        most = self._problem.size / _ROWS_A_LEVEL
        return [i for i in self._many_classes if len(self._layout.classes_of(i) or ()) > most]

    def _of_covariates(self) -> Iterator[Proposal]:
        labels = self._problem.labels
        for column in self._layout.covariates:
            values = self._problem.column(column)
            levels, firsts = place_numbers(values[:, None])
            is_class = bool(self._layout.classes_of(column))
            are_groups = not is_class and labels is not None and np.array_equal(values, labels)
            if column in self._many_classes or (are_groups and len(firsts) <= MOST_LEVELS):
                yield Proposal(self._random(column), levels)
            elif not is_class and len(firsts) >= _FEWEST_VALUES:
                yield Proposal(
                    self._smooth(column), values, Spline.of(values, Smooth.size, None, False)
                )
                yield from self._cycles(column) if self._layout.is_date(column) else ()

    def _cycles(self, column: int) -> Iterator[Proposal]:
        """Numbers may count any of the usual units."""
        times = self._problem.column(column)
        for period in _YEARS[:1] if self._layout.is_date(column) else _YEARS:
            phases = np.unique(np.floor(times / period % 1 * 12 + 1e-6) % 12)
            if np.ptp(times) >= _FEWEST_CYCLES * period and len(phases) >= _FEWEST_VALUES - 2:
                spline = Spline.of(times, Smooth.size, period, False)
                yield Proposal(self._cycle(column, period), times, spline)

    @cached_property
    def _time(self) -> int:
        """Its column."""
        assert self._timeline is not None
        return [x.dimension for x in self._problem.space.slots].index(self._timeline.dimension)

    @cached_property
    def _place(self) -> tuple[str | int, ...]:
        columns = (i for i in self._layout.coordinates if i != self._time)
        return tuple(map(self._problem.name, columns))

    def _of_time(self) -> Iterator[Proposal]:
        timeline = self._timeline
        if timeline is None:
            return
        yield from self._cycles(self._time)
        count = len(timeline.firsts)
        is_quick = count <= _MOST_PLACES or self._problem.size <= _DENSE_ROWS
        if is_quick and count >= MANY_LEVELS:
            places = self._problem.points[timeline.firsts][:, timeline.others]
            lasting = Term(Exponential(active_dims=self._place), "a lasting field")
            yield Proposal(lasting, timeline.place, loadings=self._loadings(places))

    def _loadings(self, places: Floats) -> Floats:
        """Of an exponential field at those places, on some knots among them."""
        extent = float(np.linalg.norm(np.ptp(places, axis=0)))
        knots = thinned(places, extent / 100, _KNOTS, np.random.default_rng(self._seed))
        distances = np.linalg.norm(places[:, None] - places[knots], axis=2)
        cross = np.exp(-distances / (_LASTING_RANGE * extent))
        sizes, axes = np.linalg.eigh(cross[knots])
        return np.asarray(cross @ axes / np.sqrt(np.maximum(sizes, 1e-9)))

    def _of_places(self, base: Trial) -> Iterator[Proposal]:
        """No column need name them: their random effect is a field of no range."""
        problem = self._problem
        timeline = self._timeline
        points = problem.points if timeline is None else problem.points[:, timeline.others]
        place, firsts = place_numbers(points)
        if not MANY_LEVELS <= len(firsts) <= (1 - _REPEATS) * problem.size:
            return
        if (timeline and len(firsts) > _MOST_PLACES) or self._has_a_column(place):
            return
        distances = search_in(points[firsts]).query(points[firsts[:_MOST_PLACES]], [2])[0]
        length = 10.0 ** math.floor(math.log10(_NO_RANGE * np.quantile(distances, 0.1)))
        kernel = Exponential(length_scale=length, active_dims=timeline and self._place)
        yield Proposal(Term(kernel, "an offset for each place"), place)

    def _has_a_column(self, place: Integers) -> bool:
        columns = (self._problem.column(i) for i in self._problem.must_be_random)
        return any(is_nested(column, place) for column in columns)

    def _separable(self, base: Trial, beside: Candidate, has_offsets: bool) -> Candidate | None:
        """If Vecchia's likelihood prefers a product to one kernel of all the coordinates. It cannot
        tell while the places' offsets are in the rows."""
        problem = self._problem
        if self._timeline is None or not self._place:
            return None
        if base.has_sites and problem.size > _DENSE_ROWS:  # the tree's would be coarse
            return None
        assert base.gaussian_rows is not None
        product = Separable(self._place, problem.name(self._time))
        is_flat = len(self._place) == 2 and beside.anisotropy in ("rotated", "zonal")
        anisotropy = "axes" if len(self._place) > 2 else beside.anisotropy if is_flat else None
        candidate = replace(beside, separable=product, anisotropy=anisotropy)
        if has_offsets:
            return candidate
        model = Model(Field.of(candidate.field, problem.space))
        lengths = 1 / np.linalg.norm(base.model.covariance(base.values).terms[0].metric, axis=0)
        start = dict.fromkeys(model.keys, 0.0) | {NUGGET: base.values[NUGGET]}
        start[Parameter("variance")] = total_variance(base.values)
        for key in model.field.lengths(0):
            spatial = float(np.exp(np.log(lengths[self._timeline.others]).mean()))
            start[key] = spatial * (1 + 0.01 * key.axis)
        start[Parameter("length_scale", 1)] = float(lengths[self._timeline.dimension])
        values = []
        for each, first in ((model, start), (base.model.gaussian_part, base.values)):
            free = tuple(key for key in each.keys if key != NUGGET or not base.has_sites)
            pilot = PilotSearch(base.gaussian_rows, each, free, self._ordering, SILENT)
            pilot.use(COMPARED_ROWS)
            values.append(pilot.maximise({key: first[key] for key in each.keys}).score.value)
        return candidate if values[0] > values[1] + _LIKELIER else None
