"""Splitting one origin's link flows into routes. Many splits give the same flows; this is one."""

from collections.abc import Iterator

from pyomo_splt.core.arrays import Floats, Ints

_DUST = 1e-11  # A pair's last trips below this share go with its last route.


def decompose(
    tail: Ints, head: Ints, flow: Floats, source: int, sinks: Ints, demand: Floats
) -> Iterator[tuple[int, list[int], float]]:
    """Yield (place in `sinks`, arcs from the source, flow), walking back along the largest inflows."""
    left, tails = flow.tolist(), tail.tolist()
    into: dict[int, list[int]] = {}
    for arc, node in enumerate(head.tolist()):
        into.setdefault(node, []).append(arc)
    for place in demand.argsort(
        kind="stable"
    ).tolist():  # Small first, so rounding falls on the large.
        due, found = float(demand[place]), {}
        while due > _DUST * demand[place] and (
            arcs := _walk(int(sinks[place]), source, into, tails, left)
        ):
            amount = min(due, *(left[arc] for arc in arcs))
            for arc in arcs:
                left[arc] -= amount
            due, found[tuple(arcs)] = due - amount, amount
        for i, (route, amount) in enumerate(sorted(found.items(), key=lambda item: -item[1])):
            yield place, list(route[::-1]), amount + (0.0 if i else due)


def _walk(
    sink: int, source: int, into: dict[int, list[int]], tails: list[int], left: list[float]
) -> list[int]:
    """A path with flow, from its end. Cycles and dead ends that it meets are emptied."""
    arcs: list[int] = []
    node, seen = sink, {sink: 0}
    while node != source:
        arc = max(into.get(node, ()), key=left.__getitem__, default=None)
        if arc is None or left[arc] <= 0:
            if not arcs:
                return []
            left[arcs[-1]] = 0.0
        elif tails[arc] in seen:
            cycle = [*arcs[seen[tails[arc]] :], arc]
            amount = min(left[a] for a in cycle)
            for a in cycle:
                left[a] -= amount
        else:
            arcs.append(arc)
            node = tails[arc]
            seen[node] = len(arcs)
            continue
        node, arcs, seen = sink, [], {sink: 0}
    return arcs
