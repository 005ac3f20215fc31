"""Proportional flows by origin, and the routes, selections, turns and class flows that they imply.

At every node an origin's traffic mixes: how it arrived has no bearing on where it goes.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse, largest
from pyomo_splt.traffic.analysis.proportional.balancing import Balancing
from pyomo_splt.traffic.analysis.proportional.selection import select
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.layers import Origin
from pyomo_splt.traffic.instances.layout import even_turns
from pyomo_splt.traffic.instances.turns import all_turns


class ProportionalFlows:
    """The flows by origin of greatest entropy that have the solver's link totals.

    `bushes` has each origin with its flows, `by_class` their sums, and `misfit` the most that a link's total moved.
    The arguments are those of `Balancing`.
    """

    def __init__(
        self,
        instance: Instance,
        flows: Sequence[Sparse],
        choice: Mapping[str, Floats],
        by_class: bool,
    ) -> None:
        self.instance = instance
        self.layout = instance.layout
        self._balancing = Balancing(instance, flows, choice, by_class)
        self.bushes = list(zip(instance.origins, self._balancing.run(), strict=False))
        self.by_class = instance.by_class(self.bushes)
        given = instance.by_class(zip(instance.origins, flows, strict=False))
        change = np.array([self.by_class[name] - given[name] for name in given])
        change = change[:, : self.layout.links]
        self.misfit = largest(change if by_class else change.sum(axis=0))

    def routes(self) -> Iterator[tuple[Origin, int, list[int], float]]:
        """Each route's origin, destination, arcs and vehicles."""
        for origin, flows in self.bushes:
            bush = self._balancing.view(flows)
            into = dict[int, list[tuple[int, int, float]]]()
            share = bush.flow / np.bincount(bush.head, bush.flow)[bush.head]
            columns = (x.tolist() for x in (bush.head, bush.tail, flows.idx, share))
            for head, tail, arc, part in zip(*columns, strict=True):
                into.setdefault(head, []).append((tail, arc, part))
            source = self.layout.source[origin.zone]
            zones = origin.destinations.tolist()
            for zone, trips in zip(zones, origin.trips.tolist(), strict=True):
                # Search depth first from the destination back to the source, splitting the trips at each node.
                path: list[int] = []
                stack = [(int(self.layout.sink[zone]), -1, 0, trips)]
                while stack:
                    node, last, depth, flow = stack.pop()
                    path[depth:] = [last]
                    if node == source and flow > 0:
                        yield origin, zone, path[:0:-1], flow
                    stack += [(u, a, depth + 1, flow * part) for u, a, part in into.get(node, ())]

    def select(self, groups: list[list[int]], every: bool) -> dict[str, Any]:
        """Return the traffic that uses a link of any group, or of `every` one, as `Result.select_link` does."""
        zones = self.instance.zones
        pairs = {}
        flow = np.zeros(len(self.layout.tail))
        vehicles = {layer.name: np.zeros(len(flow)) for layer in self.instance.layers}
        for origin, flows in self.bushes:
            bush = self._balancing.view(flows)
            due = self._balancing.due(origin)
            found = select(bush, flows.idx, due, groups, every)
            if found is not None:
                selected, arriving = found
                flow[flows.idx] += selected
                vehicles[origin.layer.name][flows.idx] += selected / origin.layer.pce
                trips = arriving[self.layout.sink[origin.destinations]] / origin.layer.pce
                for k in np.flatnonzero(trips > 0).tolist():
                    ends = zones[origin.zone], zones[origin.destinations[k]]
                    pairs[origin.layer.name, *ends] = float(trips[k])
        links = self.layout.links
        by_class = {name: by_arc[:links] for name, by_arc in vehicles.items()}
        return {"pairs": pairs, "flow": flow[:links], "class_flow": by_class}

    def turns(self) -> tuple[Ints, Ints, dict[str, Floats]]:
        """The two links of every turn, and each class's flow on it in passenger-car equivalents."""
        network = self.instance.network
        layout = self.layout
        before, after = all_turns(network)
        expanded = np.isin(network.head[before], self.instance.junctions)
        plain = before[~expanded], after[~expanded]
        even = {name: np.zeros(len(plain[0])) for name in self.by_class}
        for origin, bush in self.bushes:
            on_links = bush.dense(0, len(layout.tail))[: layout.links]
            even[origin.layer.name] += even_turns(network, on_links, *plain)
        flows = {name: np.empty(len(before)) for name in even}
        for name, flow in flows.items():
            flow[~expanded] = even[name]
            flow[expanded] = self.by_class[name][layout.first_turn :][: expanded.sum()]
        return before, after, flows
