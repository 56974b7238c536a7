"""The commands and their options."""

import argparse
import re
import textwrap
from functools import partial
from typing import Any

from mralp import __version__
from mralp._model.families import DEFAULT_FAMILY, FAMILIES, RELATIVES

_EVERYDAY = (
    "help",
    "help_all",
    "output",
    "report",
    "coords",
    "value",
    "covariates",
    "raster",
    "where",
    "lonlat",
    "crs",
    "auto",
    "family",
    "transform",
    "kernel",
    "anisotropy",
    "trend",
    "at",
    "grid",
    "spacing",
    "bounds",
    "hold",
    "mask",
    "threshold",
    "quantiles",
)
_EXAMPLE = """example:
  mralp fit survey.csv --coords east north --value zinc --auto -o zinc.mralp
  mralp predict zinc.mralp --spacing 30 -o zinc.tif
  mralp validate survey.csv --coords east north --value zinc --auto"""


class _Parser(argparse.ArgumentParser):
    """Takes -1e3 for a number, as argparse does only from Python 3.14."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._negative_number_matcher = re.compile(r"-\.?\d")


class _Formatter(argparse.HelpFormatter):
    """Never breaks a line inside an option's name."""

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        return textwrap.indent(textwrap.fill(text, width, break_on_hyphens=False), indent)


