"""Maps out, a strip of rows at a time."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mralp import __version__
from mralp._core.arrays import Floats
from mralp._data.cf import axis_attributes
from mralp._data.crs import parse_crs
from mralp._data.frames import date_text
from mralp._data.grids import Grid
from mralp._extras import require
from mralp._io.pictures import show_map

Strips = Iterable[tuple[slice, dict[str, Floats]]]  # each result is levels x rows x columns
_PICTURE_CELLS = 1500  # along a side
_NEEDS = {".tif": "rasterio", ".tiff": "rasterio", ".nc": "netCDF4"}


class Levels(NamedTuple):
    """The values of the third coordinate at which a map is made."""

    name: str
    values: Floats
    are_dates: bool

    @property
    def labels(self) -> list[str]:
        return [date_text(each) if self.are_dates else f"{each:.12g}" for each in self.values]


@dataclass(frozen=True, eq=False)
class Map:
    grid: Grid
    axes: tuple[str, str]  # the names of the coordinates
    layers: dict[str, str]  # each one's name and meaning
    crs: str | None
    geographic: bool
    levels: Levels | None = None
    is_for_the_web: bool = False  # a Cloud Optimized GeoTIFF
    prefixes: tuple[str, ...] = ("",)  # of the layers' names, one for each response

    @property
    def bands(self) -> list[str]:
        labels = [""] if self.levels is None else [f" {each}" for each in self.levels.labels]
        return [name + label for name in self.layers for label in labels]


def _write_geotiff(path: Path, page: Map, strips: Strips) -> None:
    import rasterio.shutil
    from rasterio.windows import Window

    rows, columns = page.grid.shape
    west, south, east, north = page.grid.bounds or ()
    cells = rasterio.Affine((east - west) / columns, 0, west, 0, (south - north) / rows, north)
    crs = page.crs or ("EPSG:4326" if page.geographic else None)
    settings = {"width": columns, "height": rows, "count": len(page.bands), "dtype": "float64"}
    settings |= {"compress": "deflate", "predictor": 3, "bigtiff": "if_safer", "nodata": math.nan}
    crs = crs and parse_crs(crs).to_wkt()
    with rasterio.Env(GDAL_CACHEMAX=128):
        with rasterio.open(path, "w", "GTiff", crs=crs, transform=cells, **settings) as file:
            file.descriptions = tuple(page.bands)
            for part, layers in strips:
                window = Window.from_slices(part, (0, columns))
                file.write(np.vstack([layers[name] for name in page.layers]), window=window)
        if page.is_for_the_web:
            plain = path.with_name(f"plain-{path.name}")
            for each in list(path.parent.iterdir()):  # with its .aux.xml, if it has one
                each.rename(each.with_name(f"plain-{each.name}"))
            options = {"compress": "deflate", "predictor": "yes", "overview_resampling": "average"}
            try:
                rasterio.shutil.copy(plain, path, driver="COG", bigtiff="if_safer", **options)
            except rasterio._err.CPLE_BaseError as error:
                raise OSError(str(error)) from None
            rasterio.shutil.delete(plain)
        # GDAL does not report a failure while it closes a file, but a cut-off file cannot be read.
        with rasterio.open(path) as file:
            for _, window in file.block_windows(1):
                file.read(window=window)


def _write_netcdf(path: Path, page: Map, strips: Strips) -> None:
    import netCDF4

    axes = axis_attributes(page.crs, page.geographic)
    names = list(axes)
    crs = page.crs and parse_crs(page.crs)
    try:
        with netCDF4.Dataset(path, "w") as file:
            file.setncatts({"Conventions": "CF-1.8", "source": f"mralp {__version__}"})
            for i, values in enumerate((page.grid.x, page.grid.y)):
                file.createDimension(names[i], len(values))
                axis = file.createVariable(names[i], "f8", (names[i],))
                axis[:] = values
                axis.setncatts(axes[names[i]] | {"long_name": page.axes[i]})
            if crs:
                file.createVariable("crs", "i4").setncatts(crs.to_cf())
            dimensions = (*_add_levels(file, page.levels), *names[::-1])
            for name, meaning in page.layers.items():
                layer = file.createVariable(name, "f8", dimensions, fill_value=math.nan)
                layer.setncatts({"long_name": meaning} | ({"grid_mapping": "crs"} if crs else {}))
            for part, layers in strips:
                for name in page.layers:
                    file[name][..., part, :] = layers[name] if page.levels else layers[name][0]
    except RuntimeError as error:  # how netCDF4 reports a full disk
        raise OSError(str(error)) from None


def _add_levels(file: Any, levels: Levels | None) -> list[str]:
    if levels is None:
        return []
    name = "time" if levels.are_dates else "level"
    file.createDimension(name, len(levels.values))
    axis = file.createVariable(name, "f8", (name,))
    axis[:] = levels.values
    axis.long_name = levels.name
    if levels.are_dates:
        axis.setncatts(
            {
                "axis": "T",
                "standard_name": "time",
                "units": "days since 1970-01-01",
                "calendar": "proleptic_gregorian",
            }
        )
    return [name]


def _shown(page: Map, prefix: str) -> list[str]:
    """The results of one response that a picture has."""
    shown = ["median", "lower", "upper"] if f"{prefix}median" in page.layers else ["mean", "std"]
    return [name for name in (*shown, "probability") if prefix + name in page.layers]


def _style(name: str, images: dict[str, Floats]) -> dict[str, Any]:
    if name == "probability":
        return {"cmap": "Reds", "vmin": 0, "vmax": 1}
    if "median" not in images:
        return {"cmap": "magma"} if name == "std" else {}
    least = np.nanmin(images["lower"])
    most = np.nanmax(images["upper"])
    return {"norm": "log" if least > 0 and not 0 < most <= 1 else None, "vmin": least, "vmax": most}


def _write_picture(path: Path, page: Map, strips: Strips) -> None:
    """With a row of panels for each response."""
    from matplotlib.figure import Figure

    step = math.ceil(max(page.grid.shape) / _PICTURE_CELLS)
    shown = {prefix: _shown(page, prefix) for prefix in page.prefixes}
    kept: dict[str, list[Floats]] = {start + name: [] for start in shown for name in shown[start]}
    for part, layers in strips:
        for name, parts in kept.items():
            parts.append(layers[name][0, -part.start % step :: step, ::step].copy())
    grid = Grid(page.grid.x[::step], page.grid.y[::step], page.grid.bounds)
    width = 1.8 + np.clip(4 * np.ptp(grid.x) / (np.ptp(grid.y) or 1), 1.5, 5)
    columns = max(map(len, shown.values()))
    figure = Figure((width * columns, 4.8 * len(shown)), layout="constrained")
    panels = figure.add_gridspec(len(shown), columns)
    for row, (prefix, names) in enumerate(shown.items()):
        images = {name: np.vstack(kept[prefix + name]) for name in names}
        for column, (name, image) in enumerate(images.items()):
            ax = figure.add_subplot(panels[row, column])
            title = page.layers[prefix + name]
            show_map(ax, grid, image, page.axes, title, page.geographic, _style(name, images))
    figure.savefig(path, dpi=110, format="png")


WRITERS = {
    ".tif": _write_geotiff,
    ".tiff": _write_geotiff,
    ".nc": _write_netcdf,
    ".png": _write_picture,
}


def prepare(suffix: str, page: Map) -> None:
    """Fail now, and not after the prediction."""
    if page.is_for_the_web and suffix not in (".tif", ".tiff"):
        raise ValueError("--cog is a kind of GeoTIFF. Write .tif, or leave it out.")
    if suffix == ".png":
        if len(page.bands) > len(page.layers):
            raise ValueError(
                "A picture shows one time. Give --times one value, or write .nc or .tif."
            )
        require("matplotlib", "plot", "A picture")
        return
    require(_NEEDS[suffix], "geo", f"Writing {suffix}")
    if suffix != ".nc" and page.grid.bounds is None:
        raise ValueError("A GeoTIFF needs evenly spaced cells, and this grid's are not. Write .nc.")
