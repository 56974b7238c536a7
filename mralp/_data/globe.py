"""Longitudes and latitudes, as points on a sphere and as variables for a trend."""

from dataclasses import dataclass

import numpy as np

from mralp._core.arrays import Floats
from mralp._messages import Argument, InputError, Row, Text
from mralp._solver.covariance import to_frame

RADIUS = 6371.0  # km
_POLAR = 87.0  # beyond this latitude, a trend in the longitude would twist around the pole


def check_degrees(lon: Floats, lat: Floats) -> None:
    beyond = (abs(lat) > 90) | (abs(lon) > 720)
    if beyond.any():
        row = int(beyond.argmax())
        raise InputError(
            Text(
                "With ",
                Argument("lonlat", True),
                f", {beyond.sum():,} row(s) have a latitude beyond ±90 or a longitude beyond "
                "±720, first ",
                Row(row),
                f" (longitude {lon[row]:g}, latitude {lat[row]:g}).",
            ),
            "The columns may be swapped (longitude comes first), or the coordinates may be "
            "projected.",
        )


def _canonical(lon: Floats) -> Floats:
    """From 0 to 360, rounded to 0.01 mm so that every convention gives the same bits."""
    return np.round(lon % 360, 10) % 360


def _unit_vectors(lon: Floats, lat: Floats) -> Floats:
    around = np.radians(_canonical(lon))
    up = np.radians(lat)
    girth = np.where(abs(lat) == 90, 0, np.cos(up))
    return np.c_[girth * np.cos(around), girth * np.sin(around), np.sin(up)]


@dataclass(frozen=True)
class Globe:
    """Where the data are. The axes point east, north and up there, so that cuts run across them."""

    longitude: float
    latitude: float
    regional: bool  # the data lie within 90 degrees of that longitude, and away from the poles
    turns: int  # what the user's longitudes add to it, in multiples of 360

    @staticmethod
    def around(lon: Floats, lat: Floats) -> "Globe":
        check_degrees(lon, lat)
        x, y, z = _unit_vectors(lon, lat).sum(axis=0)
        longitude, latitude = np.round(
            np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]), 4
        )
        regional = bool((abs((lon - longitude + 180) % 360 - 180) < 90).all())
        regional &= bool(abs(lat).max() < _POLAR or np.ptp(_canonical(lon - longitude + 180)) < 10)
        return Globe(float(longitude), float(latitude), regional, round((lon[0] - longitude) / 360))

    def points(self, lon: Floats, lat: Floats) -> Floats:
        """In km, so that distances are chords."""
        check_degrees(lon, lat)
        return to_frame(_unit_vectors(lon, lat), RADIUS * self._axes())

    def _axes(self) -> Floats:
        up, east = _unit_vectors(self.longitude + np.array([0, 90]), np.array([self.latitude, 0]))
        return np.array([east, np.cross(up, east), up])

    def degrees(self, points: Floats) -> Floats:
        """The way back, with longitudes that do not jump inside a region."""
        x, y, z = (points @ self._axes()).T
        lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        return self.trend_variables(lon, lat) if self.regional else np.c_[lon, lat]

    def trend_variables(self, lon: Floats, lat: Floats) -> Floats:
        """The degrees themselves in a region. Around the globe they jump, so unit vectors serve."""
        if not self.regional:
            return _unit_vectors(lon, lat)
        offset = (_canonical(lon) - self.longitude + 180) % 360 - 180
        offset = np.where(abs(lat) == 90, 0, offset)
        return np.c_[self.longitude + 360 * self.turns + offset, lat]

    def trend_names(self, lon: str, lat: str) -> list[str]:
        return [lon, lat] if self.regional else ["earth_x", "earth_y", "earth_z"]
