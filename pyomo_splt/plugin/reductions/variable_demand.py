"""Reading a network that is not plain as one source, variable demand and ordinary arcs.

However it was typed, variable demand is a set of arcs that meet in one node, the hub. Trips return to the
source, and excess demand leaves it. With an origin total the hub is that row. Reversing every arc turns a
model by destination into one by origin.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from pyomo_splt.core.arrays import Floats, Ints

_HUBS = 2  # The nodes that are tried, since one arc alone has two ends.


class Arcs(NamedTuple):
    tail: Ints
    head: Ints
    lower: Floats
    upper: Floats
    falling: Ints  # Flags: the slope may be negative,
    private: Ints  # the arc has a term to itself,
    shared: Ints  # and it is in a term of the objective with others.
    demand: Floats  # By node.

    def reversed(self) -> "Arcs":
        return self._replace(tail=self.head, head=self.tail, demand=-self.demand)


class Reading(NamedTuple):
    arcs: Arcs
    source: int
    hub: int
    trips: Ints  # The arcs that are variable demand. The next five are theirs.
    node: Ints
    sign: Floats  # The demand that one unit on the arc adds.
    lower: Floats  # Of that demand.
    upper: Floats
    dead_end: Ints
    falling: int  # How many of the other arcs may have a negative slope,
    capped: Ints  # and which have an upper bound that may bind.


def recognise(given: Arcs) -> Reading | None:
    """The reading that leaves the fewest arcs with a negative slope or a bound."""
    marked = given.falling | np.isfinite(given.upper)
    likely = given.private | (given.lower != 0) | (marked & ~given.shared)
    if not (likely.any() or given.demand.any()):
        likely = marked
    weight = likely * (1.0 + marked)
    votes = np.bincount(np.append(given.tail, given.head), np.tile(weight, 2), len(given.demand))
    hubs = [int(v) for v in np.argsort(-votes, kind="stable")[:_HUBS] if votes[v]]
    best = None
    least = np.inf
    for hub in [*hubs, None]:
        for arcs in (given, given.reversed()):
            found = _read(arcs, likely, hub, least)
            if found is not None:
                best = found
                least = found.falling + len(found.capped)
    return best


def _read(arcs: Arcs, likely: Ints, hub: int | None, fewer_than: float) -> Reading | None:
    suppliers = [v for v in np.flatnonzero(arcs.demand < 0)[:3].tolist() if v != hub]
    if len(suppliers) > 1 or fewer_than == 0:
        return None
    source = suppliers[0] if suppliers else hub or 0
    chosen = (arcs.tail == hub) ^ (arcs.head == hub)
    if hub is None or hub == source:
        hub = source
        chosen = chosen & likely
    elif not (chosen & likely).any():
        return None
    while (arcs.falling & ~chosen).sum() < fewer_than and not arcs.lower[~chosen].any():
        found, unfit = _with_trips(arcs, source, hub, chosen)
        if not unfit.any():
            fewer = found.falling + len(found.capped) < fewer_than
            return found if fewer and _suits(found, ~chosen) else None
        if hub != source:
            break
        chosen[found.trips[unfit]] = False
    return None


def _with_trips(arcs: Arcs, source: int, hub: int, chosen: Ints) -> tuple[Reading, Ints]:
    """Also flags the trips whose node is out of reach, or could be left with a negative demand."""
    nodes = len(arcs.demand)
    trips = np.flatnonzero(chosen)
    roads = ~chosen
    inward = arcs.head[trips] == hub
    node = np.where(inward, arcs.tail[trips], arcs.head[trips])
    ends = np.array([arcs.lower[trips], arcs.upper[trips]])
    lower, upper = np.where(inward, ends, -ends[::-1])
    exits = np.bincount(np.append(arcs.tail[roads], node), minlength=nodes)
    dead_end = (exits[node] == 1) & (node != source) & (lower < -arcs.demand[node])
    lower = np.where(dead_end, -arcs.demand[node], lower)
    least = arcs.demand + np.bincount(node, lower, nodes)
    unfit = (
        ((least < -1e-14 * arcs.demand)[node] & (node != source))
        | np.isinf(lower)
        | (lower > upper)
    )
    if len(trips) and not unfit.any():
        graph = sp.csr_array(
            (np.ones(roads.sum()), (arcs.tail[roads], arcs.head[roads])), (nodes,) * 2
        )
        unfit = ~np.isin(node, breadth_first_order(graph, source, return_predecessors=False))
    falling = int((arcs.falling & roads).sum())
    supply = -arcs.demand[source] + (upper.sum() if hub == source else 0.0)
    most = np.inf if falling or source in node else supply * (1 - 1e-12)
    capped = np.flatnonzero(roads & (arcs.upper < most))
    sign = np.where(inward, 1.0, -1.0)
    return Reading(
        arcs, source, hub, trips, node, sign, lower, upper, dead_end, falling, capped
    ), unfit


def _suits(found: Reading, roads: Ints) -> bool:
    """Bounds and negative slopes are worth the kernel's while only given a choice of routes.

    So a chain, such as a store over time, stays with HiGHS.
    """
    arcs = found.arcs
    if not roads.any():
        return False
    if (
        found.hub != found.source
        and not found.lower.sum() <= arcs.demand[found.hub] <= found.upper.sum()
    ):
        return False
    inner = roads & (arcs.tail != found.source) & (arcs.head != found.source)
    choice = inner.sum() >= len(np.union1d(arcs.tail[inner], arcs.head[inner])) > 0
    return bool(choice or not (found.falling or len(found.capped)))
