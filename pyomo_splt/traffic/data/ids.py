"""Identifiers of nodes, zones and links, and the limits on how many there may be."""

import numbers
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from pyomo_splt.core.errors import InputError
from pyomo_splt.core.values import plain
from pyomo_splt.traffic.data.names import letters_and_digits

Id = Hashable
_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]{0,30}))(?:\.0*)?")
_SCIENTIFIC = re.compile(r"-?[0-9](\.[0-9]+)?[eE]\+(0?[0-9]|1[0-4])")  # As in R's 1e+05.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
# Each is well above the largest models in use.
LIMITS = {"zones": 100_000, "nodes": 10_000_000, "links": 20_000_000, "pairs": 500_000_000}


def as_id(value: Any) -> Id:
    """1, 1.0 and "1.0" are one id, the integer 1. Other text stays text, "007" included."""
    if type(value) is int:
        return value
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    if isinstance(value, str):
        whole = _WHOLE.fullmatch(value.strip())
        if not whole and _SCIENTIFIC.fullmatch(value.strip()) and float(value).is_integer():
            return int(float(value))
        return int(whole[1]) if whole else value.strip()
    if not isinstance(value, numbers.Real):
        return plain(value)  # type: ignore[no-any-return]
    is_whole = isinstance(value, numbers.Integral) or float(value).is_integer()
    return int(value) if is_whole else str(value)  # type: ignore[call-overload]


def stored_id(value: object) -> Id:
    """Return the id in a file's cell, with each accent joined to its letter as in every table."""
    found = as_id(value)
    return unicodedata.normalize("NFC", found) if isinstance(found, str) else found


def numbered(ids: Iterable[Any]) -> dict[Any, int]:
    """The place of each among the distinct ones."""
    return {one: i for i, one in enumerate(dict.fromkeys(ids))}


def check_size(kind: str, count: float, where: str) -> None:
    if count > LIMITS[kind]:
        raise InputError(f"{where}: {count:,.0f} {kind} is past the limit of {LIMITS[kind]:,}")


def listed(items: Sequence[Any], most: int = 8) -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def near_twins(ids: Iterable[Id]) -> list[str]:
    """The groups of ids that differ only in case, punctuation or leading zeros."""
    distinct = dict.fromkeys(ids)
    groups = dict[str, list[Id]]()
    if any(isinstance(one, str) for one in distinct):
        for one in distinct:
            if isinstance(one, str | int):
                key = letters_and_digits(one).lstrip("0")
                groups.setdefault(key, []).append(one)
    twins = (group for key, group in groups.items() if key and len(group) > 1)
    return [" and ".join(map(repr, group)) for group in twins]


def printable(value: Any) -> str:
    """Its text, with an escape for each character that XML, HDF5 or UTF-8 cannot hold."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(value))
