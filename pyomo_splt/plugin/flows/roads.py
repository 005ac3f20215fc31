"""The blocks behind one `Flows`, one for each origin.

A variable such as flow[a] is a sum over those blocks. So each of its costs and entries in the totals passes
to the arc a of every block, and each row or bound on it is a coupling row.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot, places_of
from pyomo_splt.core.errors import ModelError
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.problem import NO_TERM, Graph, NetworkBlock
from pyomo_splt.core.products import add_to, products
from pyomo_splt.core.solution import Solution
from pyomo_splt.core.term_sums import scaled
from pyomo_splt.hiding import last_solved
from pyomo_splt.plugin.reading.hidden import Hidden
from pyomo_splt.plugin.reading.polyhedron import Infeasible, Polyhedron
from pyomo_splt.plugin.reductions.networks import trips_of
from pyomo_splt.traffic.components.component import instance_of
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.layers import Layer
from pyomo_splt.traffic.instances.problem import block_of
from pyomo_splt.traffic.result import record_of


class FlowColumns(NamedTuple):
    """What the problem says of each of the model's variables."""

    cost: Floats
    totals: sp.csc_array
    least_slope: Floats
    one_signed: Floats  # By term.


class Laid(NamedTuple):
    """One class's graph, and its costs and totals on every arc of the layout."""

    share: sp.csr_array  # What one passenger-car equivalent on each arc adds to each variable.
    cost: Floats
    totals: Sparse
    graph: Graph
    arcs: Ints  # For each arc of the graph, its number in the layout.
    signed: bool  # A slope may be negative.

    def slopes(self, prices: Floats) -> Floats:
        """Return each arc's cost at these prices of the terms."""
        return self.cost + products(self.totals, prices)


class OriginTotal(NamedTuple):
    """A row of the model that says coefficient × Σ trips = coefficient × total, for one origin."""

    row: int
    coefficient: float
    total: float


