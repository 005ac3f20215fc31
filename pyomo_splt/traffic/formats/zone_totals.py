"""A number of trips for each zone, such as the productions."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from pyomo_splt.core import values
from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.ids import Id, as_id, check_size
from pyomo_splt.traffic.data.sources import Frame
from pyomo_splt.traffic.formats import frames


class Labelled(Protocol):
    """A mapping or a pandas Series."""

    def items(self) -> Any: ...


ZoneTotals: TypeAlias = Labelled | Frame | Sequence[float] | Floats


def is_unlabelled(source: object) -> bool:
    return isinstance(source, list | tuple | np.ndarray)


def read(source: Any, name: str, order: Sequence[Id] | None) -> dict[Id, float]:
    """Return each zone's total. `order` has the zones of a plain list; by default they are 1 to n."""
    totals: dict[Id, float] = {}
    for label, cell in _entries(source, name, order):
        zone = as_id(label)
        if zone is None or zone in ("", "nan"):
            raise InputError(f"the {name} have a zone whose id is blank")
        if zone in totals:
            raise InputError(f"the {name} list zone {zone} twice")
        trips = values.plain(cell)
        if not (values.is_number(trips) and 0 <= trips < np.inf):
            raise InputError(
                f"the {name} of zone {zone} are {trips!r}; they must be a finite number ≥ 0"
            )
        totals[zone] = float(trips)
    check_size("zones", len(totals), f"the {name}")
    return totals


def _entries(source: Any, name: str, order: Sequence[Id] | None) -> list[tuple[object, object]]:
    if is_unlabelled(source):
        cells = values.items(source, name)
        zones = range(1, len(cells) + 1) if order is None else order
        if len(cells) != len(zones):
            raise InputError(f"there are {len(cells)} {name}, but {len(zones)} zones")
        return list(zip(zones, cells, strict=True))
    if frames.is_frame(source):
        if source.shape[1] != 1:
            raise InputError(
                f"the {name} are a frame with {source.shape[1]} columns; give one column, "
                f"with the zones for its index, as in frame.set_index('zone')['{name}']"
            )
        source = source.iloc[:, 0]
    if not (isinstance(source, Mapping) or hasattr(source, "iloc")):
        raise values.refusal(source, name, "a mapping or a Series by zone, or a list")
    return list(source.items())
