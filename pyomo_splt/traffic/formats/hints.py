"""What the user says about a network's files, beside naming them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pyomo_splt.core import values
from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.options import suggestion
from pyomo_splt.traffic.data.units import Units

OTHER_FILES = ("nodes", "zones", "counts", "turns", "classes")


class Hints(NamedTuple):
    encoding: str | None
    units: Units
    mapping: dict[str, Any]  # From our names for the links' columns to the file's.
    formulas: dict[str, Any]
    lane_capacity: float | None
    two_way: bool
    snap: float | None  # In metres. It is given only where nodes may be made from the lines' ends.


def by_file(columns: Any) -> dict[str, dict[str, Any]]:
    """A name such as "counts.count" is for that file, and a plain one is for the "links"."""
    if not (columns is None or isinstance(columns, Mapping)):
        raise OptionError(f"columns must map our names to those of the file, not be {columns!r}")
    found: dict[str, dict[str, Any]] = {file: {} for file in ("links", *OTHER_FILES)}
    for name, theirs in (columns or {}).items():
        file, _, part = str(name).rpartition(".")
        if (file or "links") not in found:
            raise OptionError(f"columns: {name!r} names no file{suggestion(file, OTHER_FILES)}")
        if theirs is not None and theirs is not False:  # Those set a column aside.
            theirs = values.label(theirs, f"columns[{name!r}]")
        found[file or "links"][part] = theirs
    return found