class Roads:
    """Makes the blocks of one Flows, and reads the Flows' variables back from their solution.

    The Flows' own terms are those of its `cost`, and its own rows are its hard capacities.
    `beside_terms` says that the model has further terms. Throughout, q is an origin's number.
    """

    def __init__(self, hidden: Hidden, p: Polyhedron, beside_terms: bool) -> None:
        self.hidden = hidden
        self.instance = instance_of(hidden.flows)
        self.p = p
        self.links = len(hidden.flow)
        weight = hidden.weight
        self.terms = scaled(self.instance.terms, weight) if weight else T.power_terms([])
        # Whether the flows may differ from those of `assign`, even if no row binds.
        self.is_steered = beside_terms or weight != 1 or len(hidden.trips) > 0
        values, self.free_slope, _ = evaluate(self.terms, np.zeros(self.terms.size), True)
        self.constant = -float(values.sum())
        self.choice_weight = (
            0.0  # The objective's factor on the terms of demand models or of logit.
        )

        # `Routing` sets the places of the own terms, the own rows and the blocks in the problem.
        self.first_term = 0
        self.first_row = 0
        self.span = slice(0)

        self.trips = hidden.by_origin()
        self.varies = any(columns is not None for columns in self.trips)
        # By origin without a demand model: the columns of the trips that are not fixed.
        self.free_trips = {
            q: columns[p.lower[columns] < p.upper[columns]]
            for q, columns in enumerate(self.trips)
            if columns is not None and not self.instance.origins[q].terms
        }
        self.totals: dict[int, OriginTotal] = {}  # By origin.
        self.laid: dict[str, Laid] = {}  # By class.

    def weigh_choices(self, slope: Floats, totals: sp.csr_array) -> None:
        """Find the objective's factor on the terms of demand models or of logit.

        The engine holds those terms and can only add them to the objective, so any other use is refused.
        """
        for column in self.hidden.choice_cost:
            self.choice_weight = self.hidden.weight + float(slope[column])
            cost = f"'{self.hidden.flows.name}.cost'"
            if self.choice_weight <= 0 or column in totals.indices:
                refusal = ModelError(
                    f"{cost} has the route_choice's term, so it must be added to the objective, with a positive "
                    "factor, and can be used nowhere else"
                )
                self.instance.needs_cheapest_routes(refusal)
            if self.choice_weight < 0 or column in totals.indices:
                raise ModelError(
                    f"{cost} has a demand model's terms, so it can only be added to the objective, with a "
                    "positive factor; apply 'splt.expand' for more"
                )
            constants = (origin.terms.constant for origin in self.instance.origins if origin.terms)
            self.constant += self.choice_weight * sum(constants)

    def take_origin_totals(self) -> list[int]:
        """Return the rows that fix the sum of one origin's trips, which its block then keeps to."""
        p = self.p
        a = p.matrix
        origin_of = np.full(len(p.lower), -1)
        for q, columns in self.free_trips.items():
            origin_of[columns] = q
        equalities = np.flatnonzero((p.row_lower == p.row_upper) & (np.diff(a.indptr) > 0))
        first_column = a.indices[a.indptr[equalities]]
        for row in equalities[origin_of[first_column] >= 0].tolist():
            span = slice(a.indptr[row], a.indptr[row + 1])
            columns = a.indices[span]
            entry = a.data[span]
            q = int(origin_of[columns[0]])
            total = p.row_lower[row] / entry[0]
            has_all_trips = np.array_equal(columns, np.sort(self.free_trips[q]))
            is_sum = has_all_trips and (entry == entry[0]).all()
            if is_sum and p.lower[columns].sum() <= total <= p.upper[columns].sum():
                self.totals.setdefault(q, OriginTotal(row, entry[0], total))
        return [found.row for found in self.totals.values()]

    def blocks(self, columns: FlowColumns) -> list[NetworkBlock]:
        """Lay out each class's graph, and return a block for each origin."""
        owner = self.hidden.flows.name
        self.laid = {layer.name: self._lay_out(layer, columns) for layer in self.instance.layers}
        blocks = []
        for q, origin in enumerate(self.instance.origins):
            name = f"origin {self.instance.zones[origin.zone]} of '{owner}'"
            laid = self.laid[origin.layer.name]
            block = replace(block_of(self.instance, origin, name), graph=laid.graph)
            block.one_signed = columns.one_signed if laid.signed else None
            variables = self.trips[q]
            if variables is not None and origin.terms:
                block = self._with_demand_model(block, q, variables, columns)
            elif variables is not None:
                block = self._with_trips(block, q, variables, columns)
            blocks.append(block)
        return blocks

    def closed(self) -> Ints:
        """Return the columns that are held at zero by taking their arcs away."""
        if self.varies:
            return np.zeros(
                0, int
            )  # Taking an arc away could strand a pair whose trips may be zero.
        columns = self.hidden.on_links
        return columns[self.p.upper[columns] == 0]

    def limited(self) -> Ints:
        """Return the columns whose bounds become coupling rows."""
        columns = np.setdiff1d(self.hidden.on_links, self.closed(), assume_unique=True)
        return columns[(self.p.lower[columns] > 0) | np.isfinite(self.p.upper[columns])]

    @property
    def has_negative_slopes(self) -> bool:
        """Whether some arc's slope may be negative for some class."""
        return any(laid.signed for laid in self.laid.values())

    @property
    def wants_potentials(self) -> bool:
        """Whether the nodes' potentials are needed, to price trips or closed links."""
        return len(self.hidden.trips) > 0 or (self.has_negative_slopes and len(self.closed()) > 0)

    def _lay_out(self, layer: Layer, columns: FlowColumns) -> Laid:
        """Pass the variables' costs and totals to one class's arcs, and build the graph of its open arcs."""
        layout = self.instance.layout
        share = self._shares(layer)
        totals = Sparse.of_columns(columns.totals @ share + self._own_totals(columns))
        fixed = self.hidden.weight * layer.finite_cost(layout)
        cost = share.T @ columns.cost + fixed
        least_slope = share.T @ columns.least_slope + fixed
        least_slope[: self.terms.size] += self.free_slope

        is_closed = np.isin(np.arange(len(self.p.lower)), self.closed())
        open_arcs = layer.arc[(share.T @ is_closed)[layer.arc] == 0]
        # The graph has a spare node, which is the hub of an origin total.
        graph, arcs = layout.graph_of(open_arcs, cost, totals, layout.nodes + 1)
        rule = layer.rule.scaled(1 / (self.choice_weight or 1.0))
        graph.choice = rule.on_graph(layout, layer.penalty, arcs)
        # Logit's efficient routes have no circuits, so negative slopes do them no harm.
        signed = not (graph.choice or (least_slope[arcs] >= 0).all())
        return Laid(sp.csr_array(share), cost, totals, graph, arcs, signed)

    def _shares(self, layer: Layer) -> sp.csc_array:
        """Return what one passenger-car equivalent of the class on each arc adds to each variable."""
        layout = self.instance.layout
        hidden = self.hidden
        links = np.arange(self.links)
        entries = [(np.ones(self.links), hidden.flow, links)]
        if hidden.class_flow:
            vehicles = np.full(self.links, 1 / layer.pce)
            entries.append((vehicles, hidden.class_flow[layer.name], links))
        penalty = layout.by_arc(0.0, layer.finite_penalty)
        turns = np.flatnonzero(penalty)
        for column in hidden.turn_time:
            entries.append((penalty[turns], np.full(len(turns), column), turns))
        value, variable, arc = map(np.concatenate, zip(*entries, strict=True))
        return sp.csc_array((value, (variable, arc)), (len(self.p.lower), len(layout.tail)))

    def _own_totals(self, columns: FlowColumns) -> sp.csc_array:
        """Return each arc's entries in the Flows' own terms and hard capacities."""
        capped = self.instance.capped
        curved = np.arange(self.links)[: self.terms.size]
        link = np.append(curved, capped)
        term = np.append(self.first_term + curved, self.first_row + np.arange(len(capped)))
        shape = columns.totals.shape[0], len(self.instance.layout.tail)
        return sp.csc_array((np.ones(len(link)), (term, link)), shape)

    def _with_trips(
        self, block: NetworkBlock, q: int, variables: Ints, columns: FlowColumns
    ) -> NetworkBlock:
        """Return the block with these variables as its trips. A fixed variable is ordinary demand."""
        pce = self.instance.origins[q].layer.pce
        lower = pce * self.p.lower[variables]
        upper = pce * self.p.upper[variables]
        varies = lower < upper
        given = (lower == upper) & (lower > 0)
        fixed = replace(block, sinks=block.sinks[given], demand=lower[given])
        free = variables[varies]
        if not len(free):
            return fixed
        hub = block.source
        total = 0.0
        if q in self.totals:
            hub = block.graph.nodes - 1
            total = pce * self.totals[q].total
        trips = trips_of(
            block.sinks[varies],
            (lower[varies], upper[varies]),
            columns.cost[free],
            Sparse.of_columns(columns.totals[:, free]),
            np.full(len(free), 1 / pce),
            hub,
            total,
        )
        return replace(fixed, trips=trips, listed=block.demand[varies])

    def _with_demand_model(
        self, block: NetworkBlock, q: int, variables: Ints, columns: FlowColumns
    ) -> NetworkBlock:
        """Return the block with its demand model weighted, and with the costs and bounds of its Vars.

        `variables` has −1 for a pair that has no Var.
        """
        trips = block.trips
        weight = self.choice_weight
        pce = self.instance.origins[q].layer.pce
        assert trips is not None and trips.utility is not None
        utility = trips.utility._replace(
            group=f"{self.hidden.flows.name} {trips.utility.group}",
            family=trips.utility.family if weight > 0 else NO_TERM,
            weight=weight * trips.utility.weight,
        )
        trips = trips._replace(cost=weight * trips.cost, utility=utility)
        if len(pairs := np.flatnonzero(variables >= 0)):
            lower = trips.lower.copy()
            upper = trips.upper.copy()
            cost = trips.cost
            variables = variables[pairs]
            lower[pairs] = np.maximum(lower[pairs], pce * self.p.lower[variables])
            upper[pairs] = np.minimum(upper[pairs], pce * self.p.upper[variables])
            crossed = variables[lower[pairs] > upper[pairs]]
            if len(crossed):
                raise Infeasible([], int(crossed[0]))
            cost[pairs] += columns.cost[variables] / pce
            entries = Sparse.of_columns(columns.totals[:, variables])
            owner = pairs[entries.owners()]
            totals = Sparse.from_entries(owner, entries.idx, entries.value / pce, len(cost))
            trips = trips._replace(lower=lower, upper=upper, cost=cost, totals=totals)
        return replace(block, trips=trips)

    def _solved_trips(self, q: int, flows: Sparse) -> Floats:
        """Return the trips that are variables of the origin's block, in vehicles."""
        origin = self.instance.origins[q]
        first = len(self.laid[origin.layer.name].arcs)
        count = len(self.free_trips.get(q, origin.trips))
        return flows.dense(0, first + count)[first:] / origin.layer.pce

    def fill(self, x: Floats, point: Sequence[Sparse]) -> None:
        """Write the values of the Flows' variables into x, given each origin's point."""
        instance = self.instance
        hidden = self.hidden
        layout = self.instance.layout
        spare = len(instance.zones)  # An origin's point has its trips after its arcs.
        sums = {name: np.zeros(len(laid.arcs) + spare) for name, laid in self.laid.items()}
        x[hidden.on_links] = 0.0
        x[hidden.choice_cost] = 0.0
        for q, (origin, flows) in enumerate(zip(instance.origins, point, strict=True)):
            layer = origin.layer
            columns = self.trips[q]
            add_to(sums[layer.name], flows)
            x[hidden.choice_cost] += layer.rule.term(self.laid[layer.name].graph, flows)
            if q in self.free_trips:
                x[self.free_trips[q]] = self._solved_trips(q, flows)
            elif origin.terms and columns is not None:
                trips = self._solved_trips(q, flows)
                x[columns[columns >= 0]] = trips[columns >= 0]
                x[hidden.choice_cost] += origin.terms.value(origin.layer.pce * trips)
        for layer in instance.layers:
            arcs = self.laid[layer.name].arcs
            flow = np.bincount(arcs, sums[layer.name][: len(arcs)], len(layout.tail))
            x[hidden.flow] += flow[: self.links]
            x[hidden.turn_time] += dot(flow[layout.first_turn :], layer.finite_penalty)
            if hidden.class_flow:
                x[hidden.class_flow[layer.name]] = flow[: self.links] / layer.pce

    def price_trips(self, solution: Solution, y: Floats, beyond: Floats) -> None:
        """Write the duals of the origin totals, and what the trips' reduced costs have beyond the model's part."""
        layout = self.instance.layout
        first = self.span.start
        for q, (origin, columns) in enumerate(zip(self.instance.origins, self.trips, strict=True)):
            if columns is None:
                continue
            has_variable = columns >= 0
            if not has_variable.any():
                continue
            assert solution.duals and solution.point
            potential = solution.duals[first + q]
            sinks = layout.sink[origin.destinations]
            at_source = potential[layout.source[origin.zone]]
            cost = potential[sinks] - at_source
            if origin.terms and solution.balance:
                trips = origin.layer.pce * self._solved_trips(q, solution.point[first + q])
                credit = solution.balance.of_pairs(first + q, sinks)
                cost += self.choice_weight * origin.terms.slope(trips) - credit
            beyond[columns[has_variable]] = origin.layer.pce * cost[has_variable]
            if total := self.totals.get(q):
                at_hub = potential[-1]
                y[total.row] = origin.layer.pce * (at_hub - at_source) / total.coefficient

    def guess(self, x: Floats) -> Sparse:
        """Return a start for each origin: the flows that were last loaded, and the trips of x."""
        last_instance = self.instance
        last_flows = {}
        if solved := last_solved(self.hidden.flows):
            record = record_of(solved.result)
            if not self.varies and self._has_graphs_of(record.instance):
                return Sparse.join(record.solution.point or [])
            last_instance = record.instance
            for origin, flows in record.origin_flows():
                last_flows[origin.layer.name, origin.zone] = flows

        size = len(self.instance.layout.tail)
        place = {name: places_of(laid.arcs, size) for name, laid in self.laid.items()}
        parts = []
        for q, origin in enumerate(self.instance.origins):
            name = origin.layer.name
            earlier = last_flows.get((name, origin.zone), Sparse.empty(1))
            arc = place[name][earlier.idx]
            is_open = arc >= 0
            flows = Sparse.single(arc[is_open], earlier.value[is_open])
            columns = self.trips[q]
            if columns is not None:
                if origin.terms:
                    trips = np.where(columns >= 0, x[columns], last_instance.origins[q].trips)
                else:
                    trips = x[self.free_trips[q]]
                flows = flows.followed_by(len(self.laid[name].arcs), origin.layer.pce * trips)
            parts.append(flows)
        return Sparse.join(parts)

    def _has_graphs_of(self, other: Instance) -> bool:
        """Tell whether each class has the same open arcs here as in the other instance."""
        return all(np.array_equal(layer.arc, self.laid[layer.name].arcs) for layer in other.layers)

    def as_solved(self, x: Floats, point: Sequence[Sparse]) -> Instance:
        """Return the instance with the graphs and the trips of this solve."""
        instance = self.instance.with_trips(point)
        cost_unit = self.hidden.weight or 1.0
        layers = {}
        for layer in instance.layers:
            laid = self.laid[layer.name]
            rule = layer.rule.scaled(cost_unit / (self.choice_weight or 1.0))
            layers[layer.name] = replace(layer, graph=laid.graph, arc=laid.arcs, rule=rule)
        instance.layers = list(layers.values())
        for q, origin in enumerate(instance.origins):
            trips = x[self.trips[q]] if q in self.free_trips else origin.trips
            instance.origins[q] = replace(origin, layer=layers[origin.layer.name], trips=trips)
        return instance
