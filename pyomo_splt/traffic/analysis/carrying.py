"""The first test of every last check: does each origin's flow carry its trips?"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse, indices
from pyomo_splt.core.jit import kernel
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.layers import Layer, Origin
from pyomo_splt.traffic.instances.layout import Layout


class FlowFault(Exception):
    """Its text completes a sentence that begins "the flows"."""


class Load(NamedTuple):
    """One origin's trips between nodes of the layout, in passenger-car equivalents."""

    source: int
    sinks: Ints
    trips: Floats

    def by_node(self, nodes: int) -> Floats:
        """Return the trips that end at each node."""
        return np.bincount(self.sinks, self.trips, nodes)


def load_of(layout: Layout, origin: Origin, trips: Floats) -> Load:
    """Return the load of an origin that has these trips, in vehicles."""
    sinks = indices(layout.sink.take(origin.destinations))
    return Load(int(layout.source[origin.zone]), sinks, origin.layer.pce * trips)


class OpenArcs(NamedTuple):
    """The layout's graph, and those of its arcs that one class may use."""

    nodes: int
    tail: Ints
    head: Ints
    arc: Ints  # For each arc of the class's graph, that of the layout.

    @staticmethod
    def of(layout: Layout, layer: Layer) -> "OpenArcs":
        return OpenArcs(
            layout.nodes, indices(layout.tail), indices(layout.head), indices(layer.arc)
        )

    def ends(self) -> tuple[Ints, Ints]:
        """Return the tails and the heads of the class's own arcs."""
        return self.tail[self.arc], self.head[self.arc]


@dataclass(eq=False)
class Carried:
    """The sums over some origins of one class."""

    flow: Floats  # By arc of the layout.
    miss: Floats  # By node: what arrives, less what should. Those of the origins may add up.
    worst: dict[int, float]  # By an origin's place: the most that it misses a node's demand by.

    @staticmethod
    def nothing(arcs: OpenArcs) -> "Carried":
        return Carried(np.zeros(len(arcs.tail)), np.zeros(arcs.nodes), {})

    def measure(self, arcs: OpenArcs, place: int, load: Load, flows: Sparse) -> None:
        """Add one origin's flows, which should carry this load."""
        balance = np.empty(arcs.nodes)
        given = arcs.tail, arcs.head, arcs.arc, flows
        self.worst[place] = _imbalance(*given, *load, balance, self.flow)
        self.miss += balance

    def add(self, other: "Carried") -> None:
        """Add the sums over other origins."""
        self.flow += other.flow
        self.miss += other.miss
        self.worst |= other.worst


def class_flows(
    solved: Instance, point: Sequence[Sparse], trips: Iterable[Floats], allowed: float
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Measure how each origin's flows carry these trips, and return what `accepted` does."""
    layout = solved.layout
    arcs = {layer.name: OpenArcs.of(layout, layer) for layer in solved.layers}
    carried = {name: Carried.nothing(own) for name, own in arcs.items()}
    point = point[: len(solved.origins)]  # A demand with no trips still has one block.
    for place, (origin, due, flows) in enumerate(zip(solved.origins, trips, point, strict=True)):
        name = origin.layer.name
        carried[name].measure(arcs[name], place, load_of(layout, origin, due), flows)
    return accepted(solved, carried, allowed)


def accepted(
    solved: Instance, carried: dict[str, Carried], allowed: float
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Return each class's flows by arc and misses by node, if no origin misses a node by more than is `allowed`."""
    for place, origin in enumerate(solved.origins):
        if not carried[origin.layer.name].worst[place] <= allowed:
            raise FlowFault(f"do not carry the trips from {solved.zones[origin.zone]}")
    flows = {name: sums.flow for name, sums in carried.items()}
    misses = {name: sums.miss for name, sums in carried.items()}
    return flows, misses


@kernel
def _imbalance(
    tail: Ints,
    head: Ints,
    arcs: Ints,
    flows: Sparse,
    source: int,
    sinks: Ints,
    trips: Floats,
    balance: Floats,
    flow: Floats,
) -> float:
    """The most that one origin's flow misses a node's demand by.

    Leaves each node's miss in `balance`, and adds that flow, over `arcs`, to `flow`.
    """
    balance[:] = 0.0
    worst = 0.0
    for e in range(len(flows.idx)):
        if flows.idx[e] < len(arcs):
            a = arcs[flows.idx[e]]
            amount = flows.value[e]
            balance[head[a]] += amount
            balance[tail[a]] -= amount
            flow[a] += amount
            worst = max(worst, -amount)
    for k in range(len(sinks)):
        balance[sinks[k]] -= trips[k]
        balance[source] += trips[k]
    for v in range(len(balance)):
        worst = max(worst, abs(balance[v]))
    return worst