def parser(is_brief: bool = True) -> argparse.ArgumentParser:
    top = _Parser(
        prog="mralp",
        description="Gaussian-process fitting and kriging of large spatial data sets.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # a short form would stop working when an option is added
    )
    top.add_argument("--version", action="version", version=f"mralp {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, usage: str = "") -> Any:
        return commands.add_parser(
            name,
            help=purpose,
            usage=f"mralp {name} {usage}[options]",
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            formatter_class=partial(_Formatter, max_help_position=30),
            allow_abbrev=False,
        )

    demo = command("demo", "fill gaps in a real elevation grid, and draw the map")
    demo.add_argument("-o", "--output", default="mralp-demo.png", help="default: %(default)s")

    fit = command("fit", "estimate a model from a file of measurements", "FILE ")
    fit.add_argument("-o", "--output", metavar="MODEL", help="where to save the model")
    fit.add_argument(
        "--groups", metavar="NAME", help="for --auto: leave out whole groups, such as stations"
    )
    fit.add_argument("--report", metavar="HTML", help="also write a report that can be handed on")
    _add_fitting(fit)

    predict = command("predict", "predict at points or on a grid", "MODEL ")
    _add_predicting(predict)

    validate = command(
        "validate", "score a fit, or a saved model, by leave-one-out and by blocks", "FILE "
    )
    validate.add_argument(
        "-o", "--output", metavar="PNG", help="the diagnostic picture; default: mralp-validate.png"
    )
    validate.add_argument(
        "--blocks",
        type=int,
        default=50,
        metavar="N",
        help="blocks of equal counts, left out in five folds; default: %(default)s",
    )
    validate.add_argument(
        "--groups", metavar="NAME", help="leave out whole groups, such as stations, and not blocks"
    )
    _add_fitting(validate)

    report = command("report", "describe a saved model in one HTML file", "MODEL ")
    report.add_argument("model", metavar="MODEL", help="from `mralp fit`")
    report.add_argument(
        "-o", "--output", metavar="HTML", default="mralp-report.html", help="default: %(default)s"
    )
    _add_running(report)

    for each in (fit, predict, validate):
        each.add_argument("--help-all", action="help", help="describe every option")
        if is_brief:
            _abridge(each)
    return top


def _abridge(command: Any) -> None:
    """Leave the rarer options their names alone, so that the help fits on a screen."""
    rare = [
        action
        for action in command._actions
        if action.option_strings and action.dest not in _EVERYDAY
    ]
    command.epilog = f"More: {' '.join(action.option_strings[0] for action in rare)}"
    for action in rare:
        action.help = argparse.SUPPRESS


def _add_fitting(command: Any) -> None:
    command.add_argument(
        "file", metavar="FILE", help="a table, a raster, or a vector file of points"
    )
    command.add_argument("--json", action="store_true", help="print the result as one JSON object")
    add = command.add_argument_group("columns, by name or by number from 1").add_argument
    add(
        "--coords",
        nargs="+",
        metavar="NAME",
        help="east, north, and perhaps depth or time",
    )
    add("--value", metavar="NAME", help="what was measured, or a raster's band")
    add(
        "--cokrige",
        nargs="+",
        default=[],
        metavar="NAME",
        help="further responses, fitted with the value; any of them may have empty cells",
    )
    add("--covariates", nargs="+", default=[], metavar="NAME", help="numbers, dates or classes")
    add(
        "--classes",
        nargs="+",
        default=[],
        metavar="NAME",
        help="covariates whose numbers are classes",
    )
    _add_rasters(add)
    add("--noise-variance", metavar="NAME", help="known error variances, added to the nugget")
    add("--trials", metavar="NAME", help="for binomial: the value counts successes out of these")
    add("--exposure", metavar="NAME", help="the time, area or population behind a count or amount")
    add(
        "--censored",
        nargs="?",
        const=True,
        metavar="NAME",
        help="read values such as <0.5 and >100; or a column of < and >, or of -1, 0 and 1",
    )
    add(
        "--where",
        action="append",
        default=[],
        metavar="NAME=TEXT",
        help="keep matching rows; * and ? are wildcards",
    )
    add("--lonlat", action="store_true", help="the coordinates are longitude, then latitude")
    add("--crs", help="of the coordinates, such as EPSG:32633")
    add(
        "--log", action="store_true", help="model and report the logarithm; maps are converted back"
    )
    _add_reading(command)

    add = command.add_argument_group(
        "model; a value that is given is a start unless fixed"
    ).add_argument
    add("--auto", action="store_true", help="choose the model by blocked validation")
    add("--blend", action="store_true", help="as --auto, but predict with several good models")
    add(
        "--family",
        choices=[*FAMILIES, *RELATIVES],
        metavar="NAME",
        help=f"{', '.join(FAMILIES)}; with --auto {' or '.join(RELATIVES)}; "
        f"default: {DEFAULT_FAMILY}",
    )
    add("--family-parameters", nargs="+", default=[], metavar="NAME=VALUE", help="such as df=4")
    add("--non-stationary", action="store_true", help="let the variances vary over the map")
    add("--transform", choices=["log", "power"], help="of skewed values; results keep their units")
    add(
        "--kernel",
        help="exponential, matern32 (default), matern52, matern, gaussian, spherical; or terms, "
        "as in 'matern32(x,y,by=year)+smooth(depth)+random(vessel)'",
    )
    add("--nu", type=float, help="the smoothness of matern, which is otherwise estimated")
    add(
        "--anisotropy",
        choices=["axes", "rotated", "dipping", "zonal"],
        metavar="KIND",
        help="axes, rotated, dipping, or on the globe zonal",
    )
    add("--variance", type=float, help="of the field")
    add("--length-scale", type=float, nargs="+", metavar="LENGTH", help="in km with --lonlat")
    add("--angle", type=float, help="in degrees, anticlockwise from the first coordinate")
    add("--dip", type=float, help="in degrees, of that axis, upwards")
    add("--roll", type=float, help="in degrees, about that axis")
    add("--nugget", type=float, help="the error variance")
    add("--fixed", nargs="+", default=[], metavar="NAME", help="such as nugget or length_scale")
    add(
        "--trend",
        choices=["none", "constant", "linear", "quadratic"],
        metavar="KIND",
        help="none, constant (default), linear or quadratic",
    )
    add("--method", choices=["ml", "reml", "ols"], help="default: ml")
    add("--seed", type=int, default=0, help="default: %(default)s")

    add = command.add_argument_group(
        "approximation; all but the first are for mralp, mra and mlp"
    ).add_argument
    add(
        "--approximation",
        default="balanced",
        choices=["fast", "balanced", "accurate", "exact", "neighbours", "mralp", "mra", "mlp"],
        help="default: %(default)s",
    )
    add("--splits", type=int, nargs="+", metavar="J", help="children of a region, level by level")
    add("--knots", nargs="+", metavar="N", help='a count or "all", once or for each level')
    add(
        "--rank", type=int, nargs="+", metavar="R", help="of the projection, once or for each level"
    )
    add("--tol", type=float, nargs="+", help="the projection's target error, instead of a rank")
    add("--projection", choices=["randomized", "eigen"], help="default: randomized")
    add("--taper", metavar="KIND:RANGE", help="such as spherical:100 or wendland:100")
    add("--partition", choices=["area", "count"], help="default: area")
    add("--domain", type=float, nargs="+", metavar="X", help="the lower corner, then the upper one")
    _add_running(command)


def _add_predicting(command: Any) -> None:
    command.add_argument("model", metavar="MODEL", help="from `mralp fit`")
    command.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help=".csv, .tsv, .parquet, .xlsx, .gpkg, .shp or .geojson; for a grid .tif, .nc or .png. "
        "Default: CSV on standard output",
    )
    group = command.add_argument_group("where; by default the raster that was fitted")
    add = group.add_mutually_exclusive_group().add_argument
    add("--at", metavar="FILE", help="rows, points, polygons to average over, or a raster's cells")
    add("--grid", metavar="COLUMNSxROWS", help="such as 500x400")
    add("--spacing", type=float, help="the size of a cell, in the units of the coordinates")
    add = group.add_argument
    add(
        "--bounds",
        type=float,
        nargs=4,
        metavar=("WEST", "SOUTH", "EAST", "NORTH"),
        help="of the grid; default: those of the data",
    )
    add(
        "--hold",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a third coordinate or a covariate, the same everywhere",
    )
    _add_rasters(add)
    add(
        "--times",
        nargs="+",
        metavar="T",
        help="a map at each of these values of the third coordinate",
    )
    add(
        "--mask", metavar="FILE", help="map only inside polygons, a raster's nonzero cells, or hull"
    )
    add("--coords", nargs="+", metavar="NAME", help="if the table calls them something else")
    add = command.add_argument_group("what").add_argument
    add("--threshold", type=float, help="add the probability of exceeding this value")
    add("--include-nugget", action="store_true", help="of a new measurement, not of the field")
    add("--quantiles", type=float, nargs="+", default=[], metavar="Q", help="such as 0.1 0.9")
    add("--total", action="store_true", help="of each polygon, from a density per squared unit")
    add("--terms", action="store_true", help="add the trend and each term, on the link's scale")
    add(
        "--all-responses",
        action="store_true",
        help="of each co-kriged response, as NAME_mean and so on",
    )
    add("--crs", help="of the targets and of the output; default: their own, or the model's")
    add("--cog", action="store_true", help="write a Cloud Optimized GeoTIFF")
    _add_reading(command)
    _add_running(command)


def _add_rasters(add: Any) -> None:
    add(
        "--raster",
        action="append",
        default=[],
        metavar="NAME=FILE",
        help="a covariate, from a raster on any grid",
    )


def _add_reading(command: Any) -> None:
    add = command.add_argument_group("reading a file").add_argument
    add(
        "--missing",
        nargs="+",
        action="extend",
        default=[],
        metavar="TEXT",
        help="marks of a missing value, besides empty, NA, N/A and NaN; NAME=TEXT for one column",
    )
    add(
        "--decimal", choices=[".", ","], metavar="MARK", help=". or , where a number reads two ways"
    )
    add("--encoding", help="such as cp1252 or cp932; found out by default")
    add("--sheet", "--layer", help="of a workbook or a GeoPackage")
    add("--dates", choices=["day-first", "month-first"], help="where 01/02/2024 reads two ways")


def _add_running(command: Any) -> None:
    add = command.add_argument_group("running").add_argument
    add("--threads", type=int, metavar="N", help="default: all cores, or OMP_NUM_THREADS")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster, whose workers then do the work")
