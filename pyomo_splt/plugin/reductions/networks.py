"""Building the kernel's blocks from the components that are networks."""

from dataclasses import dataclass

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints, Sparse, indices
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
    # On a shared graph: the places of the part's columns among the block's variables.
    places: Ints | None = None
    # On a shared graph: the nodes that stand for the part's rows.
    nodes: Ints | None = None

    def into_block(self, x: Floats) -> Sparse:
        """Return the block's point, given the values of all columns."""
        values = np.zeros(self.block.size)
        places = slice(None) if self.places is None else self.places
        values[places] = x[self.columns] * self.scale
        return Sparse.from_dense(values)

    def out_of_block(self, point: Sparse) -> Floats:
        """Return the values of the part's columns at the block's point."""
        values = point.dense(0, self.block.size)
        if self.places is not None:
            values = values[self.places]
        return values / self.scale

    def row_duals(self, duals: Floats, prices: Floats) -> Floats:
        """Return the duals of the part's rows, given the block's duals and the terms' prices."""
        if isinstance(self.block, NetworkBlock):
            if self.block.trips:
                duals = _bearing_dead_ends(duals, self.block.trips, prices)
            if self.nodes is not None:
                duals = duals[self.nodes]
            # The last node stands for no row, so potentials are measured from it.
            root_potential = duals[-1] if self.rooted else 0.0
            duals = duals[:-1] - root_potential
        return duals * self.row_scale

    def model_rows(self, block_rows: Ints) -> Ints:
        """Return the model's rows for which these rows or nodes of the block stand."""
        places = block_rows
        if self.nodes is not None:
            places = np.flatnonzero(np.isin(self.nodes, block_rows))
        return self.rows[places[places < len(self.rows)]]


def _bearing_dead_ends(duals: Floats, trips: Trips, prices: Floats) -> Floats:
    """Move the multiplier of each dead end's bound, which the model lacks, to that node's row."""
    totals = trips.totals
    slope = np.bincount(totals.owners(), totals.value * prices[totals.idx], totals.size)
    reduced = trips.cost + slope + duals[trips.node] - duals[trips.hub]
    duals = duals.copy()
    duals[trips.node[trips.dead_end]] -= np.fmax(reduced[trips.dead_end], 0.0)
    return duals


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
    """Makes the kernel's blocks, and gives equal networks one `Graph`.

    `private` flags the terms of a single variable. `one_signed` has the sign that each term's total
    keeps, if any, and goes on with ones for the bounds that may become coupling rows.
    """

    def __init__(self, private: Flags, one_signed: Floats) -> None:
        self.private = private
        self.one_signed = one_signed
        self.graphs: dict[tuple[object, ...], Graph] = {}  # By their contents.
        self.capped: list[int] = []  # The variables whose upper bounds became coupling rows.

    def plain(self, component: Component) -> Part:
        """Make the block of a network with one source, fixed demand and no bounds."""
        demand = component.arcs.demand
        graph, order = self._graph(component.arcs, component.cost, component.totals)
        source = int(demand.argmin())
        sinks = np.flatnonzero(demand > 0)
        block = NetworkBlock("", graph, source, indices(sinks), demand[sinks])
        return _part(component, block, order, 1.0)

    def flexible(self, component: Component, reading: Reading) -> Part:
        """Make the block of a network with variable demand, bounds or negative slopes."""
        arcs = reading.arcs
        totals = self._with_caps(component, reading.capped)
        roads = np.setdiff1d(np.arange(len(component.cost)), reading.trips)
        ends = arcs._replace(tail=arcs.tail[roads], head=arcs.head[roads])
        graph, order = self._graph(ends, component.cost[roads], totals.take(roads))
        sinks = np.setdiff1d(np.flatnonzero(arcs.demand > 0), reading.hub)
        block = NetworkBlock("", graph, reading.source, indices(sinks), arcs.demand[sinks])
        if len(reading.trips):
            block.trips = _variable_demand(component, reading)
        if reading.falling:
            block.one_signed = self.one_signed

        sign = np.append(np.ones(len(roads)), reading.sign)
        part = _part(component, block, np.append(roads[order], reading.trips), sign)
        is_reversed = arcs is not component.arcs
        if is_reversed:
            part.row_scale = -component.row_scale
        return part

    def _with_caps(self, component: Component, capped: Ints) -> Sparse:
        """Return the component's totals, with a new coupling row for each capped arc."""
        totals = component.totals
        new_terms = len(self.private) + len(self.capped) + np.arange(len(capped))
        self.capped += component.columns[capped].tolist()
        owner = np.append(totals.owners(), capped)
        term = np.append(totals.idx, new_terms)
        value = np.append(totals.value, 1 / component.scale[capped])
        return Sparse.from_entries(owner, term, value, totals.size)

    def _graph(self, arcs: Arcs, cost: Floats, totals: Sparse) -> tuple[Graph, Ints]:
        """Return the graph, which may be an earlier block's, and the order of its arcs."""
        graph, order = Graph.build(len(arcs.demand), arcs.tail, arcs.head, cost, totals)
        arrays = graph.tail, graph.head, graph.cost, *graph.totals
        contents = (graph.nodes, *(array.tobytes() for array in arrays))
        return self.graphs.setdefault(contents, graph), order


def _part(component: Component, block: NetworkBlock, order: Ints, sign: Floats | float) -> Part:
    """Pair a block with its way back. `order` has the component's column for each block variable."""
    root = len(component.rows)
    rooted = root in component.arcs.tail or root in component.arcs.head
    columns = component.columns[order]
    scale = component.scale[order] * sign
    return Part(block, component.rows, columns, scale, component.row_scale, rooted=rooted)


def _variable_demand(component: Component, reading: Reading) -> Trips:
    """Return the arcs that the reading takes for trips, in the kernel's form."""
    has_origin_total = reading.hub != reading.source
    trips = trips_of(
        node=reading.node,
        bounds=(reading.lower, reading.upper),
        cost=component.cost[reading.trips],
        totals=component.totals.take(reading.trips),
        unit=reading.sign,
        hub=reading.hub,
        total=reading.arcs.demand[reading.hub] if has_origin_total else 0.0,
    )
    return trips._replace(dead_end=reading.dead_end)


def trips_of(
    node: Ints,
    bounds: tuple[Floats, Floats],
    cost: Floats,
    totals: Sparse,
    unit: Floats,
    hub: int,
    total: float,
) -> Trips:
    """Make a block's variable demand from the `cost` and `totals` of variables that rise by `unit` with each trip."""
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
