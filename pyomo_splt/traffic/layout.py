"""A network and its zones as the engine's nodes and arcs.

There is an arc for each link. A node without through traffic becomes two, one for leaving and one for
arriving. A zone of several nodes gets a source and a sink of its own, joined to them by connectors that
cost nothing.
"""

from collections.abc import Collection, Mapping

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse
from pyomo_splt.core.problem import Graph
from pyomo_splt.traffic.ids import Id
from pyomo_splt.traffic.network import Network


class Layout:
    def __init__(
        self, n: Network, members: Mapping[Id, list[Id]], no_through: Collection[Id]
    ) -> None:
        """`members` has the nodes of each zone to lay out."""
        place = {node: i for i, node in enumerate(n.nodes)}
        self.links, arrival = len(n.tail), np.arange(len(n.nodes))
        split = sorted(place[node] for node in no_through if node in place)
        arrival[split] = len(n.nodes) + np.arange(len(split))
        self.nodes = len(n.nodes) + len(split)
        ends, connectors, self.connector_keys = [], [], []
        for zone, nodes in members.items():
            own = [place[node] for node in nodes]
            if len(own) == 1:
                ends.append((own[0], arrival[own[0]]))
                continue
            ends.append((self.nodes, self.nodes + 1))
            connectors += [a for v in own for a in ((self.nodes, v), (arrival[v], self.nodes + 1))]
            self.connector_keys += [f"{zone!r}{way}{v!r}" for v in nodes for way in (">>", "<<")]
            self.nodes += 2
        self.source, self.sink = np.array(ends, dtype=int).reshape(-1, 2).T
        extra = np.array(connectors, dtype=int).reshape(-1, 2)
        self.tail = np.append(n.tail, extra[:, 0])
        self.head = np.append(arrival[n.head], extra[:, 1])

    def graph(self, shut: Ints, cost: Floats, capped: Ints) -> tuple[Graph, Ints]:
        """The graph without the links flagged `shut`; and for each of its arcs, the layout's arc.

        Each link has a term, and those in `capped` have a coupling row too.
        """
        arcs = np.append(np.flatnonzero(~shut), np.arange(self.links, len(self.tail)))
        owners = np.append(np.arange(self.links), capped)
        each = np.arange(len(owners))
        totals = Sparse.from_entries(owners, each, np.ones(len(owners)), len(self.tail))
        cost = np.append(cost, np.zeros(len(self.connector_keys)))[arcs]
        graph, order = Graph.build(
            self.nodes, self.tail[arcs], self.head[arcs], cost, totals.take(arcs)
        )
        return graph, arcs[order]
