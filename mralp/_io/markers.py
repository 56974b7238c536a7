"""Numbers that stand for a missing value: those given with --missing, and the usual ones."""

import re
import warnings

import numpy as np

from mralp._core.arrays import Flags, Floats
from mralp._io.table import Reading, plain

_USUAL: tuple[float, ...] = (-9, -99, -999, -999.9, -999.25, -999.99, -9999, -9999.9, -9999.99)
_USUAL += (-99999, -999999, -32767, -32768, -2147483648)
_USUAL += (999.9, 9999, 9999.9, 99999, 999999, 32767, 65535)
_HUGE = 1e20  # fill values are of this size or more


def markers_of(name: str, reading: Reading) -> list[str]:
    """NAME=TEXT is for one column. A bare zero is for what was measured, if that is there."""
    measured = [] if reading.value is None else [reading.value, *reading.cokriged]
    is_other = bool(measured) and plain(name) not in map(plain, measured)
    markers = []
    for text in map(str.strip, reading.missing):
        column, sign, mark = text.rpartition("=")
        if sign and plain(column) == plain(name):
            markers.append(mark.strip())
        elif not (is_other and re.fullmatch(r"0[.,]?0*", text)):
            markers.append(text)
    return markers


def _equal(values: Floats, marker: float) -> Flags:
    """Also if it has been through single precision."""
    with np.errstate(over="ignore"):
        rounded = float(np.float32(marker))
    return np.asarray((values == marker) | ((values == rounded) & np.isfinite(rounded)))


def drop_markers(
    values: Floats, name: str, reading: Reading, packing: tuple[float, float] = (1, 0)
) -> None:
    """Turn the numbers given with --missing into NaN.

    If a scale and an offset have unpacked the values, a marker may be from before that or after.
    """
    scale, offset = packing
    for text in markers_of(name, reading):
        try:
            marker = float(text.replace(",", "."))
        except ValueError:
            continue
        values[_equal(values, marker)] = np.nan
        if _HUGE <= abs(marker) < np.inf:  # which is printed with fewer digits than it has
            values[abs(values - marker) < 1e-5 * abs(marker)] = np.nan
        elif packing != (1, 0):
            for unpacked in (marker, marker * scale + offset):
                values[np.isclose(values, unpacked, rtol=2e-7, atol=0)] = np.nan


def warn_of_markers(values: Floats, name: str) -> bool:
    """Point out any numbers that look like markers, and say whether there were some."""
    lowest = np.fmin.reduce(values, axis=None, initial=np.inf)
    highest = np.fmax.reduce(values, axis=None, initial=-np.inf)
    suspects = [marker for marker in _USUAL if lowest - 1 < marker < highest + 1]
    if max(-lowest, highest) >= _HUGE:
        huge = np.unique(values[np.isfinite(values) & (abs(values) >= _HUGE)])
        suspects += huge.tolist() if len(huge) < 3 else []
    has_warned = False
    for marker in suspects:
        if count := np.count_nonzero(_equal(values, marker)):
            # A real value has neighbours; a marker stands apart.
            near = np.count_nonzero(abs(values - marker) < 0.6 * abs(marker)) - count
            if near == 0 or (abs(marker) > 99 and count > max(2, near / 10)):
                text = f"{marker:g}" if abs(marker) >= _HUGE else str(marker)
                warnings.warn(
                    f"{count:,} value(s) of {name!r} are {text}, and are used as they are. If "
                    f"that marks a missing value, add --missing={text}.",
                    stacklevel=2,
                )
                has_warned = True
    return has_warned
