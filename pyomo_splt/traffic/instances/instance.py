"""A network, its classes and the settings, checked and laid out as arcs and origins."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints, Sparse
from pyomo_splt.core.errors import InputError, OptionError, SpltError
from pyomo_splt.core.terms import Terms
from pyomo_splt.traffic.data import network as networks
from pyomo_splt.traffic.data import zones
from pyomo_splt.traffic.data.delays import Delays
from pyomo_splt.traffic.data.demand import Demand, TrafficClass
from pyomo_splt.traffic.data.demand_models import Elastic
from pyomo_splt.traffic.data.formulas import parse_all
from pyomo_splt.traffic.data.ids import Id, numbered
from pyomo_splt.traffic.data.keywords import NetworkSource, Traffic
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.settings import Settings, as_classes
from pyomo_splt.traffic.formats.reading import read_demand, read_network
from pyomo_splt.traffic.instances import class_costs, input_notes
from pyomo_splt.traffic.instances.inputs import Inputs
from pyomo_splt.traffic.instances.layers import Layer, Origin
from pyomo_splt.traffic.instances.layout import Layout
from pyomo_splt.traffic.instances.origins import GROWTH, OriginBuilder
from pyomo_splt.traffic.instances.turns import Turns

if TYPE_CHECKING:
    from pyomo_splt.traffic.instances.choice.cheapest import Cheapest

_TREE_LIMIT = 2_000_000_000  # Origins × nodes: each takes up to about 25 bytes.


@contextmanager
def with_notes(notes: list[str]) -> Iterator[None]:
    """Append the notes so far to any InputError that is raised, since they may explain it."""
    try:
        yield
    except InputError as error:
        raise type(error)("\nnote: ".join([str(error), *notes])) from None


class Instance:
    """One traffic model, ready to be solved: a network, its classes with their trips, and the settings.

    `layout` is the graph on which routes are found, `layers` has each class's view of it, and `origins` each class's
    trips from each zone. `zones` are those that the demands list, and `members` has the nodes at which each loads.
    `room` is the most flow that may be assigned to each link, and `capped` lists the links where that is finite.
    """

    def __init__(self, network: NetworkSource, demand: Traffic, settings: Settings) -> None:
        self.network = _private_copy(as_network(network, settings.delays), settings.delays)
        networks.validate(self.network)
        self.settings = settings
        self.delays = Delays.of(self.network)
        self.extra_cost = np.zeros(
            len(self.network.tail)
        )  # A Pyomo model may add to the links' costs.
        classes = as_classes(demand)
        demands = [read_demand(given.demand) for given in classes]
        demand_notes = [note for of_class in demands for note in of_class.provenance.notes]
        self.notes = list(dict.fromkeys([*self.network.provenance.notes, *demand_notes]))
        inputs = Inputs(self.network, self.delays, settings, self.notes)
        with with_notes(self.notes):
            input_notes.note_links(inputs, demands)
            input_notes.note_formulas(inputs, classes)
            self.turns = Turns(self.network, classes, settings)
            self.notes += self.turns.notes
            self.room = self._room()
            is_limited = np.isfinite(self.room) & (self.room > 0)
            self.capped = np.flatnonzero(is_limited & ~self.delays.closed)
            self.layers = class_costs.layers_of(inputs, self.room, classes, demands)
            self._apply_choice(classes)
            self.members = zones.loading_nodes(self.network, settings.zone_nodes)
            self.notes += zones.describe_loading(self.network, self.members)
            listed_zones = (zone for d in demands for zone in d.zones if zone in self.members)
            self.zones: list[Id] = list(dict.fromkeys(listed_zones))
            self._load_trips(inputs, classes, demands)

    def _load_trips(
        self, inputs: Inputs, classes: list[TrafficClass], demands: list[Demand]
    ) -> None:
        """Gather the trips by origin, lay out the graph that serves them, and apply any demand models."""
        builder = OriginBuilder(inputs, self.zones, self.members)
        for layer, demand in zip(self.layers, demands, strict=True):
            builder.add(layer, demand)
        self.origins: list[Origin] = builder.origins
        if not self.origins:
            self.notes.append("the demand has no trips between different zones")
        self.check_delays(self.most_flow)

        builder.drop_unreachable(self._connect(), name_classes=len(self.layers) > 1)
        self.origins = builder.origins
        self.intrazonal = builder.intrazonal
        self.dropped = (builder.dropped_pairs, builder.dropped_trips)

        for given, layer in zip(classes, self.layers, strict=True):
            model = given.demand_model or self.settings.demand_model
            origins = list(self.origins_of(layer).values())
            if model is None or not origins:
                continue
            builder.apply_model(model, origins, self.all_zones)
            if isinstance(model, Elastic):
                self.check_delays(GROWTH * self.most_flow)

    def _apply_choice(self, classes: list[TrafficClass]) -> None:
        """Give each layer its rule of route choice."""
        from pyomo_splt.traffic.instances.choice.cheapest import Cheapest  # numba loads only now.

        choices = [given.route_choice or self.settings.route_choice for given in classes]
        for given, layer, choice in zip(classes, self.layers, choices, strict=True):
            if choice is None and any(choices):
                raise OptionError(
                    f"class {given.name} has no route_choice, but another has; give each a Logit"
                )
            if choice and (given.demand_model or self.settings.demand_model):
                raise OptionError("route_choice cannot be combined with a demand_model")
            layer.rule = Cheapest()
            if choice:
                from pyomo_splt.traffic.instances.choice.logit import ByLogit

                layer.rule = ByLogit(self.free_cost(layer), float(choice.theta))

    def free_cost(self, layer: Layer) -> Floats:
        """The class's cost on each link when the link is empty."""
        return np.maximum(self.delays.time(-self.delays.preload) + layer.fixed_cost, 0.0)

    def with_own_routes(self) -> "Instance":
        """A varied instance with the efficient routes of its own costs, as `assign` would find them."""
        if not self.rule.spreads_trips:
            return self
        other = copy.copy(self)
        layers = [
            replace(layer, rule=layer.rule.at(self.free_cost(layer)), graph=None)  # type: ignore[arg-type]
            for layer in self.layers
        ]
        other._take(layers, None)
        return other

    @property
    def rule(self) -> "Cheapest":
        """The first class's rule of route choice. All the classes' rules are of one kind."""
        return self.layers[0].rule

    def needs_cheapest_routes(self, refusal: SpltError) -> None:
        """Raise the refusal unless every trip takes a cheapest route."""
        if self.rule.spreads_trips:
            raise refusal

    @property
    def is_system_optimum(self) -> bool:
        return self.settings.objective == "so"

    @property
    def terms(self) -> Terms:
        """The links' part of the objective."""
        return self.delays.terms(self.is_system_optimum)

    def origins_of(self, layer: Layer) -> dict[int, Origin]:
        """Return the class's origins, keyed by their places in `origins`."""
        return {q: o for q, o in enumerate(self.origins) if o.layer.name == layer.name}

    def distances(self, layer: Layer, cost: Floats) -> Iterator[tuple[dict[int, Origin], Floats]]:
        """Yield a few of the class's origins at a time, with a column of distances to every node for each.

        `cost` is by arc of the layout, and none is negative. The next step overwrites the distances.
        """
        from pyomo_splt.blocks.network.paths import Paths

        layout = self.layout
        arcs = layer.arc
        every = list(self.origins_of(layer).items())
        paths = Paths(layout.nodes, layout.tail[arcs], layout.head[arcs], cost[arcs])
        for which, distance in paths.distances(layout.source[[o.zone for _, o in every]]):
            yield dict(every[i] for i in which.tolist()), distance

    def trees(self, layer: Layer, cost: Floats) -> Iterator[tuple[int, Origin, Floats]]:
        """Yield each of the class's origins, after its place in `origins` and before its distances to every node."""
        for some, distance in self.distances(layer, cost):
            yield from zip(some, some.values(), distance.T, strict=True)

    @property
    def has_one_pce(self) -> bool:
        return len({layer.pce for layer in self.layers}) == 1

    @property
    def class_names(self) -> list[str]:
        return [layer.name for layer in self.layers]

    @property
    def has_models(self) -> bool:
        """Whether a demand model lets any trips vary."""
        return any(origin.terms for origin in self.origins)

    @property
    def has_choice_terms(self) -> bool:
        """Whether the objective has terms of the trips or of the routes, beside those of the links."""
        return self.has_models or self.rule.spreads_trips

    def with_trips(self, point: Sequence[Sparse]) -> "Instance":
        """A copy with the trips that the demand models have at this point of the blocks."""
        solved = copy.copy(self)
        solved.origins = list(self.origins)
        for q, origin in enumerate(self.origins[: len(point)]):
            if origin.terms:
                x = point[q]
                trips = x.value[len(x.value) - len(origin.trips) :] / origin.layer.pce
                solved.origins[q] = replace(origin, trips=trips, given=origin.listed)
        return solved

    def varied(
        self,
        extra_cost: Floats | None,
        columns: dict[str, Floats],
        trips: Sequence[Floats] | None,
        closed: Flags | None = None,
        for_least_time: bool = False,
    ) -> "Instance":
        """A copy with another cost on each link, other columns of the network, other trips by origin, or links closed.

        It has the same layout, and is quick to make. The columns must close no link, and nothing checks that each
        pair still has a route. Under logit it keeps this instance's efficient routes, so that flows vary smoothly.
        A copy `for_least_time` is the system optimum with no costs but time, and no limits.
        """
        other = copy.copy(self)
        if columns:
            other.network = replace(self.network, **columns)  # type: ignore[arg-type]
            other.delays = Delays.of(other.network)
            other.room = other._room()
        other.extra_cost = self.extra_cost if extra_cost is None else self.extra_cost + extra_cost
        layers = [
            layer.varied(self.network, other.network, extra_cost, closed) for layer in self.layers
        ]
        if for_least_time:
            other.settings = replace(self.settings, objective="so")
            other.capped = self.capped[:0]
            none = np.zeros(self.layout.links)
            layers = [replace(layer, fixed_cost=none, graph=None) for layer in layers]  # type: ignore[arg-type]
        other._take(layers, trips)
        for layer in other.layers:
            class_costs.refuse_negative(other.network, other.delays, layer.fixed_cost, layer.shut)
        if columns:
            other.check_delays(other.most_flow)
        return other

    def _take(self, layers: list[Layer], trips: Sequence[Floats] | None) -> None:
        """Install these classes and trips, and build any graphs that the classes lack."""
        for layer in layers:
            if layer.graph is None:
                self._give_graph(layer)
        self.layers = layers
        by_name = {layer.name: layer for layer in layers}
        trips = [origin.trips for origin in self.origins] if trips is None else trips
        self.origins = [
            Origin(by_name[origin.layer.name], origin.zone, origin.destinations, due, origin.terms)
            for origin, due in zip(self.origins, trips, strict=True)
        ]

    def _give_graph(self, layer: Layer) -> None:
        """Build the graph of the arcs that are open to the class."""
        layout = self.layout
        cost = layout.by_arc(np.where(layer.shut, np.inf, layer.fixed_cost), layer.penalty)
        layer.graph, layer.arc = layout.graph(cost, self.capped)
        layer.graph.choice = layer.rule.on_graph(layout, layer.penalty, layer.arc)

    @property
    def most_flow(self) -> float:
        """All the trips in passenger-car equivalents, which no link's flow can exceed."""
        return sum(float(origin.trips.sum()) * origin.layer.pce for origin in self.origins)

    def check_delays(self, most: float) -> None:
        """Refuse a delay formula that misbehaves at some flow up to `most`."""
        for delay in self.delays.taped:
            delay.check(self.network, most)

    def by_class(self, flows: Iterable[tuple[Origin, Sparse]]) -> dict[str, Floats]:
        """The sums of origins' flows over the layout's arcs."""
        sums = {layer.name: np.zeros(len(self.layout.tail)) for layer in self.layers}
        for origin, vector in flows:
            sums[origin.layer.name][vector.idx] += vector.value
        return sums

    @property
    def all_zones(self) -> list[Id]:
        """The network's own zones in its order, and then any others of the demand."""
        return list(dict.fromkeys(zones.declared(self.network, self.members) + self.zones))

    @property
    def zone_numbers(self) -> Ints:
        """For each of `zones`, its place in `all_zones`."""
        place = numbered(self.all_zones)
        return np.array([place[zone] for zone in self.zones], int)

    def _room(self) -> Floats:
        """The most flow that may be assigned to each link."""
        n = self.network
        factor = self.settings.hard_capacity
        limit = np.minimum(n.max_flow, factor * n.capacity) if factor else n.max_flow
        over = limit < n.preload
        over[list(n.data.blanks)] = False
        if over.any():
            link = networks.describe(n, int(over.argmax()))
            raise InputError(f"{link} has a preload above its hard capacity")
        return limit - n.preload

    def _connect(self) -> list[tuple[Origin, Flags]]:
        """Decide which nodes bar through traffic, and lay out the graph. Returns what `_lay_out` does."""
        n = self.network
        members = self.members
        asked = self.settings.through_zones
        zone_nodes = (node for zone in self.all_zones for node in members[zone])
        n.no_through, notes = zones.no_through(n, zone_nodes, asked)
        cut_off = self._lay_out()
        if cut_off and asked is None and n.data.centroids & n.no_through:
            nodes = [members[zone] for zone in self.zones]
            ends = (
                (o.layer.shut, nodes[o.zone], [nodes[d] for d in o.destinations[lost]])
                for o, lost in cut_off
            )
            opened, note = zones.must_open(n, ends)
            if opened:
                n.no_through = n.no_through - opened
                notes = [note]
                cut_off = self._lay_out()
        self.notes += notes
        return cut_off

    def _lay_out(self) -> list[tuple[Origin, Flags]]:
        """Build the layout and the classes' graphs. Returns the origins with flags for destinations out of reach."""
        from pyomo_splt.traffic.instances.reach import out_of_reach  # It loads numba.

        members = {zone: self.members[zone] for zone in self.zones}
        cut_off: dict[int, Flags] = {}
        self.junctions = self.turns.junctions()
        layout = Layout(self.network, members, self.junctions)
        self.layout = layout
        if len(self.origins) * layout.nodes > _TREE_LIMIT:
            raise InputError(
                f"{len(self.origins):,} origins × {layout.nodes:,} nodes is past the limit of {_TREE_LIMIT:,}"
            )
        for layer in self.layers:
            layer.penalty = self.turns.penalty(layer.name, layout.before, layout.after)
            self._give_graph(layer)
            time = layout.by_arc(np.maximum(self.delays.base, 0.0))  # Any costs would do.
            cut_off |= out_of_reach(layout, layer.arc, time, self.origins_of(layer))
        return [(self.origins[q], cut_off[q]) for q in sorted(cut_off)]


def as_network(source: NetworkSource, delays: Mapping[str, str] | None) -> Network:
    return source if isinstance(source, Network) else read_network(source, delays=delays)


def _private_copy(network: Network, delays: Mapping[str, str] | None) -> Network:
    """Copy the network's arrays, so that the caller may edit them without altering this instance's result."""
    names = *networks.COLUMNS, "delay"
    arrays: dict[str, Any] = {name: np.array(getattr(network, name)) for name in names}
    extra = replace(network.data, formulas=network.data.formulas | parse_all(delays))
    return replace(network, data=extra, **arrays)
