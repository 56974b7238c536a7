"""Cases of 100,000 rows with exact draws: their points lie on a lattice, which an FFT can draw."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from .cases import Case

ROWS, DRAWS = 100_000, 4
_FINE = 2048  # nodes along a side, where the points are scattered


def _drawn(
    nodes: np.ndarray, steps: list[float], nu: float, nugget: float
) -> tuple[Case, np.ndarray]:
    """Circulant embedding. `steps` are the lattice's, in length scales."""
    shape = [fft.next_fast_len(2 * int(last) + 2) for last in nodes.max(axis=0)]
    lags = [
        s * np.minimum(np.arange(n), n - np.arange(n)) for n, s in zip(shape, steps, strict=True)
    ]
    x = np.sqrt(2 * nu * sum(lag**2 for lag in np.ix_(*lags)))
    spectrum = fft.fftn(np.exp(-x) * (1 + x if nu == 1.5 else 1)).real
    assert spectrum[spectrum < 0].sum() > -1e-3 * nugget * spectrum.size, "no exact embedding"
    root = np.sqrt(np.maximum(spectrum, 0) / spectrum.size)
    rng = np.random.default_rng(1)
    fields = []
    for _ in range(DRAWS // 2):
        noise = rng.standard_normal((*shape, 2)).view(complex)[..., 0]
        pair = fft.fftn(root * noise, overwrite_x=True)[tuple(nodes.T)]
        fields += [pair.real, pair.imag]
    draws = np.transpose(fields) + np.sqrt(nugget) * rng.standard_normal((len(nodes), DRAWS))
    return Case(nodes * np.array(steps), nu, 1.0, nugget), draws


def _scattered(side: int, dimensions: int, count: int) -> np.ndarray:
    chosen = np.random.default_rng(0).choice(side**dimensions, count, replace=False)
    return np.transpose(np.unravel_index(chosen, (side,) * dimensions))


def _uniform(nu: float, nugget: float, density: float) -> tuple[Case, np.ndarray]:
    """`density` is in rows a length scale squared."""
    return _drawn(_scattered(_FINE, 2, ROWS), [(ROWS / density) ** 0.5 / _FINE] * 2, nu, nugget)


def _tracks() -> tuple[Case, np.ndarray]:
    ends = np.random.default_rng(0).random((2, 100, 2))
    ends[:, :50, 0], ends[:, 50:, 1] = [[0], [1]], [[0], [1]]
    points = ends[0] + np.linspace(0, 1, ROWS // 100)[:, None, None] * (ends[1] - ends[0])
    nodes = np.rint(points.reshape(-1, 2) * (_FINE - 1)).astype(int)
    return _drawn(nodes, [(ROWS / 90) ** 0.5 / _FINE] * 2, 1.5, 0.03)


def _panel() -> tuple[Case, np.ndarray]:
    """Five stations a length scale squared, and six days a length scale."""
    nodes = np.c_[_scattered(128, 2, 500).repeat(200, 0), np.tile(np.arange(200), 500)]
    return _drawn(nodes, [10 / 128, 10 / 128, 1 / 6], 0.5, 0.1)


LATTICES: dict[str, Callable[[], tuple[Case, np.ndarray]]] = {
    "uniform, 1/2, 0.02": lambda: _uniform(0.5, 0.02, 250),
    "uniform, 1/2, 0.4": lambda: _uniform(0.5, 0.4, 250),
    "uniform, 3/2, 0.02": lambda: _uniform(1.5, 0.02, 160),
    "uniform, 3/2, 0.4": lambda: _uniform(1.5, 0.4, 160),
    "tracks, 3/2, 0.03": _tracks,
    "grid, 3/2, 1e-6": lambda: _drawn(
        np.indices((316, 316)).reshape(2, -1).T, [1 / 12] * 2, 1.5, 1e-6
    ),
    "cube, 3/2, 0.1": lambda: _drawn(
        _scattered(128, 3, ROWS), [(ROWS / 50) ** (1 / 3) / 128] * 3, 1.5, 0.1
    ),
    "panel, 1/2, 0.1": _panel,
}
