"""One term of a model on given axes: a curve with its band, a map, or effects with intervals."""

from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.grids import Grid
from mralp._estimate.responses.state import ResponseState
from mralp._estimate.state import ModelState
from mralp._io.pictures import BAND, add_colour_scale, as_map, label, show_band, show_map
from mralp._predict.grids import grid_over
from mralp._predict.terms import TermPredictor
from mralp._solver.places import place_numbers
from mralp._solver.stacking import labelled

_STEPS = 200  # along a curve
_CELLS = 100  # along a side of a map
_MISSED = 5  # a field this much larger at its places than in any cell is shown at those
_PLACES = 2000  # that are looked at
_NAMED = 30  # levels


class TermPictures:
    def __init__(self, state: ModelState, threads: int) -> None:
        self._model = state
        self._field = state.fitted.model.field
        self._points = state.fitted.sample.unlabelled
        self._predictor = TermPredictor(state.fitted, threads)

    def show(self, term: int, ax: Any) -> Any:
        addend = self._model.fitted.covariance.addends[self._field.addends.index(term)]
        # The last class, a `by` of one, and a middling value of any other coordinate.
        held = np.quantile(self._points, 0.5, axis=0, method="lower")
        held[addend.classes] = self._points[:, addend.classes].max(axis=0)
        held[[i for i in addend.by if i not in addend.active]] = 1
        if addend.splines:
            return self._smooth(term, addend.splines[0].column, held, ax)
        if not addend.active:
            return self._effects(term, addend.classes[0], held, ax)
        shown = addend.active[: 3 if self._is_on_globe(addend.active) else 2]
        others = [i for i in addend.active + addend.classes if i not in shown]
        where = ", ".join(f"{self._name(i)} = {self._text(i, held[i])}" for i in others)
        title = self._field.titles[term] + (f"\nat {where}" if where else "")
        if len(shown) > 1:
            return self._map(term, shown, held, title, ax)
        x = np.linspace(*self._range(shown[0]), _STEPS)
        return self._curve(x, self._moments(term, held, shown, x[:, None]), shown[0], title, ax)

    def _is_on_globe(self, dimensions: list[int]) -> bool:
        return self._field.space.along(dimensions).on_sphere

    def _column(self, dimension: int) -> int:
        return [slot.dimension for slot in self._field.space.slots].index(dimension)

    def _name(self, dimension: int) -> str:
        return self._model.layout.labels[self._column(dimension)]

    def _text(self, dimension: int, value: float) -> str:
        return self._model.layout.text_of(self._column(dimension), value)

    def _range(self, dimension: int) -> tuple[float, float]:
        values = self._points[:, dimension]
        margin = 0.0 if np.ptp(values) else 0.5
        return values.min() - margin, values.max() + margin

    def _moments(
        self,
        term: int,
        held: Floats,
        dimensions: list[int],
        values: Floats,
        basis: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """The mean and the std, where some dimensions take these values."""
        points = np.tile(held, (len(values), 1))
        points[:, dimensions] = values
        state = self._model
        whole_basis = np.zeros((len(points), state.fitted.sample.basis.shape[1]))
        own = state.columns if isinstance(state, ResponseState) else slice(None)
        if basis is not None:
            whole_basis[:, own] = basis
        scale: Floats | float
        if isinstance(state, ResponseState):
            points = labelled(points, state.fitted.number)
            scale = state.fitted.response.spread
        else:
            scale = state.fitted.model.targets(points, whole_basis).scale
        mean, variance = self._predictor.term(term, points, whole_basis)
        return mean * scale, np.sqrt(variance) * scale

    def _curve(
        self, x: Floats, moments: tuple[Floats, Floats], dimension: int, title: str, ax: Any
    ) -> Any:
        show_band(ax, x, self._model.layout.is_date(self._column(dimension)), *moments)
        return label(ax, self._name(dimension), "effect", title)

    def _smooth(self, term: int, dimension: int, held: Floats, ax: Any) -> Any:
        """With its straight part, which is zero at the column's mean."""
        state = self._model
        x = np.linspace(*self._range(dimension), _STEPS)
        basis = None
        if self._field.parts[self._field.terms[term][0]].period is None:
            variable = state.layout.variable_names.index(self._name(dimension))
            slope = state.trend.rotation[state.trend.terms.index((variable,))]
            basis = np.outer(x - self._points[:, dimension].mean(), slope)
        moments = self._moments(term, held, [dimension], x[:, None], basis)
        return self._curve(x, moments, dimension, self._field.titles[term], ax)

    def _effects(self, term: int, dimension: int, held: Floats, ax: Any) -> Any:
        levels = self._points[place_numbers(self._points[:, [dimension]])[1], dimension]
        mean, std = self._moments(term, held, [dimension], levels[:, None])
        order = np.argsort(mean)
        ranks = np.arange(len(order))
        ax.errorbar(ranks, mean[order], BAND * std[order], fmt=".", ecolor="0.7", elinewidth=1)
        name = self._name(dimension)
        if len(order) > _NAMED:
            return label(ax, f"{name}, ranked", "effect", self._field.titles[term])
        names = [self._text(dimension, level) for level in levels[order]]
        ax.set_xticks(ranks, names, rotation=90, parse_math=False)
        return label(ax, name, "effect", self._field.titles[term])

    def _map(self, term: int, shown: list[int], held: Floats, title: str, ax: Any) -> Any:
        globe = self._model.layout.globe if self._is_on_globe(shown) else None
        if globe is None:
            (west, east), (south, north) = map(self._range, shown)
            grid = Grid.regular([west, south, east, north], _CELLS, _CELLS)
        else:
            grid = grid_over(self._model, (_CELLS, _CELLS))
        ((_, x, y),) = grid.strips(globe is not None)
        places = np.c_[x, y] if globe is None else globe.points(x, y)
        image = self._moments(term, held, shown, places)[0].reshape(grid.shape)
        own = self._points[:: len(self._points) // (50 * _PLACES) + 1, shown]
        own = own[place_numbers(own)[1]]
        at_places = self._moments(term, held, shown, own)[0] if len(own) <= _PLACES else 0 * image
        is_missed = abs(at_places).max() > _MISSED * abs(image).max()
        reach = abs(at_places if is_missed else image).max() or 1.0
        style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        names = self._name(shown[0]), self._name(shown[1])
        if not is_missed:
            return show_map(ax, grid, image, names, title, globe is not None, style)
        x, y = (own if globe is None else globe.degrees(own)).T
        dots = ax.scatter(x, y, c=at_places, edgecolors="0.4", linewidths=0.5, **style)
        add_colour_scale(ax, dots)
        return as_map(ax, names, title, globe is not None)
