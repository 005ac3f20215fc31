"""The origins' flows as they come from dask workers: packed, and with the sums that the last check needs of them."""

import zlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, overload

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse, floats, indices
from pyomo_splt.traffic.analysis.carrying import Carried, Load, load_of
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.packing import Packed, unpack


def checksum(load: Load) -> int:
    """Return a number by which two processes can tell that they have the same trips from an origin."""
    of_nodes = zlib.crc32(indices(load.sinks).data, load.source)
    return zlib.crc32(floats(load.trips).data, of_nodes)


def unpacked(packed: Packed, loads: Sequence[Load], nodes: int) -> Iterator[Sparse]:
    """Yield the flows of the origins that have these loads. A worker checks exactly what the user will get."""
    return unpack(packed, (load.by_node(nodes) for load in loads))


class BatchSums(NamedTuple):
    """What the batches found, by class, and the data from which they found it."""

    carried: dict[str, Carried]
    least: dict[str, float]  # The cost if every trip had its pair's least.
    costs: dict[str, Floats]  # By arc of the layout.
    checksums: list[int]  # By origin.

    def hold_for(self, instance: Instance, costs: dict[str, Floats]) -> bool:
        """Return whether the batches had the instance's own trips, and these costs.

        Their trips came from the engine's problem, which the last check does not take on trust.
        """
        if not all(np.array_equal(cost, self.costs.get(name, ())) for name, cost in costs.items()):
            return False
        loads = (load_of(instance.layout, origin, origin.trips) for origin in instance.origins)
        return list(map(checksum, loads)) == self.checksums


class PackedPoint(Sequence[Sparse]):
    """A vector of flows for each origin, with none round a circuit. They are unpacked when one is first read."""

    def __init__(
        self, instance: Instance, bundles: list[tuple[Ints, Packed]], had_circuits: bool
    ) -> None:
        """Each of the `bundles` has its origins' places in the instance, and their flows."""
        self._layout = instance.layout
        self._origins = list(instance.origins)
        self._bundles = bundles
        self.had_circuits = had_circuits  # Whether taking them out changed the links' flows.
        self.sums: BatchSums | None = None

    def __len__(self) -> int:
        return len(self._origins)

    @overload
    def __getitem__(self, place: int) -> Sparse: ...

    @overload
    def __getitem__(self, place: slice) -> list[Sparse]: ...

    def __getitem__(self, place: int | slice) -> Sparse | list[Sparse]:
        return self._vectors[place]

    @cached_property
    def _vectors(self) -> list[Sparse]:
        layout = self._layout
        by_place: dict[int, Sparse] = {}
        for places, packed in self._bundles:
            origins = [self._origins[place] for place in places]
            loads = [load_of(layout, origin, origin.trips) for origin in origins]
            by_place.update(
                zip(places.tolist(), unpacked(packed, loads, layout.nodes), strict=True)
            )
        return [by_place[place] for place in range(len(self))]
