"""A network and its zones as the engine's nodes and arcs.

The arcs are the links, then connectors, then turns. A node without through traffic becomes two, one for
leaving and one for arriving. A zone of several nodes gets a source and a sink of its own, joined to them by
connectors that cost nothing. At a junction with a penalty or a ban, each link ends at a node of its own, and
each turn is an arc. So is the start of a trip there along each link, and its end.
"""

from collections.abc import Mapping

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse
from pyomo_splt.core.problem import Graph
from pyomo_splt.traffic.data.ids import Id, numbered
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.instances.turns import all_turns


class Layout:
    """The arcs from `tail` to `head`, and each zone's `source` and `sink` among the nodes."""

    def __init__(self, n: Network, members: Mapping[Id, list[Id]], junctions: Ints) -> None:
        """`members` has the nodes of each zone to lay out, and `junctions` the nodes to expand."""
        place = numbered(n.nodes)
        self.links = len(n.tail)
        arrival = np.arange(len(n.nodes))
        loading = np.intersect1d(junctions, [place[v] for nodes in members.values() for v in nodes])
        split = np.union1d([place[v] for v in n.no_through if v in place], loading).astype(int)
        arrival[split] = len(n.nodes) + np.arange(len(split))
        self.nodes = len(n.nodes) + len(split)
        ends = []
        connectors = []
        self.connector_keys = []
        for zone, nodes in members.items():
            places = [place[node] for node in nodes]
            if len(places) == 1:
                ends.append((places[0], arrival[places[0]]))
                continue
            ends.append((self.nodes, self.nodes + 1))
            for v in places:
                connectors += [(self.nodes, v), (arrival[v], self.nodes + 1)]
            self.connector_keys += [f"{zone!r}{way}{v!r}" for v in nodes for way in (">>", "<<")]
            self.nodes += 2
        self.source, self.sink = np.array(ends, dtype=int).reshape(-1, 2).T
        extra = np.array(connectors, dtype=int).reshape(-1, 2)
        self.tail = np.append(n.tail, extra[:, 0])
        self.head = np.append(arrival[n.head], extra[:, 1])
        self.first_turn = len(self.tail)
        # The links before and after each turn, with -1 at an end of a trip.
        self.before = np.zeros(0, int)
        self.after = np.zeros(0, int)
        if len(junctions):
            self._expand(n, junctions, loading)

    def _expand(self, n: Network, junctions: Ints, loading: Ints) -> None:
        """Give each link a node of its own at each junction, and add the turns. Trips begin or end at `loading`."""
        before, after = all_turns(n)
        kept = np.isin(n.head[before], junctions)
        starts, ends = (np.flatnonzero(np.isin(end, loading)) for end in (n.tail, n.head))
        self.before = np.concatenate([before[kept], np.full(len(starts), -1), ends])
        self.after = np.concatenate([after[kept], starts, np.full(len(ends), -1)])
        tail = self.tail.copy()
        head = self.head.copy()
        for renumbered, end in ((head, n.head), (tail, n.tail)):
            links = np.flatnonzero(np.isin(end, junctions))
            renumbered[links] = self.nodes + np.arange(len(links))
            self.nodes += len(links)
        turn_tail = np.where(self.before < 0, self.tail[self.after], head[self.before])
        turn_head = np.where(self.after < 0, self.head[self.before], tail[self.after])
        self.tail = np.append(tail, turn_tail)
        self.head = np.append(head, turn_head)

    def by_arc(self, on_links: Floats | float, on_turns: Floats | float = 0.0) -> Floats:
        """Spread values over all the arcs, with zero on the connectors."""
        values = np.zeros(len(self.tail))
        values[: self.links] = on_links
        values[self.first_turn :] = on_turns
        return values

    def graph(self, cost: Floats, capped: Ints) -> tuple[Graph, Ints]:
        """The graph of the arcs whose cost is finite; and for each of its arcs, the layout's arc.

        Each link has a term, and those in `capped` have a coupling row too.
        """
        arcs = np.flatnonzero(np.isfinite(cost))
        owners = np.append(np.arange(self.links), capped)
        each = np.arange(len(owners))
        totals = Sparse.from_entries(owners, each, np.ones(len(owners)), len(self.tail))
        return self.graph_of(arcs, cost, totals, self.nodes)

    def graph_of(self, arcs: Ints, cost: Floats, totals: Sparse, nodes: int) -> tuple[Graph, Ints]:
        """Return the graph of these arcs, and for each of its arcs the layout's arc."""
        ends = self.tail[arcs], self.head[arcs]
        graph, order = Graph.build(nodes, *ends, cost[arcs], totals.take(arcs))
        return graph, arcs[order]


def even_turns(n: Network, flow: Floats, before: Ints, after: Ints) -> Floats:
    """One origin's flow on these turns, if the link that it comes by has no bearing on where it goes."""
    arriving, leaving = (np.bincount(end, flow, len(n.nodes)) for end in (n.head, n.tail))
    node = np.where(before < 0, n.tail[after], n.head[before])
    through = np.fmax(arriving, leaving)
    coming = np.where(before < 0, (through - arriving)[node], flow[before])
    going = np.where(after < 0, (through - leaving)[node], flow[after])
    return coming * going / np.where(through > 0, through, 1.0)[node]
