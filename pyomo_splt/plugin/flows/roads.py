"""The blocks behind one `Flows`, one for each origin.

A variable such as flow[a] is a sum over those blocks. So each of its costs and entries in the totals passes
to the arc a of every block, and each row or bound on it is a coupling row.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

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
from pyomo_splt.plugin.reading.hidden import Hidden
from pyomo_splt.plugin.reading.polyhedron import Infeasible, Polyhedron
from pyomo_splt.plugin.reductions.networks import trips_of
from pyomo_splt.traffic.instances.problem import block_of
from pyomo_splt.traffic.result import Result, record_of


class FlowColumns(NamedTuple):
    """What the problem says of each of the model's variables."""

    cost: Floats
    totals: sp.csc_array
    least_slope: Floats
    one_signed: Floats  # By term.


class Laid(NamedTuple):
    """One class's arcs. All but the graph are over those of the layout."""

    share: sp.csr_array  # Of each variable in one passenger-car equivalent on each arc.
    cost: Floats
    totals: Sparse
    graph: Graph
    arcs: Ints  # For each arc of the graph, that of the layout.
    signed: bool  # A slope may be negative.

    def slopes(self, prices: Floats) -> Floats:
        return self.cost + products(self.totals, prices)


class Roads:
    """One Flows. Its own terms are those of `cost`, and its own rows are its hard capacities."""

    def __init__(self, hidden: Hidden, p: Polyhedron, beside_terms: bool) -> None:
        self.hidden = hidden
        self.instance = hidden.flows._instance
        self.p = p
        self.links = len(hidden.flow)
        weight = hidden.weight
        self.terms = scaled(self.instance.terms, weight) if weight else T.power_terms([])
        # Whether the model makes more of it than `assign` would, even if no row binds.
        self.is_steered = beside_terms or weight != 1 or len(hidden.trips) > 0
        values, self.free_slope, _ = evaluate(self.terms, np.zeros(self.terms.size), True)
        self.constant = -float(values.sum())
        self.first_term = self.first_row = 0  # Among the problem's terms.
        self.span = slice(0)  # Its blocks among the problem's.
        self.trips = hidden.by_origin()
        self.varies = any(columns is not None for columns in self.trips)
        self.choice_weight = 0.0
        # Without a demand model, a fixed variable's trips are an ordinary demand.
        self.free_trips = {
            q: columns[p.lower[columns] < p.upper[columns]]
            for q, columns in enumerate(self.trips)
            if columns is not None and not self.instance.origins[q].terms
        }
        # By origin: a row, its coefficient and Σ trips.
        self.totals: dict[int, tuple[int, float, float]] = {}
        self.laid: dict[str, Laid] = {}  # By class.

    def weigh_choices(self, slope: Floats, totals: sp.csr_array) -> None:
        """The terms of demand models and of logit are held by the engine, which can only add them to the objective."""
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
        """The rows that fix the sum of one origin's trips, which its block then keeps to."""
        p = self.p
        a = self.p.matrix
        origin_of = np.full(len(self.p.lower), -1)
        for q, columns in (free := self.free_trips).items():
            origin_of[columns] = q
        rows = np.flatnonzero((p.row_lower == p.row_upper) & (np.diff(a.indptr) > 0))
        for row in rows[origin_of[a.indices[a.indptr[rows]]] >= 0].tolist():
            span = slice(*a.indptr[row : row + 2])
            columns = a.indices[span]
            entry = a.data[span]
            q = int(origin_of[columns[0]])
            total = p.row_lower[row] / entry[0]
            whole = np.array_equal(columns, np.sort(free[q])) and (entry == entry[0]).all()
            if whole and p.lower[columns].sum() <= total <= p.upper[columns].sum():
                self.totals.setdefault(q, (row, entry[0], total))
        return [row for row, _, _ in self.totals.values()]

    def blocks(self, columns: FlowColumns) -> list[NetworkBlock]:
        owner = self.hidden.flows.name
        blocks = []
        self.laid = {layer.name: self._lay_out(layer, columns) for layer in self.instance.layers}
        for q, origin in enumerate(self.instance.origins):
            name = f"origin {self.instance.zones[origin.zone]} of '{owner}'"
            laid = self.laid[origin.layer.name]
            block = replace(block_of(self.instance, origin, name), graph=laid.graph)
            block.one_signed = columns.one_signed if laid.signed else None
            if (of_origin := self.trips[q]) is not None:
                varied = self._with_model if origin.terms else self._with_trips
                block = varied(block, q, of_origin, columns)
            blocks.append(block)
        return blocks

    def closed(self) -> Ints:
        """The columns held at zero by taking their arcs away. With variable demand that could strand a pair."""
        columns = self.hidden.on_links
        return columns[(self.p.upper[columns] == 0) & (not self.varies)]

    def limited(self) -> Ints:
        """The columns whose bounds become coupling rows."""
        columns = np.setdiff1d(self.hidden.on_links, self.closed(), assume_unique=True)
        return columns[(self.p.lower[columns] > 0) | np.isfinite(self.p.upper[columns])]

    @property
    def wants_potentials(self) -> bool:
        """Fixed demand has no rows in the model, so only a closure's price can need them."""
        signed = any(laid.signed for laid in self.laid.values())
        return len(self.hidden.trips) > 0 or (signed and len(self.closed()) > 0)

    def _lay_out(self, layer: Any, columns: FlowColumns) -> Laid:
        """The class's graph has a spare node for origin totals."""
        layout = self.instance.layout
        hidden = self.hidden
        capped = self.instance.capped
        arcs = len(layout.tail)
        shape = (len(self.p.lower), len(layout.tail))
        penalty = layout.by_arc(0.0, layer.finite_penalty)
        turns = np.flatnonzero(penalty)
        links = np.arange(self.links)
        entries = [(np.ones(self.links), hidden.flow, links)]
        if hidden.class_flow:
            entries.append(
                (np.full(self.links, 1 / layer.pce), hidden.class_flow[layer.name], links)
            )
        entries += [(penalty[turns], np.full(len(turns), v), turns) for v in hidden.turn_time]
        value, *places = map(np.concatenate, zip(*entries, strict=True))
        share = sp.csc_array((value, places), shape)
        curved = links[: self.terms.size]
        link = np.append(curved, capped)
        term = np.append(self.first_term + curved, self.first_row + np.arange(len(capped)))
        builtin = sp.csc_array((np.ones(len(link)), (term, link)), (columns.totals.shape[0], arcs))
        totals = Sparse.of_columns(columns.totals @ share + builtin)
        fixed = hidden.weight * layer.finite_cost(layout)
        cost = share.T @ columns.cost + fixed
        least = share.T @ columns.least_slope + fixed
        least[: self.terms.size] += self.free_slope
        kept = layer.arc[(share.T @ np.isin(np.arange(shape[0]), self.closed()))[layer.arc] == 0]
        graph, kept = layout.graph_of(kept, cost, totals, layout.nodes + 1)
        rule = layer.rule.scaled(1 / (self.choice_weight or 1.0))
        graph.choice = rule.on_graph(layout, layer.penalty, kept)
        # Efficient routes have no circuits.
        signed = not (graph.choice or (least[kept] >= 0).all())
        return Laid(sp.csr_array(share), cost, totals, graph, kept, signed)

    def _with_trips(
        self, block: NetworkBlock, q: int, variables: Ints, columns: FlowColumns
    ) -> NetworkBlock:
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
            total = pce * self.totals[q][2]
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

    def _with_model(
        self, block: NetworkBlock, q: int, variables: Ints, columns: FlowColumns
    ) -> NetworkBlock:
        """The model's terms, and whatever the Pyomo model says of the pairs that have a variable."""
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
            for column in variables[lower[pairs] > upper[pairs]][:1]:
                raise Infeasible([], int(column))
            cost[pairs] += columns.cost[variables] / pce
            entries = Sparse.of_columns(columns.totals[:, variables])
            owner = pairs[entries.owners()]
            totals = Sparse.from_entries(owner, entries.idx, entries.value / pce, len(cost))
            trips = trips._replace(lower=lower, upper=upper, cost=cost, totals=totals)
        return replace(block, trips=trips)

    def _solved_trips(self, q: int, flows: Sparse) -> Floats:
        """In vehicles: those that are variables of the origin's block."""
        origin = self.instance.origins[q]
        first = len(self.laid[origin.layer.name].arcs)
        count = len(self.free_trips.get(q, origin.trips))
        return flows.dense(0, first + count)[first:] / origin.layer.pce

    def fill(self, x: Floats, point: Sequence[Sparse]) -> None:
        """Write the values of the variables."""
        instance = self.instance
        hidden = self.hidden
        layout = self.instance.layout
        spare = len(instance.zones)  # For the trips.
        sums = {name: np.zeros(len(laid.arcs) + spare) for name, laid in self.laid.items()}
        x[hidden.on_links] = x[hidden.choice_cost] = 0.0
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
            if columns is None or not (columns >= 0).any():
                continue
            assert solution.duals and solution.point
            potential = solution.duals[first + q]
            sinks = layout.sink[origin.destinations]
            cost = potential[sinks] - potential[layout.source[origin.zone]]
            if origin.terms and solution.balance:
                trips = origin.layer.pce * self._solved_trips(q, solution.point[first + q])
                credit = solution.balance.of_pairs(first + q, sinks)
                cost += self.choice_weight * origin.terms.slope(trips) - credit
            beyond[columns[columns >= 0]] = origin.layer.pce * cost[columns >= 0]
            if q in self.totals:
                row, entry, _ = self.totals[q]
                at_hub = potential[-1] - potential[layout.source[origin.zone]]
                y[row] = origin.layer.pce * at_hub / entry

    def guess(self, x: Floats) -> Sparse:
        """The last solution's flows, and the trips of x."""
        solved = self.hidden.flows._solved
        parts = []
        size = len(self.instance.layout.tail)
        if solved and not self.varies and self._has_graphs_of(solved.result):
            return Sparse.join(record_of(solved.result).solution.point or [])
        origins = record_of(solved.result).origin_flows() if solved else ()
        last = {(origin.layer.name, origin.zone): flows for origin, flows in origins}
        place = {name: places_of(laid.arcs, size) for name, laid in self.laid.items()}
        for q, origin in enumerate(self.instance.origins):
            name = origin.layer.name
            earlier = last.get((name, origin.zone), Sparse.empty(1))
            arc = place[name][earlier.idx]
            flows = Sparse.single(arc[arc >= 0], earlier.value[arc >= 0])
            if (columns := self.trips[q]) is not None:
                trips = (
                    (record_of(solved.result).instance if solved else self.instance)
                    .origins[q]
                    .trips
                )
                trips = (
                    np.where(columns >= 0, x[columns], trips)
                    if origin.terms
                    else x[self.free_trips[q]]
                )
                flows = flows.followed_by(len(self.laid[name].arcs), origin.layer.pce * trips)
            parts.append(flows)
        return Sparse.join(parts)

    def _has_graphs_of(self, result: Result) -> bool:
        layers = record_of(result).instance.layers
        return all(np.array_equal(layer.arc, self.laid[layer.name].arcs) for layer in layers)

    def as_solved(self, x: Floats, point: Sequence[Sparse]) -> Any:
        """The instance with the graphs and the trips of this solve."""
        instance = self.instance.with_trips(point)
        # Of the result's costs.
        unit = self.hidden.weight or 1.0
        layers = {}
        for layer in instance.layers:
            laid = self.laid[layer.name]
            rule = layer.rule.scaled(unit / (self.choice_weight or 1.0))
            layers[layer.name] = replace(layer, graph=laid.graph, arc=laid.arcs, rule=rule)
        instance.layers = list(layers.values())
        for q, origin in enumerate(instance.origins):
            trips = x[self.trips[q]] if q in self.free_trips else origin.trips
            instance.origins[q] = replace(origin, layer=layers[origin.layer.name], trips=trips)
        return instance
