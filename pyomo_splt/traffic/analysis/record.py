"""The record of a solved assignment, which every analysis and output reads."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_splt.core import values
from pyomo_splt.core.arrays import Floats, Sparse, indices
from pyomo_splt.core.errors import ModelError, OptionError
from pyomo_splt.core.solution import Solution
from pyomo_splt.traffic.analysis.skims import Measure, of_pairs, skims
from pyomo_splt.traffic.data.ids import numbered
from pyomo_splt.traffic.data.zones import crossing_note
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.layers import Layer, Origin

if TYPE_CHECKING:
    from pyomo_splt.traffic.analysis.proportional.flows import ProportionalFlows
    from pyomo_splt.traffic.analysis.sensitivity.gradients import Sensitivity

# Up to this many origins × nodes, the proportional flows take only seconds to find.
_QUICKLY_PROPORTIONAL = 2_000_000
# A solve that stalled below this relative gap is near enough to an equilibrium to have derivatives.
_AS_GOOD_AS_CONVERGED = 1e-9


class Pricing(NamedTuple):
    """The costs by which routes were chosen. Each dictionary has an array by link for each class."""

    choice: dict[str, Floats]
    tolls: dict[str, Floats]  # The part of `choice` that is the price of coupling rows.
    external: Floats | float  # The part of `choice` that a traveller does not bear.
    capacity: Floats  # The prices of the hard capacities alone.
    turn_weight: float = 1.0  # The weight of turn penalties beside `choice`.
    # Whether the classes' own link flows are settled, by a Pyomo model or by logit.
    classes_held: bool = False
    steered: bool = False  # Whether a Pyomo model added rows, curved terms or trips of its own.

    def measure(self, layer: Layer) -> Measure:
        """Return the cost by which this class chose its routes, in the form that skims take."""
        return self.choice[layer.name], self.turn_weight


class SolutionRecord:
    """An instance and its solution, with the link results and the splits of flow that follow from them.

    Attributes that `Result` also has mean what they do there. Without `pricing`, routes were chosen by the costs
    that `assign` minimises.
    """

    def __init__(
        self, instance: Instance, solution: Solution, pricing: Pricing | None = None
    ) -> None:
        self.instance = instance
        self.solution = solution
        self.network = instance.network
        self.zones = instance.all_zones
        self.status = str(solution.status)
        self.history = solution.history
        self.objective = solution.objective
        self.lower_bound = solution.bound
        self.relative_gap = solution.gap
        self.iterations = solution.iterations
        self.solve_seconds = solution.seconds

        link_count = len(self.network.tail)
        totals = np.zeros(link_count) if solution.totals is None else solution.totals
        self.flow: Floats = np.maximum(totals[:link_count], 0.0)
        self.time = instance.delays.time(self.flow)
        self.notes = instance.notes + _note_crossed_zones(instance, self.flow)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (self.flow + self.network.preload) / self.network.capacity
        self.volume_capacity: Floats = np.nan_to_num(ratio, posinf=np.inf)

        self.class_cost = {layer.name: self.time + layer.fixed_cost for layer in instance.layers}
        self.pricing = pricing or self._pricing_of_assignment()
        if pricing:
            for name, choice in pricing.choice.items():
                borne = choice - pricing.tolls[name] - pricing.external
                self.class_cost[name] = np.where(np.isinf(choice), self.class_cost[name], borne)
        first_class = instance.layers[0].name
        self.cost = self.class_cost[first_class]
        self.shadow_price = self.pricing.tolls[first_class]

    def _pricing_of_assignment(self) -> Pricing:
        """Read the costs from the solution's prices, which list the links and then the hard capacities."""
        instance = self.instance
        prices = self.solution.prices
        link_count = len(self.flow)
        toll = np.zeros(link_count)
        slope = self.time
        if prices is not None:
            toll[instance.capped] = prices[link_count:]
            slope = prices[:link_count] + toll
        choice = {layer.name: slope + layer.fixed_cost for layer in instance.layers}
        return Pricing(
            choice,
            tolls=dict.fromkeys(choice, toll),
            external=0.0,
            capacity=toll[instance.capped],
            classes_held=instance.rule.spreads_trips,
        )

    def add_note(self, note: str) -> None:
        """Add a note, unless the record has it already."""
        if note not in self.notes:
            self.notes.append(note)

    def layer_named(self, traffic_class: str | None) -> Layer:
        """Return the class that a user names. The name may be left out if there is only one class."""
        values.optional(values.label, traffic_class, "traffic_class")
        layers = {layer.name: layer for layer in self.instance.layers}
        if traffic_class is None and len(layers) == 1:
            return self.instance.layers[0]
        if traffic_class is None or traffic_class not in layers:
            raise OptionError(
                f"traffic_class must be one of {', '.join(map(str, layers))}, not {traffic_class!r}"
            )
        return layers[traffic_class]

    @property
    def lists_classes(self) -> bool:
        """Whether tables need columns by class, because `flow` is not simply one class's vehicles."""
        return len(self.instance.layers) > 1 or self.instance.layers[0].pce != 1

    def origin_flows(self) -> Iterator[tuple[Origin, Sparse]]:
        """Yield each origin with the solver's own flows from it, over the layout's arcs."""
        for origin, flows in zip(self.instance.origins, self.solution.point or (), strict=False):
            idx = flows.idx
            value = flows.value
            arcs = indices(origin.layer.arc)
            used = (value > 0) & (idx < len(arcs))  # Entries past the arcs are trips that vary.
            if not used.all():
                idx = idx[used]
                value = value[used]
            yield origin, Sparse.single(arcs.take(idx), value)

    @cached_property
    def solved_flows(self) -> dict[str, Floats]:
        """The solver's own flows of each class over the layout's arcs, in passenger-car equivalents."""
        return self.instance.by_class(self.origin_flows())

    @cached_property
    def proportional(self) -> "ProportionalFlows":
        """The split of the link flows among origins that has the greatest entropy."""
        from pyomo_splt.traffic.analysis.proportional.flows import ProportionalFlows  # Loads numba.

        flows = [flows for _, flows in self.origin_flows()]
        costs = self.choice_by_arc()
        return ProportionalFlows(self.instance, flows, costs, self.pricing.classes_held)

    def routed_flows(self) -> Iterable[tuple[Origin, Sparse]]:
        """Return each origin's proportional flows, or the solver's own where those would take minutes to find."""
        instance = self.instance
        if instance.rule.spreads_trips:  # Logit's flows are proportional already.
            return self.origin_flows()
        is_small = len(instance.origins) * instance.layout.nodes <= _QUICKLY_PROPORTIONAL
        if is_small or "proportional" in vars(self):
            return self.proportional.bushes
        self.add_note(
            "the model is large, so skims and toll revenue take the solver's own split of the flows among origins "
            "and classes; select links or proportionality() beforehand gives the proportional one"
        )
        return self.origin_flows()

    @cached_property
    def class_flow(self) -> dict[str, Floats]:
        """Each class's vehicles on the links. Classes that tie on cost share the links in proportion."""
        layers = self.instance.layers
        if len(layers) == 1:
            return {layers[0].name: self.flow / layers[0].pce}
        by_arc = self.solved_flows if self.pricing.classes_held else self.proportional.by_class
        link_count = len(self.flow)
        total = sum(flows[:link_count] for flows in by_arc.values())
        scale = self.flow / np.where(total > 0, total, np.inf)  # The classes then add up exactly.
        return {layer.name: by_arc[layer.name][:link_count] * scale / layer.pce for layer in layers}

    def pce_by_class(self) -> Floats:
        """Return a row for each class with its flow on the links, in passenger-car equivalents."""
        return np.array([layer.pce * self.class_flow[layer.name] for layer in self.instance.layers])

    def choice_by_arc(self) -> dict[str, Floats]:
        """Return the costs by which each class chose its routes, over the layout's arcs."""
        choice = self.pricing.choice
        layers = self.instance.layers
        return {layer.name: self.cost_by_arc(layer, choice[layer.name]) for layer in layers}

    def cost_by_arc(self, layer: Layer, on_links: Floats) -> Floats:
        """Extend a class's link costs to all the layout's arcs, with its turn penalties."""
        on_turns = self.pricing.turn_weight * layer.finite_penalty
        return self.instance.layout.by_arc(on_links, on_turns)

    def paid(self, layer: Layer) -> Floats:
        """Return the class's cost on each link, with the prices of any coupling rows."""
        return self.class_cost[layer.name] + self.pricing.tolls[layer.name]

    def pair_costs(self) -> Floats:
        """Return each listed pair's least cost, or under logit its logsum. Benefits are measured in these."""
        return of_pairs(self.instance, lambda layer: self._skims(layer, self.paid(layer))[-1])

    def pivot_costs(self, traffic_class: str) -> Floats:
        """Return the matrix of the costs that demand answers to. At the system optimum they are marginal costs."""
        layer = self.layer_named(traffic_class)
        is_marginal = self.instance.is_system_optimum
        cost = self.pricing.choice[layer.name] if is_marginal else self.paid(layer)
        return self._skims(layer, cost)[0]

    def _skims(self, layer: Layer, cost: Floats) -> Floats:
        """Return the matrix of a link cost along the class's routes, followed by its rule's further skims."""
        measure = (cost, self.pricing.turn_weight)
        return skims(self.instance, layer, self.pricing.measure(layer), [measure])

    @cached_property
    def sensitivity(self) -> "Sensitivity":
        """The derivatives of this equilibrium. A solution that has none raises a ModelError."""
        from pyomo_splt.traffic.analysis.sensitivity.gradients import Sensitivity  # Loads numba.

        refusal = "there are no derivatives of an equilibrium with"
        if self.pricing.steered:
            raise ModelError(f"{refusal} a model's own rows, curved terms or trips")
        if self.pricing.capacity.any():
            raise ModelError(f"{refusal} hard capacities that bind")
        is_as_good = self.status == "stalled" and (self.relative_gap or 1) < _AS_GOOD_AS_CONVERGED
        if not (self.status == "converged" or is_as_good):
            raise ModelError(f"derivatives need an equilibrium, but this result is {self.status}")
        point = self.solution.point or []
        return Sensitivity(self.instance, point, self.flow, self.choice_by_arc(), self.pce_by_class)


def _note_crossed_zones(instance: Instance, flow: Floats) -> list[str]:
    """Return a note if trips pass through zones, unless the user has said whether they may."""
    if instance.settings.through_zones is not None:
        return []

    def arriving() -> Floats:
        """Sum the flow that ends in each zone. The last place is for zones that the demand lacks."""
        total = np.zeros(len(instance.zones) + 1)
        for origin in instance.origins:
            total[origin.destinations] += origin.layer.pce * origin.trips
        return total

    place = numbered(instance.zones)
    zone_at_node = {}
    for zone in instance.all_zones:
        nodes = instance.members[zone]
        if len(nodes) == 1:
            zone_at_node[nodes[0]] = place.get(zone, -1)
    return crossing_note(instance.network, flow, zone_at_node, arriving)
