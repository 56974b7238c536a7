"""`mralp predict`."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from mralp import _checks as checks
from mralp._access import all_states, first_state
from mralp._data.crs import parse_crs
from mralp._io import map_writers, table_writers
from mralp._io.atomic import check_output
from mralp._io.rasters import is_raster
from mralp._io.vectors import DRIVERS
from mralp.cli import maps, note, rows
from mralp.cli.places import Places
from mralp.cli.quantities import Quantities
from mralp.cli.settings import pairs
from mralp.model import load_on


def run(options: Namespace) -> None:
    name = Path(options.output or "out.csv").name.lower()
    suffix = ".tsv.gz" if name.endswith(".tsv.gz") else Path(name).suffix
    checks.choice(
        "The output's extension", suffix, [*table_writers.WRITERS, *DRIVERS, *map_writers.WRITERS]
    )
    if options.output:
        rasters = (text for _, text in pairs(options.raster, "--raster"))
        check_output(options.output, options.model, options.at, options.mask, *rasters)
    if options.bounds and not options.grid and options.spacing is None:
        raise ValueError("--bounds goes with --grid or --spacing.")
    model = load_on(options.client, options.model, options.threads, {})
    state = first_state(model)
    state.fitted.require_one_replicate("The command line")
    quantities = Quantities(model, options, suffix)
    if (
        options.crs
        and state.geographic
        and not state.layout.crs
        and (crs := parse_crs(options.crs)).is_geographic
    ):
        for each in all_states(model):
            each.layout = replace(each.layout, crs=crs.to_wkt())  # its datum was not known
    places = Places(state, options)
    if options.at and not is_raster(Path(options.at)):
        if suffix in map_writers.WRITERS or options.times or options.cog:
            raise ValueError(
                "A .tif, .nc or .png file holds a grid, as --times and --cog need. Use --grid or "
                "--spacing, or write .csv."
            )
        model.verbose = sys.stderr.isatty()
        rows.run(quantities, places, options, suffix)
    else:
        maps.run(quantities, places, options, suffix)
    for path, count in places.lacking.items():
        if count:
            note(f"{count:,} target(s) get no prediction, as {path} has no data there")
    if options.output:
        note(f"saved {options.output}")
