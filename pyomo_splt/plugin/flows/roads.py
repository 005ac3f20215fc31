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
from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot
from pyomo_splt.core.errors import ModelError
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.problem import NO_TERM, Graph, NetworkBlock
from pyomo_splt.core.products import add_to
from pyomo_splt.core.solution import Solution
from pyomo_splt.core.term_sums import scaled
from pyomo_splt.plugin.reading.hidden import Hidden
from pyomo_splt.plugin.reading.polyhedron import Infeasible, Polyhedron, by_column
from pyomo_splt.plugin.reductions.networks import trips_of
from pyomo_splt.traffic.result import Result
from pyomo_splt.traffic.scenario.problem import block_of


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
        totals = self.totals
        return self.cost + np.bincount(
            totals.owners(), totals.value * prices[totals.idx], totals.size
        )


class Roads:
    """One Flows. Its own terms are those of `cost`, and its own rows are its hard capacities."""

    def __init__(self, hidden: Hidden, p: Polyhedron) -> None:
        self.hidden, self.scenario, self.p = hidden, hidden.flows._scenario, p
        self.links, system = len(hidden.flow), self.scenario.settings.objective == "so"
        self.terms = (
            scaled(self.scenario.delays.terms(system), hidden.weight)
            if hidden.weight
            else T.power_terms([])
        )
        values, self.free_slope, _ = evaluate(self.terms, np.zeros(self.terms.size), True)
        self.constant = -float(values.sum())
        self.first_term = self.first_row = 0  # Among the problem's terms.
        self.span = slice(0)  # Its blocks among the problem's.
        self.trips = hidden.by_origin()
        self.varies, self.choice_weight = any(columns is not None for columns in self.trips), 0.0
        # Without a demand model, a fixed variable's trips are an ordinary demand.
        self.free_trips = {
            q: columns[p.lower[columns] < p.upper[columns]]
            for q, columns in enumerate(self.trips)
            if columns is not None and not self.scenario.origins[q].terms
        }
        # By origin: a row, its coefficient and Σ trips.
        self.totals: dict[int, tuple[int, float, float]] = {}
        self.laid: dict[str, Laid] = {}  # By class.

    def weigh_choices(self, cost: Floats, totals: sp.csr_array) -> None:
        """The terms of demand models and of logit are held by the engine, which can only add them to the objective."""
        for column in self.hidden.choice_cost:
            self.choice_weight = self.hidden.weight + float(cost[column])
            if self.scenario.is_logit and (self.choice_weight <= 0 or column in totals.indices):
                raise ModelError(
                    f"'{self.hidden.flows.name}.cost' has the route_choice's term, so it must be added to the "
                    "objective, with a positive factor, and can be used nowhere else"
                )
            if self.choice_weight < 0 or column in totals.indices:
                raise ModelError(
                    f"'{self.hidden.flows.name}.cost' has a demand model's terms, so it can only be added to "
                    "the objective, with a positive factor; apply 'splt.expand' for more"
                )
            self.constant += self.choice_weight * sum(
                o.terms.constant for o in self.scenario.origins if o.terms
            )

    def take_origin_totals(self) -> list[int]:
        """The rows that fix the sum of one origin's trips, which its block then keeps to."""
        p, a, origin_of = self.p, self.p.matrix, np.full(len(self.p.lower), -1)
        for q, columns in (free := self.free_trips).items():
            origin_of[columns] = q
        rows = np.flatnonzero((p.row_lower == p.row_upper) & (np.diff(a.indptr) > 0))
        for row in rows[origin_of[a.indices[a.indptr[rows]]] >= 0].tolist():
            columns, entry = (
                part[a.indptr[row] : a.indptr[row + 1]] for part in (a.indices, a.data)
            )
            q, total = int(origin_of[columns[0]]), p.row_lower[row] / entry[0]
            whole = np.array_equal(columns, np.sort(free[q])) and (entry == entry[0]).all()
            if whole and p.lower[columns].sum() <= total <= p.upper[columns].sum():
                self.totals.setdefault(q, (row, entry[0], total))
        return [row for row, _, _ in self.totals.values()]

    def blocks(self, columns: FlowColumns) -> list[NetworkBlock]:
        owner, blocks = self.hidden.flows.name, []
        self.laid = {layer.name: self._lay_out(layer, columns) for layer in self.scenario.layers}
        for q, origin in enumerate(self.scenario.origins):
            name = f"origin {self.scenario.zones[origin.zone]} of '{owner}'"
            laid = self.laid[origin.layer.name]
            block = replace(block_of(self.scenario, origin, name), graph=laid.graph)
            block.one_signed = columns.one_signed if laid.signed else None
            if (of_origin := self.trips[q]) is not None:
                block = (self._with_model if origin.terms else self._with_trips)(
                    block, q, of_origin, columns
                )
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
    def is_as_assigned(self) -> bool:
        """Whether its own cost counts once, and the model has no variable for its trips."""
        return self.hidden.weight == 1 and not len(self.hidden.trips)

    @property
    def wants_potentials(self) -> bool:
        """Fixed demand has no rows in the model, so only a closure's price can need them."""
        signed = any(laid.signed for laid in self.laid.values())
        return len(self.hidden.trips) > 0 or (signed and len(self.closed()) > 0)

    def _lay_out(self, layer: Any, columns: FlowColumns) -> Laid:
        """The class's graph has a spare node for origin totals."""
        layout, hidden, capped = self.scenario.layout, self.hidden, self.scenario.capped
        arcs, shape = len(layout.tail), (len(self.p.lower), len(layout.tail))
        share = sp.csc_array(shape)  # Of each variable in one passenger-car equivalent on each arc.
        for variables, unit in (
            (hidden.flow, 1.0),
            (hidden.class_flow.get(layer.name, np.zeros(0, int)), 1 / layer.pce),
        ):
            share = share + sp.csc_array(
                (np.full(len(variables), unit), (variables, np.arange(len(variables)))), shape
            )
        penalty = layout.by_arc(0.0, layer.finite_penalty)
        for column in hidden.turn_time:
            used = np.flatnonzero(penalty)
            share = share + sp.csc_array((penalty[used], (np.full(len(used), column), used)), shape)
        link = np.append(np.arange(self.terms.size), capped)
        term = np.append(
            self.first_term + np.arange(self.terms.size), self.first_row + np.arange(len(capped))
        )
        builtin = sp.csc_array((np.ones(len(link)), (term, link)), (columns.totals.shape[0], arcs))
        totals = by_column(columns.totals @ share + builtin)
        fixed = hidden.weight * (
            layout.by_arc(np.nan_to_num(layer.fixed_cost, posinf=0.0)) + penalty
        )
        cost, least = share.T @ columns.cost + fixed, share.T @ columns.least_slope + fixed
        least[: self.terms.size] += self.free_slope
        kept = layer.arc[(share.T @ np.isin(np.arange(shape[0]), self.closed()))[layer.arc] == 0]
        graph, order = Graph.build(
            layout.nodes + 1, layout.tail[kept], layout.head[kept], cost[kept], totals.take(kept)
        )
        if layer.theta:
            graph.choice = layout.choice(
                layer.theta / self.choice_weight, layer.free_cost, layer.penalty
            ).take(kept[order])
        signed = not (layer.theta or (least[kept] >= 0).all())  # Efficient routes have no circuits.
        return Laid(sp.csr_array(share), cost, totals, graph, kept[order], signed)

    def _with_trips(
        self, block: NetworkBlock, q: int, variables: Ints, columns: FlowColumns
    ) -> NetworkBlock:
        pce = self.scenario.origins[q].layer.pce
        lower, upper = pce * self.p.lower[variables], pce * self.p.upper[variables]
        free, given = variables[lower < upper], (lower == upper) & (lower > 0)
        hub, total = (
            (block.graph.nodes - 1, pce * self.totals[q][2])
            if q in self.totals
            else (block.source, 0.0)
        )
        trips = trips_of(
            block.sinks[lower < upper], (lower[lower < upper], upper[lower < upper]), columns.cost[free],
            by_column(columns.totals[:, free]), np.full(len(free), 1 / pce), hub, total,
        )  # fmt: skip
        return replace(
            block,
            listed=block.demand[lower < upper] if len(free) else None,
            sinks=block.sinks[given],
            demand=lower[given],
            trips=trips if len(free) else None,
        )

    def _with_model(
        self, block: NetworkBlock, q: int, variables: Ints, columns: FlowColumns
    ) -> NetworkBlock:
        """The model's terms, and whatever the Pyomo model says of the pairs that have a variable."""
        trips, weight, pce = block.trips, self.choice_weight, self.scenario.origins[q].layer.pce
        assert trips is not None and trips.utility is not None
        utility = trips.utility._replace(
            group=f"{self.hidden.flows.name} {trips.utility.group}",
            family=trips.utility.family if weight > 0 else NO_TERM,
            weight=weight * trips.utility.weight,
        )
        trips = trips._replace(
            cost=trips.cost if weight == 1 else weight * trips.cost, utility=utility
        )
        if len(pairs := np.flatnonzero(variables >= 0)):
            lower = trips.lower.copy()
            upper = trips.upper.copy()
            cost = trips.cost.copy()
            variables = variables[pairs]
            lower[pairs] = np.maximum(lower[pairs], pce * self.p.lower[variables])
            upper[pairs] = np.minimum(upper[pairs], pce * self.p.upper[variables])
            for column in variables[lower[pairs] > upper[pairs]][:1]:
                raise Infeasible([], int(column))
            cost[pairs] += columns.cost[variables] / pce
            entries = by_column(columns.totals[:, variables])
            totals = Sparse.from_entries(
                pairs[entries.owners()], entries.idx, entries.value / pce, len(cost)
            )
            trips = trips._replace(lower=lower, upper=upper, cost=cost, totals=totals)
        return replace(block, trips=trips)

    def _solved_trips(self, q: int, flows: Sparse) -> Floats:
        """In vehicles: those that are variables of the origin's block."""
        origin = self.scenario.origins[q]
        first = len(self.laid[origin.layer.name].arcs)
        count = len(self.free_trips.get(q, origin.trips))
        return flows.dense(0, first + count)[first:] / origin.layer.pce

    def fill(self, x: Floats, point: Sequence[Sparse]) -> None:
        """Write the values of the variables."""
        scenario, hidden, layout = self.scenario, self.hidden, self.scenario.layout
        sums = {
            name: np.zeros(len(flows.arcs) + len(scenario.zones))
            for name, flows in self.laid.items()
        }
        x[hidden.on_links] = x[hidden.choice_cost] = 0.0
        for q, (origin, flows, columns) in enumerate(
            zip(scenario.origins, point, self.trips, strict=True)
        ):
            add_to(sums[origin.layer.name], flows)
            if origin.layer.theta:
                x[hidden.choice_cost] += (
                    _log_shares(flows, self.laid[origin.layer.name].graph) / origin.layer.theta
                )
            if q in self.free_trips:
                x[self.free_trips[q]] = self._solved_trips(q, flows)
            elif origin.terms and columns is not None:
                trips = self._solved_trips(q, flows)
                x[columns[columns >= 0]] = trips[columns >= 0]
                x[hidden.choice_cost] += origin.terms.value(origin.layer.pce * trips)
        for layer in scenario.layers:
            arcs = self.laid[layer.name].arcs
            flow = np.bincount(arcs, sums[layer.name][: len(arcs)], len(layout.tail))
            x[hidden.flow] += flow[: self.links]
            x[hidden.turn_time] += dot(flow[layout.first_turn :], layer.finite_penalty)
            if hidden.class_flow:
                x[hidden.class_flow[layer.name]] = flow[: self.links] / layer.pce

    def price_trips(self, solution: Solution, y: Floats, beyond: Floats) -> None:
        """Write the duals of the origin totals, and what the trips' reduced costs have beyond the model's part."""
        layout, first = self.scenario.layout, self.span.start
        for q, (origin, columns) in enumerate(zip(self.scenario.origins, self.trips, strict=True)):
            if columns is None or not (columns >= 0).any():
                continue
            assert solution.duals and solution.point
            potential, sinks = solution.duals[first + q], layout.sink[origin.destinations]
            cost = potential[sinks] - potential[layout.source[origin.zone]]
            if origin.terms and solution.balance:
                trips = origin.layer.pce * self._solved_trips(q, solution.point[first + q])
                cost += self.choice_weight * origin.terms.slope(trips) - solution.balance.of_pairs(
                    first + q, sinks
                )
            beyond[columns[columns >= 0]] = origin.layer.pce * cost[columns >= 0]
            if q in self.totals:
                row, entry, _ = self.totals[q]
                y[row] = (
                    origin.layer.pce
                    * (potential[-1] - potential[layout.source[origin.zone]])
                    / entry
                )

    def guess(self, x: Floats) -> Sparse:
        """The last solution's flows, and the trips of x."""
        solved, parts, size = self.hidden.flows._solved, [], len(self.scenario.layout.tail)
        if solved and not self.varies and self._has_graphs_of(solved.result):
            return Sparse.join(solved.result._solution.point or [])
        last = (
            {}
            if solved is None
            else {(o.layer.name, o.zone): flows for o, flows in solved.result._origins()}
        )
        place = {
            name: np.bincount(flows.arcs, np.arange(1, len(flows.arcs) + 1), size).astype(int) - 1
            for name, flows in self.laid.items()
        }
        for q, origin in enumerate(self.scenario.origins):
            earlier = last.get((origin.layer.name, origin.zone), Sparse.join([]))
            arc = place[origin.layer.name][earlier.idx]
            idx, value = arc[arc >= 0], earlier.value[arc >= 0]
            if (columns := self.trips[q]) is not None:
                trips = (solved.result._scenario if solved else self.scenario).origins[q].trips
                trips = (
                    np.where(columns >= 0, x[columns], trips)
                    if origin.terms
                    else x[self.free_trips[q]]
                )
                idx = np.append(idx, len(self.laid[origin.layer.name].arcs) + np.arange(len(trips)))
                value = np.append(value, origin.layer.pce * trips)
            parts.append(Sparse.of([0, len(idx)], idx, value))
        return Sparse.join(parts)

    def _has_graphs_of(self, result: Result) -> bool:
        return all(
            np.array_equal(layer.arc, self.laid[layer.name].arcs)
            for layer in result._scenario.layers
        )

    def as_solved(self, x: Floats, point: Sequence[Sparse]) -> Any:
        """The scenario with the graphs and the trips of this solve."""
        scenario = self.scenario.with_trips(point)
        unit = self.hidden.weight or 1.0  # Of the result's costs.
        layers = {
            layer.name: replace(
                layer,
                graph=self.laid[layer.name].graph,
                arc=self.laid[layer.name].arcs,
                theta=layer.theta and layer.theta * unit / self.choice_weight,
            )
            for layer in scenario.layers
        }
        scenario.layers = list(layers.values())
        scenario.origins = [
            replace(
                origin,
                layer=layers[origin.layer.name],
                trips=x[self.trips[q]] if q in self.free_trips else origin.trips,
            )
            for q, origin in enumerate(scenario.origins)
        ]
        return scenario


def _log_shares(flow: Sparse, graph: Graph) -> float:
    """Σ flow × log(its route's share), which is also the sum by arc with the arc's share of its head's inflow."""
    head = graph.head[flow.idx]
    return dot(flow.value, np.log(flow.value) - np.log(np.bincount(head, flow.value)[head]))
