"""The `trips` of a `Flows` with a demand model, whose members are built one at a time."""

from typing import Any

import numpy as np
from pyomo.core import Any as AnyIndex
from pyomo.core import NonNegativeReals
from pyomo.core.base.var import IndexedVar

from pyomo_splt.core.arrays import offsets
from pyomo_splt.traffic.components.model import commodities, label
from pyomo_splt.traffic.data.ids import numbered
from pyomo_splt.traffic.instances.instance import Instance


class PairIndex:
    """Finds a pair's place among all the pairs of an instance's origins."""

    def __init__(self, instance: Instance) -> None:
        self._origins = instance.origins
        self._places = numbered(commodities(instance))
        self._zones = numbered(map(label, instance.zones))
        self.first = offsets([len(origin.trips) for origin in instance.origins]).tolist()

    def find(self, key: Any) -> tuple[int, int]:
        """The origin, and the place among its destinations."""
        if (
            isinstance(key, tuple)
            and len(key) == 3
            and key[:2] in self._places
            and key[2] in self._zones
        ):
            origin = self._origins[q := self._places[key[:2]]]
            zone = self._zones[key[2]]
            k = int(np.searchsorted(origin.destinations, zone))
            if origin.terms and zone in origin.destinations[k : k + 1]:
                return q, k
        raise KeyError(
            f"{key!r} is no (class, origin, destination) that a demand model has trips for"
        )

    def matching(self, pattern: tuple[Any, ...]) -> list[tuple[Any, ...]]:
        """At least the pairs that a slice could match."""
        if len(pattern) != 3 or Ellipsis in pattern:
            pattern = (slice(None),) * 3
        labels = list(self._zones)
        found = []
        for key, q in self._places.items():
            if self._origins[q].terms and all(
                isinstance(p, slice) or p == k for p, k in zip(pattern, key, strict=False)
            ):
                destinations = self._origins[q].destinations
                if not isinstance(pattern[2], slice):
                    destinations = destinations[destinations == self._zones.get(pattern[2], -1)]
                found += [(*key, labels[d]) for d in destinations.tolist()]
        return found


class LazyTrips(IndexedVar):
    """As with any sparse Var, iteration gives the members that exist. A slice first builds those that it matches."""

    def __init__(self) -> None:
        super().__init__(AnyIndex, dense=False, within=NonNegativeReals)

    def __getitem__(self, key: Any) -> Any:
        flows = self.parent_block()
        parts = key if isinstance(key, tuple) else (key,)
        if any(part is Ellipsis or isinstance(part, slice) for part in parts):
            for pair in flows._pairs.matching(parts):
                self[pair]
            return super().__getitem__(key)
        if key not in self:
            q, k = flows._pairs.find(key)
            flows._adopt(key, super().__getitem__(key), q, k)
        return super().__getitem__(key)
