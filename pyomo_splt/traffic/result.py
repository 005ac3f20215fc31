"""What an assignment found."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyomo_splt.core import values
from pyomo_splt.core.arrays import Floats, Sparse, indices
from pyomo_splt.core.errors import ModelError, OptionError
from pyomo_splt.core.files import PathLike
from pyomo_splt.core.solution import Solution
from pyomo_splt.traffic.analysis import derivatives
from pyomo_splt.traffic.analysis.skims import Measure, of_pairs, skims
from pyomo_splt.traffic.data.demand import Demand
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.data.network import LinkIndex, link_column
from pyomo_splt.traffic.formats import graphs
from pyomo_splt.traffic.formats.table import as_rows
from pyomo_splt.traffic.instances.input_notes import crossing_note
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.layers import Layer
from pyomo_splt.traffic.outputs import stored, summaries, travel, writing
from pyomo_splt.traffic.outputs.counts import Validation, validate

if TYPE_CHECKING:
    from pyomo_splt.traffic.analysis.proportional.flows import ProportionalFlows
    from pyomo_splt.traffic.analysis.sensitivity.gradients import Sensitivity


_QUICKLY_PROPORTIONAL = 2_000_000  # Origins × nodes. Proportional flows then take seconds.


class Route(NamedTuple):
    traffic_class: str
    origin: Id
    destination: Id
    links: list[int]  # Positions in the network's arrays.
    flow: float
    cost: float


class Pricing(NamedTuple):
    """The costs by which routes were chosen. Those by class are over the links."""

    choice: dict[str, Floats]
    tolls: dict[str, Floats]  # The part of `choice` that is the price of coupling rows,
    external: Floats | float  # and the part that a traveller does not bear.
    capacity: Floats  # The prices of the hard capacities alone.
    turn_weight: float = 1.0  # Of penalties, beside `choice`.
    # Whether the classes' own link flows are settled, by a model or by logit.
    classes_held: bool = False
    steered: bool = False  # Whether it has rows, curved terms or trips of its own.

    def measure(self, layer: Layer) -> Measure:
        return self.choice[layer.name], self.turn_weight


class Result:
    """A solved assignment.

    The arrays `flow`, `time`, `cost`, `volume_capacity` and `shadow_price` follow the links of `network`, and
    `class_cost` has one such array for each class. `flow` is in passenger-car equivalents, without preloads.
    `status`, `objective`, `lower_bound`, `relative_gap`, `iterations`, `solve_seconds` and `history` describe the
    solve. `notes` says what was assumed or left out, and `zones` orders the rows and columns of matrices.
    """

    def __init__(
        self, instance: Instance, solution: Solution, pricing: Pricing | None = None
    ) -> None:
        """Without `pricing`, the costs are those that `assign` minimises."""
        self._instance = instance
        self._solution = solution
        self.network = instance.network
        self.zones = instance.all_zones
        self.notes = instance.notes
        self.status = str(solution.status)
        self.history = solution.history
        self.objective = solution.objective
        self.lower_bound = solution.bound
        self.relative_gap = solution.gap
        self.iterations = solution.iterations
        self.solve_seconds = solution.seconds
        links = len(self.network.tail)
        totals = np.zeros(links) if solution.totals is None else solution.totals
        self.flow = np.maximum(totals[:links], 0.0)
        self.time = instance.delays.time(self.flow)
        self.notes = self.notes + crossing_note(instance, self.flow)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (self.flow + self.network.preload) / self.network.capacity
        self.volume_capacity = np.nan_to_num(ratio, posinf=np.inf)
        self.class_cost = {layer.name: self.time + layer.fixed_cost for layer in instance.layers}
        self._pricing = pricing or self._as_assigned()
        if pricing:
            for name, choice in pricing.choice.items():
                borne = choice - self._pricing.tolls[name] - self._pricing.external
                self.class_cost[name] = np.where(np.isinf(choice), self.class_cost[name], borne)
        first = instance.layers[0].name
        self.cost, self.shadow_price = self.class_cost[first], self._pricing.tolls[first]

    def _as_assigned(self) -> Pricing:
        instance = self._instance
        prices = self._solution.prices
        links = len(self.flow)
        toll = np.zeros(links)
        slope = self.time
        if prices is not None:
            toll[instance.capped] = prices[links:]
            slope = prices[:links] + toll
        choice = {layer.name: slope + layer.fixed_cost for layer in instance.layers}
        tolls = dict.fromkeys(choice, toll)
        held = instance.rule.spreads_trips
        return Pricing(choice, tolls, 0.0, toll[instance.capped], classes_held=held)

    @cached_property
    def class_flow(self) -> dict[str, Floats]:
        """Each class's vehicles. Classes that tie on cost share the links in proportion."""
        layers = self._instance.layers
        links = len(self.flow)
        if len(layers) == 1:
            return {layers[0].name: self.flow / layers[0].pce}
        found = self._solved_flows if self._pricing.classes_held else self._proportional.by_class
        total = sum(found.values())[:links]  # type: ignore[index]
        scale = self.flow / np.where(total > 0, total, np.inf)
        return {layer.name: found[layer.name][:links] * scale / layer.pce for layer in layers}

    @cached_property
    def _solved_flows(self) -> dict[str, Floats]:
        return self._instance.by_class(self._origins())

    @cached_property
    def _proportional(self) -> "ProportionalFlows":
        from pyomo_splt.traffic.analysis.proportional.flows import ProportionalFlows  # Slow.

        flows = [flows for _, flows in self._origins()]
        return ProportionalFlows(self._instance, flows, self._choice(), self._pricing.classes_held)

    def _routed(self) -> Iterable[tuple[Any, Sparse]]:
        """Each origin's proportional flows; or the solver's own, where those would take minutes to find."""
        instance = self._instance
        is_small = len(instance.origins) * instance.layout.nodes <= _QUICKLY_PROPORTIONAL
        if instance.rule.spreads_trips:  # Its flows are proportional already.
            return self._origins()
        if is_small or "_proportional" in self.__dict__:
            return self._proportional.bushes
        note = (
            "the model is large, so skims and toll revenue take the solver's own split of the flows among origins "
            "and classes; select links or proportionality() beforehand gives the proportional one"
        )
        self.notes += [] if note in self.notes else [note]
        return self._origins()

    def _choice(self) -> dict[str, Floats]:
        """Each class's costs by arc of the layout."""
        layers = self._instance.layers
        choice = self._pricing.choice
        return {layer.name: self._by_arc(layer, choice[layer.name]) for layer in layers}

    def _by_arc(self, layer: Layer, on_links: Floats) -> Floats:
        on_turns = self._pricing.turn_weight * layer.finite_penalty
        return self._instance.layout.by_arc(on_links, on_turns)

    def _paid(self, layer: Layer) -> Floats:
        """The class's cost on each link, with the prices of any rows."""
        return self.class_cost[layer.name] + self._pricing.tolls[layer.name]

    @cached_property
    def _sensitivity(self) -> "Sensitivity":
        from pyomo_splt.traffic.analysis.sensitivity.gradients import Sensitivity  # It loads numba.

        refusal = "there are no derivatives of an equilibrium with"
        if self._pricing.steered:
            raise ModelError(f"{refusal} a model's own rows, curved terms or trips")
        if self._pricing.capacity.any():
            raise ModelError(f"{refusal} hard capacities that bind")
        is_as_good = self.status == "stalled" and (self.relative_gap or 1) < 1e-9
        if not (self.status == "converged" or is_as_good):
            raise ModelError(f"derivatives need an equilibrium, but this result is {self.status}")
        return Sensitivity(self)

    def _split(self) -> Floats:
        """Each class's flow on the links, in passenger-car equivalents."""
        layers = self._instance.layers
        return np.array([layer.pce * self.class_flow[layer.name] for layer in layers])

    def gradient(self, of: Any = "total_time") -> dict[str, Any]:
        """Derivatives of "total_time", or of a sum of the link flows with these weights, as drivers reroute.

        Arrays by link stand under "cost", "capacity" and "free_flow_time". Under "trips", each class has a matrix
        over `zones`, for its listed trips.
        """
        return derivatives.gradient(self, of)

    def proportionality(self) -> float:
        """How far from proportional: the most that the proportional routes miss a link's flow by."""
        return self._proportional.misfit

    def _superseded(self, note: str) -> "Result":
        stale = copy.copy(self)
        stale.status = "superseded"
        stale.notes = [*self.notes, note]
        return stale

    def _origins(self) -> Iterator[tuple[Any, Sparse]]:
        """Each origin, with its flows over the layout's arcs."""
        for origin, flows in zip(self._instance.origins, self._solution.point or (), strict=False):
            idx = flows.idx
            value = flows.value
            arcs = indices(origin.layer.arc)
            if not (used := (value > 0) & (idx < len(arcs))).all():
                idx = idx[used]
                value = value[used]
            yield origin, Sparse.single(arcs.take(idx), value)

    def _pair_costs(self) -> Floats:
        """What measures a benefit: each pair's least cost, or under logit its logsum."""
        return of_pairs(
            self._instance, lambda layer: self._along_routes(layer, self._paid(layer))[-1]
        )

    def _pivot_costs(self, traffic_class: str) -> Floats:
        """The matrix of the costs that demand answers to. At the system optimum those are the marginal ones."""
        layer = self._layer(traffic_class)
        is_marginal = self._instance.is_system_optimum
        cost = self._pricing.choice[layer.name] if is_marginal else self._paid(layer)
        return self._along_routes(layer, cost)[0]

    def _along_routes(self, layer: Layer, cost: Floats) -> Floats:
        choice = self._pricing.measure(layer)
        return skims(self._instance, layer, choice, [(cost, choice[1])])

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        return summaries.summary(self)

    def totals(self, by: str | None = None) -> dict[str, Any]:
        """Vehicle distance, time and delay on the links: in all, or for each value of the column `by`."""
        on_links = summaries.travel_on_links(self)
        if by is None:
            return travel.in_all(on_links)
        return travel.grouped(on_links, link_column(self.network, values.label(by, "by")))

    def table(self) -> dict[str, list[Any]]:
        """The columns of links.csv."""
        names = ["flow", "cost", "time", "volume_capacity"]
        names += ["shadow_price"] if len(self._instance.capped) or self.shadow_price.any() else []
        columns = {name: getattr(self, name) for name in names}
        if self._lists_classes:
            for name, flow in self.class_flow.items():
                columns |= {f"flow_{name}": flow, f"cost_{name}": self.class_cost[name]}
        return travel.link_table(self.network.links, self.network.link_ids, columns)

    def _layer(self, traffic_class: str | None) -> Layer:
        values.optional(values.label, traffic_class, "traffic_class")
        layers = {layer.name: layer for layer in self._instance.layers}
        if traffic_class not in layers and (traffic_class is not None or len(layers) > 1):
            raise OptionError(
                f"traffic_class must be one of {', '.join(map(str, layers))}, not {traffic_class!r}"
            )
        return layers[traffic_class] if traffic_class is not None else self._instance.layers[0]

    def skims(
        self, traffic_class: str | None = None, *, intrazonal: float = 0.0, of: Sequence[str] = ()
    ) -> dict[str, Floats]:
        """Matrices of cost, time and distance over `zones`, and `of` "toll" or any link column of numbers.

        The cost is the cheapest route's. The others are means over the routes in use, or the cheapest route's for a
        pair with no trips. Under logit all are means, and "logsum" is the cost that travellers perceive.
        A trip within a zone takes the share `intrazonal` of the cheapest trip out of it. The default is none;
        agencies often use 0.5.
        """
        from pyomo_splt.traffic.analysis.mean_skims import mean_skims

        intrazonal = values.optional(values.amount, intrazonal, "intrazonal") or 0.0
        found = mean_skims(self, self._layer(traffic_class), writing.column_names(of, "of"))
        zones = np.arange(len(self.zones))
        if intrazonal and len(zones) > 1:
            nearest = np.where(zones == zones[:, None], np.inf, found["cost"]).argmin(axis=1)
            for matrix in found.values():
                cheapest = np.where(nearest == zones, np.inf, matrix[zones, nearest])
                matrix[zones, zones] = intrazonal * cheapest
        return found

    def demand(self, traffic_class: str | None = None) -> Demand:
        """The class's trips over `zones`: those that were assigned, and the listed ones within a zone."""
        instance = self._instance
        layer = self._layer(traffic_class)
        number = self._instance.zone_numbers
        inside = np.flatnonzero(layer.intrazonal)
        pairs = stored.pairs_of(instance, np.zeros(0))
        _, origin, destination, trips = pairs.of_class(layer.name, pairs.trips)
        origin, destination = (number[np.append(end, inside)] for end in (origin, destination))
        trips = np.append(trips, layer.intrazonal[inside])
        return Demand(list(self.zones), origin, destination, trips)

    def routes(self) -> Iterator[Route]:
        """The route flows of greatest entropy. A region may have many millions."""
        s = self._instance
        links = len(self.flow)
        costs = {layer.name: self._by_arc(layer, self._paid(layer)).tolist() for layer in s.layers}
        for origin, destination, arcs, flow in self._proportional.routes():
            name = origin.layer.name
            pair = (s.zones[origin.zone], s.zones[destination])
            cost = sum(costs[name][a] for a in arcs)
            yield Route(name, *pair, [a for a in arcs if a < links], flow, cost)

    def select_link(self, link: Any, *more: Any, match: str = "any") -> dict[str, Any]:
        """The traffic that uses "any" or "all" of these links: its `pairs` and its `flow` on every link.

        `pairs` maps (class, origin, destination) to trips, and `flow` is counted as `self.flow` is.
        `class_flow` has each class's vehicles.
        """
        values.one_of(match, "match", ("any", "all"))
        links = [values.link(selected, "a selected link") for selected in (link, *more)]
        index = LinkIndex(self.network, self.notes)
        groups = [index.find(selected, "the selected links") for selected in links]
        return self._proportional.select(groups, every=match == "all")

    def turn_flows(self) -> dict[str, list[Any]]:
        """The columns of turns.csv, with a row for every turn."""
        (before, after, flows) = self._proportional.turns()
        n = self.network
        nodes = {"from": n.tail[before], "via": n.head[before], "to": n.head[after]}
        table = {name: [n.nodes[v] for v in ends.tolist()] for name, ends in nodes.items()}
        table["flow"] = np.sum(list(flows.values()), axis=0).tolist()
        if self._lists_classes:
            for layer in self._instance.layers:
                table[f"flow_{layer.name}"] = (flows[layer.name] / layer.pce).tolist()
        for name, links in (("from_link", before), ("to_link", after)):
            table[name] = [n.link_ids[i] for i in links.tolist()]
        return table

    @property
    def _lists_classes(self) -> bool:
        return len(self._instance.layers) > 1 or self._instance.layers[0].pce != 1

    def compare_counts(self, counts: Any, by: str | None = None) -> Validation:
        """How the vehicles fit the counts of a table, or of a mapping {link: count}; also `by` a link column."""
        by = values.optional(values.label, by, "by")
        return validate(self.network, self.class_flow, counts, by)

    def to_networkx(self) -> Any:
        """A MultiDiGraph whose edges carry the links' inputs and results."""
        return graphs.to_graph(self.network, as_rows(self.table()))

    def write(
        self,
        folder: PathLike,
        *,
        skims: str | None = None,
        routes: bool = False,
        select_link: Sequence[Any] | int = (),
        geojson: bool = False,
        tntp: bool = False,
        report: bool = False,
        select_any: Sequence[Sequence[Any]] = (),
        select_all: Sequence[Sequence[Any]] = (),
        turn_flows: bool = False,
        counts: Any = None,
        geopackage: bool = False,
        parquet: bool = False,
        demand: str | None = None,
        intrazonal: float = 0.0,
        by: str | None = None,
        select_matrices: bool = False,
        subarea: Any = None,
        capacity_value: bool = False,
        skim_columns: Sequence[str] = (),
    ) -> None:
        """Write links.csv, summary.json, state.npz and what is asked for. `skims` and `demand` are "omx" or "csv".

        Each of `select_link` is one selection, and so is each list of links in `select_any` and `select_all`;
        `select_matrices` adds their trips as OMX. Totals and counts are also given `by` a column of the links.
        `subarea` is a list or a table of links, or a polygon, whose network and trips go into a folder of that name.
        `capacity_value` adds the total time that one more unit of each link's capacity would save.
        `skim_columns` are further skims, as `skims` takes them.
        """
        single = writing.single_links(select_link)
        select_any = writing.link_sets(select_any, "select_any")
        select_all = writing.link_sets(select_all, "select_all")
        skim_columns = writing.column_names(skim_columns, "skim_columns")
        by = values.optional(values.label, by, "by")
        wanted = writing.Wanted(
            skims,
            routes,
            single,
            geojson,
            tntp,
            report,
            select_any,
            select_all,
            turn_flows,
            counts,
            geopackage,
            parquet,
            demand,
            intrazonal,
            by,
            select_matrices,
            subarea,
            capacity_value,
            skim_columns,
        )
        wanted.check(self.network, self._instance.class_names)
        writing.write(self, folder, wanted)
