"""Each pair's trips and least cost, as a result keeps them for warm starts, comparisons and pivots."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import archives
from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.files import PathLike
from pyomo_splt.traffic.data.ids import Id, numbered

FILE = "state.npz"
FORMAT = "pyomo_splt result"
HEADER = ("classes", "zones")
ARRAYS = ("pair_ptr", "origin_class", "origin_zone", "destination", "trips", "cost")


class Pairs(NamedTuple):
    """The pairs of zones that have trips, origin by origin. Classes and zones are places in the two lists."""

    classes: list[str]
    zones: list[Id]
    pair_ptr: Ints  # Where each origin's pairs begin.
    origin_class: Ints
    origin_zone: Ints
    destination: Ints
    trips: Floats  # In vehicles.
    cost: Floats
    # The costs that demand answers to: empty where they are `cost`, and None where an old file lacks them.
    pivot_cost: Floats | None = np.zeros(0)

    @staticmethod
    def of(header: dict[str, Any], arrays: dict[str, Any]) -> "Pairs":
        """Build the pairs from the contents of state.npz."""
        zones = [as_typed(zone) for zone in header["zones"]]
        summary = header["summary"]
        differs = summary.get("model") == "so" or "theta" in summary
        pivot_cost = arrays.get("pivot_cost", None if differs else np.zeros(0))
        given = {name: arrays[name] for name in ARRAYS}
        return Pairs(header["classes"], zones, **given, pivot_cost=pivot_cost)

    def of_class(self, name: str, values: Floats) -> tuple[list[Id], Ints, Ints, Floats]:
        """The zones, and each of the class's pairs' two ends and its value."""
        count = np.diff(self.pair_ptr)
        in_class = np.repeat(self.origin_class == self.classes.index(name), count)
        origin = np.repeat(self.origin_zone, count)[in_class]
        return self.zones, origin, self.destination[in_class], values[in_class]

    def keys(self, classes: list[str], zones: list[Id]) -> Ints:
        """A number for each pair among those of these classes and zones, or -1."""
        place = numbered(zones)
        known = numbered(classes)
        count = np.diff(self.pair_ptr)
        zone = np.array([place.get(zone, -1) for zone in self.zones], np.int64)
        layer = np.array([known.get(name, -1) for name in self.classes])
        k, o = np.repeat([layer[self.origin_class], zone[self.origin_zone]], count, axis=1)
        d = zone[self.destination]
        return np.where((k < 0) | (o < 0) | (d < 0), -1, (k * len(zones) + o) * len(zones) + d)

    def matched(self, other: "Pairs", values: Floats) -> Floats:
        """The other's values for these pairs, with NaN where it lacks one."""
        if self[:2] == other[:2] and all(map(np.array_equal, self[2:6], other[2:6])):
            return values
        theirs, mine = (side.keys(self.classes, self.zones) for side in (other, self))
        return look_up(theirs, values, mine)


def as_typed(zone: Any) -> Any:
    """Restore an id that was a tuple, which JSON turned into a list."""
    return tuple(map(as_typed, zone)) if isinstance(zone, list) else zone


def look_up(keys: Ints, values: Floats, wanted: Ints) -> Floats:
    """Return the value of each wanted key, or NaN for a key that is missing."""
    if not (keys[1:] > keys[:-1]).all():
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        values = values[order]
    if not len(keys):
        return np.full(len(wanted), np.nan)
    at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[at] == wanted, values[at], np.nan)


def is_folder(source: Any) -> bool:
    """Whether it names the folder of a result."""
    return isinstance(source, str | os.PathLike) and Path(source, FILE).exists()


def of_folder(folder: PathLike, whose: str = "") -> Pairs:
    """Read the pairs of a result's folder. `whose` begins any message."""
    if (found := load(Path(folder, FILE))) is None:
        why = "was written before results kept their costs; assign it again"
        raise InputError(f"{whose}{folder} {why}")
    return found


def load(path: Path) -> Pairs | None:
    """Read the pairs of state.npz. A file from before version 4 has none."""
    earlier = (archives.ArchiveLayout(FORMAT, version, (), ()) for version in (1, 2, 3))
    fourth = archives.ArchiveLayout(FORMAT, 4, (*HEADER, "summary"), ARRAYS)
    fifth = fourth._replace(version=5, arrays=(*ARRAYS, "pivot_cost"))
    header, arrays = archives.load(path, fifth._replace(version=6), fifth, fourth, *earlier)
    return Pairs.of(header, arrays) if arrays else None
