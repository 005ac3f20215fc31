"""Telling what a file is, so that a refusal can say so."""

import re
from pathlib import Path

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.formats import text, tntp
from pyomo_splt.traffic.formats.columns import LINK_NAMES
from pyomo_splt.traffic.formats.table import simplify
from pyomo_splt.traffic.formats.tables import PAIR_NAMES

_SWAPPED = "give the network first and the demand second; are they swapped?"


def is_omx(path: Path) -> bool:
    return path.suffix.lower() == ".omx" or text.read_bytes(path, 4) == b"\x89HDF"


def is_tntp(path: Path) -> bool:
    return path.suffix.lower() == ".tntp" or tntp.recognise(text.glimpse(path))


def _kind(path: Path) -> str | None:
    if is_omx(path):
        return "demand"
    start = text.glimpse(path)
    if is_tntp(path):
        if re.search(r"(?im)^[^\S\n]*origin\s+\d", start):
            return "demand"
        return "network" if re.search(r"(?i)<\s*NUMBER OF LINKS", start) else None
    for line in start.splitlines()[:50]:
        cells = set(map(simplify, re.split("[,;\t|]", line)))
        if all(cells & set(LINK_NAMES[name]) for name in ("from", "to", "capacity")):
            return "network"
        if all(cells & set(names) for names in PAIR_NAMES.values()):
            return "demand"
    return None


def explain(error: InputError, path: Path, wanted: str) -> InputError:
    """The error, unless the file is a demand where a network is wanted, or the other way round."""
    kind = _kind(path) if path.is_file() else None
    if kind in (None, wanted):
        return error
    return InputError(f"{path}, line 1: this is a {kind} and not a {wanted}; {_SWAPPED}")
