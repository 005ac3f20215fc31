"""A GMNS link table's numbers, under the specification's names or those of its dialects.

The same columns serve a network and its changes. NaN is a blank throughout.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.traffic.data.network import DELAYS
from pyomo_splt.traffic.formats.columns import VDF
from pyomo_splt.traffic.formats.table import Table, simplify
from pyomo_splt.traffic.formats.units import MILE, Units

_TYPES = {"0": "bpr", "1": "conical", "conic": "conical", "": "", **{name: name for name in DELAYS}}
# TAPLite's QVDF, BPR2 and signal delays, whose alpha and beta are BPR's.
_NEAR_BPR = ("2", "3", "6")
_CLASS_TOLL = re.compile(r"(?:vdf)?toll(?!grp|group|id|type|flag|weight|factor)([a-z].*)")


@dataclass(eq=False)
class Geometry:
    """What a network's times and capacities were worked out from."""

    units: Units
    metres: float  # In one unit of `Network.length`.
    lanes: Floats
    lane_capacity: Floats
    speed: Floats  # In units of `Network.length` an hour.
    timed: Ints  # Flags for links whose time was given, and is not length / speed.

    def take(self, rows: Ints | list[int]) -> "Geometry":
        arrays = self.lanes, self.lane_capacity, self.speed, self.timed
        return Geometry(self.units, self.metres, *(array[rows] for array in arrays))


def either(first: Floats, second: Floats) -> Floats:
    return np.where(np.isnan(first), second, first)


def value(table: Table, name: str) -> Floats:
    """A column of the network, where its VDF_ twin comes first."""
    numbers = table.numbers(name)
    return either(table.numbers(f"VDF_{VDF[name]}"), numbers) if name in VDF else numbers


def in_miles(table: Table) -> bool:
    return any(any(table.texts(name)) for name in ("vdf_length_mi", "vdf_free_speed_mph"))


def length_and_speed(table: Table, units: Units, metres: float) -> tuple[Floats, Floats]:
    """In the unit of so many metres, and in that unit an hour."""
    length, speed = units.sizes
    miles, mph = (
        table.numbers(n) * (MILE / metres) for n in ("vdf_length_mi", "vdf_free_speed_mph")
    )
    return (
        either(np.where(miles < 0, np.nan, miles), table.numbers("length") * (length / metres)),
        either(mph, table.numbers("free_speed") * (speed / metres)),
    )


def minutes(length: Floats, speed: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(length == 0, 0.0, 60 * length / speed)


def delays(
    table: Table, formulas: Collection[str], notes: list[str]
) -> tuple[list[str], Floats, Floats]:
    """Each row's delay function, or "", with its alpha and beta."""
    alpha, beta = value(table, "alpha"), value(table, "beta")
    types = np.array([str(kind).lower() for kind in table.ids("VDF_type", True)], str)
    for kind in sorted(set(types.tolist()) - {*_TYPES, *formulas}):
        whose = "own" if kind in _NEAR_BPR else "the default"
        if kind not in _NEAR_BPR:
            alpha[types == kind] = beta[types == kind] = np.nan
        notes.append(
            f"{table.path}: vdf_type {kind} is a delay that is not implemented, so its "
            f"{(types == kind).sum():,} links have BPR's, with {whose} alpha and beta"
        )
    pairs = zip(table.ids("delay", True), types.tolist(), strict=True)
    kinds = [
        str(name).lower() or (kind if kind in formulas else _TYPES.get(kind, "bpr"))
        for name, kind in pairs
    ]
    conical = np.array(kinds, str) == "conical"
    if conical.any():
        a, b = (np.where(v > 0, v, np.nan) for v in map(table.numbers, ("conic_a", "conic_b")))
        b = either(b, np.where(np.isnan(a), beta, np.nan))
        alpha = np.where(conical, either(a, alpha), alpha)
        with np.errstate(divide="ignore", invalid="ignore"):
            other = conical & (b > 0) & (np.abs(b * (2 * alpha - 2) / (2 * alpha - 1) - 1) > 1e-3)
        if other.any():
            notes.append(
                f"{table.where(int(other.argmax()))}: a conical delay's b is always (2α − 1)/(2α − 2),"
                f" so vdf_beta or conic_b is overruled on {other.sum():,} links"
            )
    return kinds, alpha, beta


def class_tolls(table: Table) -> dict[str, tuple[str, Floats]]:
    """For each use with a column such as toll_truck or VDF_toll_auto: that name, and its values."""
    found = {}
    for name in table.header:
        if match := _CLASS_TOLL.fullmatch(simplify(name)):
            use = match[1].removesuffix("1") if name.lower().startswith("vdf") else match[1]
            table.names = {**table.names, f"the toll of {use}": (match[0],)}
            if table.is_numeric(f"the toll of {use}"):
                found[use] = name, table.numbers(f"the toll of {use}")
    return found
