"""Building the kernel's blocks from the components that are networks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse, indices
from pyomo_splt.core.problem import Block, Graph, NetworkBlock, Trips
from pyomo_splt.plugin.reductions.variable_demand import Arcs, Reading


@dataclass(eq=False)
class Part:
    """A block, and the way back from it: x[columns] = x_block / scale and y[rows] = y·row_scale."""

    block: Block
    rows: Ints
    columns: Ints  # Numbers past the model's variables are slacks.
    scale: Floats | float = 1.0
    row_scale: Floats | float = 1.0
    members: int = 1  # The independent blocks that were grouped into this one.
    reason: str = ""  # Why the network kernel cannot take it.
    rooted: bool = False  # Some arc ends in a network's last node, which stands for no row.
    # On a graph that it shares: where its columns are among the block's variables, and which nodes are its own.
    places: Ints | None = None
    nodes: Ints | None = None

    def into_block(self, x: Floats) -> Sparse:
        """From the values of all columns."""
        values = np.zeros(self.block.size)
        values[slice(None) if self.places is None else self.places] = x[self.columns] * self.scale
        return Sparse.from_dense(values)

    def out_of_block(self, point: Sparse) -> Floats:
        """The values of its columns."""
        values = point.dense(0, self.block.size)
        return (values if self.places is None else values[self.places]) / self.scale

    def row_duals(self, duals: Floats, prices: Floats) -> Floats:
        if trips := getattr(self.block, "trips", None):
            # A dead end's bound is not in the model, so its row must bear that bound's multiplier.
            totals = trips.totals
            duals = duals.copy()
            slope = np.bincount(totals.owners(), totals.value * prices[totals.idx], totals.size)
            reduced = trips.cost + slope + duals[trips.node] - duals[trips.hub]
            duals[trips.node[trips.dead_end]] -= np.fmax(reduced[trips.dead_end], 0.0)
        if isinstance(self.block, NetworkBlock):  # Its last node stands for no row.
            duals = duals if self.nodes is None else duals[self.nodes]
            duals = duals[:-1] - (duals[-1] if self.rooted else 0.0)
        return duals * self.row_scale

    def model_rows(self, block_rows: Ints) -> Ints:
        places = (
            block_rows if self.nodes is None else np.flatnonzero(np.isin(self.nodes, block_rows))
        )
        return self.rows[places[places < len(self.rows)]]


@dataclass(eq=False)
class Component:
    """A network's rows and columns, with its costs and totals for each unit of flow."""

    arcs: Arcs
    cost: Floats
    totals: Sparse
    rows: Ints
    columns: Ints
    scale: Floats
    row_scale: Floats


class NetworkBuilder:
    def __init__(self, private: Ints, one_signed: Floats) -> None:
        """Both are by term, and `one_signed` goes on for the bounds that may become coupling rows."""
        self.private = private
        self.one_signed = one_signed
        self.graphs: dict[Any, Graph] = {}
        self.capped: list[int] = []  # The variables whose upper bounds did, in order.

    def plain(self, component: Component) -> Part:
        demand = component.arcs.demand
        graph, order = self._graph(component.arcs, component.cost, component.totals)
        sinks = np.flatnonzero(demand > 0)
        return self._part(
            component,
            NetworkBlock("", graph, int(demand.argmin()), indices(sinks), demand[sinks]),
            order,
            1.0,
        )

    def flexible(self, component: Component, found: Reading) -> Part:
        arcs = found.arcs
        totals = self._with_caps(component, found.capped)
        roads = np.setdiff1d(np.arange(len(component.cost)), found.trips)
        ends = arcs._replace(tail=arcs.tail[roads], head=arcs.head[roads])
        graph, order = self._graph(ends, component.cost[roads], totals.take(roads))
        sinks = np.setdiff1d(np.flatnonzero(arcs.demand > 0), found.hub)
        block = NetworkBlock("", graph, found.source, indices(sinks), arcs.demand[sinks])
        block.trips = self._trips(component, found) if len(found.trips) else None
        block.one_signed = self.one_signed if found.falling else None
        sign = np.append(np.ones(len(roads)), found.sign)
        part = self._part(component, block, np.append(roads[order], found.trips), sign)
        part.row_scale = component.row_scale * (1.0 if arcs is component.arcs else -1.0)
        return part

    def _with_caps(self, component: Component, capped: Ints) -> Sparse:
        totals = component.totals
        terms = len(self.private) + len(self.capped) + np.arange(len(capped))
        self.capped += component.columns[capped].tolist()
        owner = np.append(totals.owners(), capped)
        term = np.append(totals.idx, terms)
        return Sparse.from_entries(
            owner, term, np.append(totals.value, 1 / component.scale[capped]), totals.size
        )

    def _trips(self, component: Component, found: Reading) -> Trips:
        total = float(found.arcs.demand[found.hub]) if found.hub != found.source else 0.0
        columns = component.cost[found.trips], component.totals.take(found.trips), found.sign
        trips = trips_of(found.node, (found.lower, found.upper), *columns, found.hub, total)
        return trips._replace(dead_end=found.dead_end)

    def _graph(self, arcs: Arcs, cost: Floats, totals: Sparse) -> tuple[Graph, Ints]:
        graph, order = Graph.build(len(arcs.demand), arcs.tail, arcs.head, cost, totals)
        arrays = graph.tail, graph.head, graph.cost, *graph.totals
        return self.graphs.setdefault((graph.nodes, *(a.tobytes() for a in arrays)), graph), order

    @staticmethod
    def _part(component: Component, block: NetworkBlock, order: Ints, sign: Floats | float) -> Part:
        rooted = (
            len(component.rows) in component.arcs.tail or len(component.rows) in component.arcs.head
        )
        return Part(
            block,
            component.rows,
            component.columns[order],
            component.scale[order] * sign,
            component.row_scale,
            rooted=rooted,
        )


def trips_of(
    node: Ints,
    bounds: tuple[Floats, Floats],
    cost: Floats,
    totals: Sparse,
    unit: Floats,
    hub: int,
    total: float,
) -> Trips:
    """`cost` and `totals` are those of variables that rise by `unit` with each trip."""
    totals = totals._replace(value=totals.value * unit[totals.owners()])
    return Trips(
        indices(node),
        *bounds,
        cost * unit,
        totals,
        np.zeros(len(node), bool),
        int(hub),
        float(total),
    )
