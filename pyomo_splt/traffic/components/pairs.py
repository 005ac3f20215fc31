"""Finding the pairs of a demand model by the keys that index a Flows' `trips`."""

from collections.abc import Hashable

import numpy as np

from pyomo_splt.core.arrays import offsets
from pyomo_splt.traffic.components.model import PairKey, commodities, label
from pyomo_splt.traffic.data.ids import numbered
from pyomo_splt.traffic.instances.instance import Instance


class PairIndex:
    """Finds a pair's place among all the pairs of an instance's origins."""

    def __init__(self, instance: Instance) -> None:
        self._origins = instance.origins
        self._places = numbered(commodities(instance))
        self._zones = numbered(map(label, instance.zones))
        # By origin: the place of its first pair.
        self.first = offsets([len(origin.trips) for origin in instance.origins]).tolist()

    def find(self, key: object) -> tuple[int, int]:
        """Return the number of the pair's origin, and the pair's place among its destinations."""
        if isinstance(key, tuple) and len(key) == 3:
            q = self._places.get(key[:2])
            zone = self._zones.get(key[2])
            if q is not None and zone is not None:
                origin = self._origins[q]
                k = int(np.searchsorted(origin.destinations, zone))
                if origin.terms and zone in origin.destinations[k : k + 1]:
                    return q, k
        raise KeyError(
            f"{key!r} is no (class, origin, destination) that a demand model has trips for"
        )

    def matching(self, pattern: tuple[Hashable | slice, ...]) -> list[PairKey]:
        """List the pairs that a Pyomo slice matches, and perhaps others."""
        if len(pattern) != 3 or Ellipsis in pattern:
            pattern = (slice(None),) * 3
        of_class, of_origin, of_destination = pattern
        labels = list(self._zones)
        found: list[PairKey] = []
        for (name, zone), q in self._places.items():
            origin = self._origins[q]
            if not (origin.terms and _matches(of_class, name) and _matches(of_origin, zone)):
                continue
            destinations = origin.destinations
            if not isinstance(of_destination, slice):
                destinations = destinations[destinations == self._zones.get(of_destination, -1)]
            found += [(name, zone, labels[d]) for d in destinations.tolist()]
        return found


def _matches(wanted: object, given: object) -> bool:
    return isinstance(wanted, slice) or wanted == given
