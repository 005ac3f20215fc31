"""A GMNS link table's numbers, under the specification's names or those of its dialects.

The same columns serve a network and its changes. NaN is a blank throughout.
"""

import re
from collections.abc import Collection

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.data.figures import either
from pyomo_splt.traffic.data.network import DELAYS
from pyomo_splt.traffic.data.units import MILE, Units
from pyomo_splt.traffic.formats.columns import VDF
from pyomo_splt.traffic.formats.table import Table, without_unit

_TYPES = {"0": "bpr", "1": "conical", "conic": "conical", "": "", **{name: name for name in DELAYS}}
# TAPLite's QVDF, BPR2 and signal delays, whose alpha and beta are BPR's.
_NEAR_BPR = ("2", "3", "6")
_CLASS_TOLL = re.compile(r"(?:vdf)?toll(?!grp|group|id|type|flag|weight|factor)(\D.*)")


def value(table: Table, name: str) -> Floats:
    """A column of the network, where its VDF_ twin comes first."""
    numbers = table.numbers(name)
    return either(table.numbers(f"VDF_{VDF[name]}"), numbers) if name in VDF else numbers


def in_miles(table: Table) -> bool:
    return any(any(table.texts(name)) for name in ("vdf_length_mi", "vdf_free_speed_mph"))


def scales(units: Units, in_miles: bool) -> tuple[float, float]:
    """Return the factors that turn the cells of `length` and `free_speed` into the network's units.

    Its lengths are in miles, or else in the column's own unit. Its speeds are in that unit an hour.
    """
    length, speed = units.sizes
    metres = MILE if in_miles else length
    return length / metres, speed / metres


def length_and_speed(table: Table, units: Units, in_miles: bool) -> tuple[Floats, Floats]:
    """Return the rows' lengths and speeds in the network's units. TAPLite's columns come first."""
    to_length, to_speed = scales(units, in_miles)
    mile = 1.0 if in_miles else MILE / units.sizes[0]
    miles = table.numbers("vdf_length_mi") * mile
    miles[miles < 0] = np.nan
    length = either(miles, table.numbers("length") * to_length)
    mph = table.numbers("vdf_free_speed_mph") * mile
    return length, either(mph, table.numbers("free_speed") * to_speed)


def delays(
    table: Table, formulas: Collection[str], notes: list[str]
) -> tuple[list[str], Floats, Floats]:
    """Each row's delay function, or "", with its alpha and beta."""
    alpha = value(table, "alpha")
    beta = value(table, "beta")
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
        if match := _CLASS_TOLL.fullmatch(without_unit(name)):
            use = match[1].removesuffix("1") if name.lower().startswith("vdf") else match[1]
            table.names = {**table.names, f"the toll of {use}": (match[0],)}
            if table.is_numeric(f"the toll of {use}"):
                found[use] = name, table.numbers(f"the toll of {use}")
    return found
