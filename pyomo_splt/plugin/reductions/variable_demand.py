"""Reading a network that is not plain as one source, variable demand and ordinary arcs.

However it was typed, variable demand is a set of arcs that meet in one node, the hub. Trips return to the
source, and excess demand leaves it. With an origin total the hub is that row. Reversing every arc turns a
model by destination into one by origin.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from pyomo_splt.core.arrays import Flags, Floats, Ints

_HUBS = 2  # The nodes that are tried, since one arc alone has two ends.


class Arcs(NamedTuple):
    """A network as it was typed, in which any arc may have bounds."""

    tail: Ints
    head: Ints
    lower: Floats
    upper: Floats
    falling: Flags  # The arc's slope may be negative.
    private: Flags  # The arc has a term to itself.
    shared: Flags  # The arc is in a term of the objective with other arcs.
    demand: Floats  # By node.

    def reversed(self) -> "Arcs":
        return self._replace(tail=self.head, head=self.tail, demand=-self.demand)


class Reading(NamedTuple):
    """One way to divide a network's arcs into roads and variable demand."""

    arcs: Arcs  # As typed, or all reversed.
    source: int
    hub: int
    trips: Ints  # The arcs that are variable demand.
    node: Ints  # By trip: its destination.
    sign: Floats  # By trip: the demand that one unit on its arc adds.
    lower: Floats  # By trip: the least demand that it adds.
    upper: Floats  # By trip: the most demand that it adds.
    dead_end: Flags  # By trip: its lower bound is only implied, as no other arc leaves its node.
    falling: int  # The number of roads whose slope may be negative.
    capped: Ints  # The roads whose upper bound may bind.

    @property
    def awkward_roads(self) -> int:
        """The number of negative slopes and of bounds that the kernel would have to deal with."""
        return self.falling + len(self.capped)


def recognise(given: Arcs) -> Reading | None:
    """Return the reading that leaves the fewest roads with a negative slope or a bound."""
    awkward = given.falling | np.isfinite(given.upper)
    likely_trips = given.private | (given.lower != 0) | (awkward & ~given.shared)
    if not (likely_trips.any() or given.demand.any()):
        likely_trips = awkward

    # Each likely trip votes for both its ends as the hub, and an awkward one votes twice.
    weight = np.where(likely_trips, 1.0 + awkward, 0.0)
    votes = np.bincount(np.append(given.tail, given.head), np.tile(weight, 2), len(given.demand))
    hubs = [int(node) for node in np.argsort(-votes, kind="stable")[:_HUBS] if votes[node]]

    best = None
    fewest = np.inf
    for hub in [*hubs, None]:
        for arcs in (given, given.reversed()):
            reading = _read(arcs, likely_trips, hub, fewest)
            if reading is not None:
                best = reading
                fewest = reading.awkward_roads
    return best


def _read(arcs: Arcs, likely_trips: Flags, hub: int | None, fewer_than: float) -> Reading | None:
    """Read the arcs at this hub as trips, if that leaves fewer awkward roads than the given number."""
    # Three suppliers are enough to show that there are two beside the hub.
    suppliers = [node for node in np.flatnonzero(arcs.demand < 0)[:3].tolist() if node != hub]
    if len(suppliers) > 1 or fewer_than == 0:
        return None
    source = hub or 0  # With no supplier, the hub is the source, or else any node is.
    if suppliers:
        source = suppliers[0]

    is_trip = (arcs.tail == hub) ^ (arcs.head == hub)
    if hub is None or hub == source:
        hub = source
        is_trip = is_trip & likely_trips
    elif not (is_trip & likely_trips).any():
        return None

    while (arcs.falling & ~is_trip).sum() < fewer_than and not arcs.lower[~is_trip].any():
        reading, unfit = _with_trips(arcs, source, hub, is_trip)
        if not unfit.any():
            if reading.awkward_roads < fewer_than and _suits_kernel(reading, ~is_trip):
                return reading
            return None
        if hub != source:
            return None  # An origin total has no roads, so an unfit trip cannot become one.
        is_trip[reading.trips[unfit]] = False
    return None


def _with_trips(arcs: Arcs, source: int, hub: int, is_trip: Flags) -> tuple[Reading, Flags]:
    """Read the flagged arcs as trips.

    Also flags the unfit trips: those whose node is out of reach, or could be left with a negative demand.
    """
    nodes = len(arcs.demand)
    trips = np.flatnonzero(is_trip)
    roads = ~is_trip
    inward = arcs.head[trips] == hub
    sign = np.where(inward, 1.0, -1.0)
    node = np.where(inward, arcs.tail[trips], arcs.head[trips])
    ends = np.array([arcs.lower[trips], arcs.upper[trips]])
    lower, upper = np.where(inward, ends, -ends[::-1])

    # Where nothing else leaves a node, its demand cannot become negative, whatever the bound says.
    exits = np.bincount(np.append(arcs.tail[roads], node), minlength=nodes)
    dead_end = (exits[node] == 1) & (node != source) & (lower < -arcs.demand[node])
    lower = np.where(dead_end, -arcs.demand[node], lower)

    least_demand = arcs.demand + np.bincount(node, lower, nodes)
    may_supply = (least_demand < -1e-14 * arcs.demand)[node] & (node != source)
    unfit = may_supply | np.isinf(lower) | (lower > upper)
    if len(trips) and not unfit.any():
        road_ends = arcs.tail[roads], arcs.head[roads]
        graph = sp.csr_array((np.ones(roads.sum()), road_ends), (nodes, nodes))
        unfit = ~np.isin(node, breadth_first_order(graph, source, return_predecessors=False))

    falling = int((arcs.falling & roads).sum())
    supply = -arcs.demand[source]
    if hub == source:
        supply += upper.sum()
    most_flow = np.inf if falling or source in node else supply * (1 - 1e-12)
    capped = np.flatnonzero(roads & (arcs.upper < most_flow))
    reading = Reading(arcs, source, hub, trips, node, sign, lower, upper, dead_end, falling, capped)
    return reading, unfit


def _suits_kernel(reading: Reading, roads: Flags) -> bool:
    """Tell whether the network kernel should take this reading.

    Bounds and negative slopes are worth the kernel's while only given a choice of routes. So a
    chain, such as a store over time, stays with HiGHS.
    """
    arcs = reading.arcs
    if not roads.any():
        return False
    has_origin_total = reading.hub != reading.source
    origin_total = arcs.demand[reading.hub]
    if has_origin_total and not reading.lower.sum() <= origin_total <= reading.upper.sum():
        return False
    inner = roads & (arcs.tail != reading.source) & (arcs.head != reading.source)
    inner_nodes = np.union1d(arcs.tail[inner], arcs.head[inner])
    has_choice = inner.sum() >= len(inner_nodes) > 0
    return bool(has_choice or not reading.awkward_roads)
