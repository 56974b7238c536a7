"""What the command line knows about the data beyond their numbers."""

from dataclasses import dataclass, replace
from typing import Any

from mralp import _checks as checks


@dataclass(frozen=True)
class Metadata:
    value: str = "value"  # the name of what was measured
    logged: bool = False  # the model is of its natural logarithm
    crs: str | None = None  # as WKT
    # Of a regular raster: its bounds (west, south, east, north), then its columns and rows.
    raster: tuple[float, ...] | None = None
    command: str | None = None  # that fitted it, as a line for a shell
    notes: tuple[str, ...] = ()  # on reading the file, such as of the rows that were dropped

    @staticmethod
    def of(entry: dict[str, Any]) -> "Metadata":
        crs = entry["crs"]
        raster = entry["raster"]
        if raster is not None:
            raster = tuple(checks.numbers("raster", raster).reshape(6).tolist())
        command = entry.get("command")
        return Metadata(
            str(entry["value"]),
            bool(entry["logged"]),
            crs and str(crs),
            raster,
            None if command is None else str(command),
            tuple(map(str, entry.get("notes", ()))),
        )

    def of_response(self, name: str) -> "Metadata":
        """Several responses share all but their names."""
        return replace(self, value=name)

    @property
    def modelled(self) -> str:
        return f"log({self.value})" if self.logged else self.value
