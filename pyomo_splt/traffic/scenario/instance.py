"""A network, its classes and the settings, checked and laid out as arcs and origins."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse, indices, offsets
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.traffic.data import network as networks
from pyomo_splt.traffic.data import zones
from pyomo_splt.traffic.data.delays import Delays
from pyomo_splt.traffic.data.demand import Demand, TrafficClass, locate
from pyomo_splt.traffic.data.demand_models import DemandModel, Elastic
from pyomo_splt.traffic.data.formulas import parse_all
from pyomo_splt.traffic.data.ids import Id, listed, near_twins
from pyomo_splt.traffic.data.network import LinkIndex, Network
from pyomo_splt.traffic.data.settings import Settings, as_classes
from pyomo_splt.traffic.data.uses import Uses
from pyomo_splt.traffic.formats.columns import idle_changes_note, unread_link_note
from pyomo_splt.traffic.formats.reading import read_demand, read_network
from pyomo_splt.traffic.formats.table import simplify
from pyomo_splt.traffic.scenario.layers import Layer, Origin
from pyomo_splt.traffic.scenario.layout import Layout
from pyomo_splt.traffic.scenario.pair_costs import pair_costs
from pyomo_splt.traffic.scenario.turns import Turns

GROWTH = 100.0  # A formula is checked up to this multiple of a demand that may vary.
_TREE_LIMIT = 2_000_000_000  # Origins × nodes: each takes up to about 25 bytes.


@contextmanager
def with_notes(notes: list[str]) -> Iterator[None]:
    """A refusal brings the notes so far, which may explain it."""
    try:
        yield
    except InputError as error:
        raise InputError("\nnote: ".join([str(error), *notes])) from None


class Instance:
    def __init__(self, network: Any, demand: Any, settings: Settings) -> None:
        if not isinstance(network, Network):
            network = read_network(network, delays=settings.delays)
        self.network = _own_copy(network, settings.delays)
        networks.validate(self.network)
        self.settings, self.delays = settings, Delays.of(self.network)
        classes = as_classes(demand)
        demands = [read_demand(c.demand) for c in classes]
        self.notes = list(
            dict.fromkeys(self.network._notes + [n for d in demands for n in d._notes])
        )
        self.extra_cost = np.zeros(len(self.network.tail))  # That of a Pyomo model.
        self.intrazonal, self.dropped = 0.0, (0, 0.0)  # Pairs and trips.
        with with_notes(self.notes):
            self._note_links(demands)
            self._note_formulas(classes)
            self.turns = Turns(self.network, classes, settings)
            self.notes += self.turns.notes
            self.room = self._room()
            self.capped = np.flatnonzero(
                np.isfinite(self.room) & (self.room > 0) & ~self.delays.closed
            )
            self.layers = self._layers(classes, demands)
            self._apply_choice(classes)
            self.members = zones.loading_nodes(self.network, settings.zone_nodes)
            self.notes += zones.describe_loading(self.network, self.members)
            listed_zones = (zone for d in demands for zone in d.zones if zone in self.members)
            self.zones: list[Id] = list(dict.fromkeys(listed_zones))
            pairs = zip(self.layers, demands, strict=True)
            self.origins = [origin for layer, d in pairs for origin in self._origins(layer, d)]
            if not self.origins:
                self.notes.append("the demand has no trips between different zones")
            self.check_delays(self.most_flow)
            self._drop(self._connect())
            for own, layer in zip(classes, self.layers, strict=True):
                self._apply_model(own.demand_model or settings.demand_model, layer)

    def _apply_choice(self, classes: list[TrafficClass]) -> None:
        choices = [own.route_choice or self.settings.route_choice for own in classes]
        for own, layer, choice in (
            zip(classes, self.layers, choices, strict=True) if any(choices) else ()
        ):
            if choice is None:
                raise OptionError(
                    f"class {own.name} has no route_choice, but another has; give each a Logit"
                )
            if own.demand_model or self.settings.demand_model:
                raise OptionError("route_choice cannot be combined with a demand_model")
            layer.theta = float(choice.theta)
            layer.free_cost = np.maximum(
                self.delays.time(-self.delays.preload) + layer.fixed_cost, 0.0
            )

    @property
    def is_logit(self) -> bool:
        return self.layers[0].theta is not None

    def _apply_model(self, model: DemandModel | None, layer: Layer) -> None:
        origins = [own for own in self.origins if own.layer is layer]
        if model is None or not origins:
            return
        ends = offsets([len(own.trips) for own in origins])
        origin = np.repeat([own.zone for own in origins], np.diff(ends))
        destination = np.concatenate([own.destinations for own in origins])
        costs = pair_costs(
            model, layer.name, self.zones, self.all_zones, origin, destination, self.notes
        )
        for own, a, b in zip(origins, ends, ends[1:], strict=False):
            terms = model._terms(
                layer.pce * own.trips, layer.pce, None if costs is None else costs[a:b]
            )
            own.terms = terms._replace(utility=terms.utility._replace(group=layer.name))
        if isinstance(model, Elastic):
            self.check_delays(GROWTH * self.most_flow)

    @property
    def has_models(self) -> bool:
        return any(origin.terms for origin in self.origins)

    def with_trips(self, point: Sequence[Sparse]) -> "Instance":
        """A copy with the trips that the demand models have at this point of the blocks."""
        solved = copy.copy(self)
        solved.origins = [
            replace(
                own,
                trips=x.value[len(x.value) - len(own.trips) :] / own.layer.pce,
                given=own.listed,
            )
            if own.terms
            else own
            for own, x in zip(self.origins, point, strict=False)
        ]
        return solved

    def varied(
        self, extra_cost: Floats | None, columns: dict[str, Floats], trips: Sequence[Floats] | None,
        closed: Ints | None = None, for_least_time: bool = False,
    ) -> "Instance":  # fmt: skip
        """A copy with another cost on each link, other columns of the network, other trips by origin, or links closed.

        It has the same layout, and is quick to make. The columns must close no link, and nothing checks that each
        pair still has a route. A copy `for_least_time` is the system optimum with no costs but time, and no limits.
        """
        other = copy.copy(self)
        if columns:
            other.network = replace(self.network, **columns)  # type: ignore[arg-type]
            other.delays = Delays.of(other.network)
            other.room = other._room()
        other.extra_cost = self.extra_cost if extra_cost is None else self.extra_cost + extra_cost
        layers = [
            own.varied(self.network, other.network, extra_cost, closed) for own in self.layers
        ]
        if for_least_time:
            other.settings, other.capped = replace(self.settings, objective="so"), self.capped[:0]
            none = np.zeros(self.layout.links)
            layers = [replace(own, fixed_cost=none, graph=None) for own in layers]  # type: ignore[arg-type]
        other._take(layers, trips)
        for own in other.layers:
            other._refuse_negative(own.fixed_cost, own.shut)
        if columns:
            other.check_delays(other.most_flow)
        return other

    def _take(self, layers: list[Layer], trips: Sequence[Floats] | None) -> None:
        """Those with no graph get one."""
        for own in (own for own in layers if own.graph is None):
            self._give_graph(own)
        self.layers, by_name = layers, {own.name: own for own in layers}
        self.origins = [
            Origin(
                by_name[own.layer.name],
                own.zone,
                own.destinations,
                own.trips if trips is None else trips[q],
                own.terms,
            )
            for q, own in enumerate(self.origins)
        ]

    def _give_graph(self, layer: Layer) -> None:
        layout = self.layout
        cost = layout.by_arc(np.where(layer.shut, np.inf, layer.fixed_cost), layer.penalty)
        layer.graph, layer.arc = layout.graph(cost, self.capped)
        if layer.theta:
            layer.graph.choice = layout.choice(layer.theta, layer.free_cost, layer.penalty).take(
                layer.arc
            )

    def _refuse_negative(self, fixed: Floats, shut: Ints) -> None:
        negative = (self.delays.time(np.zeros(len(fixed))) + fixed < 0) & ~shut
        if negative.any():
            link = networks.describe(self.network, int(negative.argmax()))
            why = "toll" if fixed[negative.argmax()] < 0 else "delay"
            raise InputError(f"{link} has a negative cost, through its {why}")

    @property
    def most_flow(self) -> float:
        return sum(float(origin.trips.sum()) * origin.layer.pce for origin in self.origins)

    def crossing_note(self, flow: Floats) -> list[str]:
        """Unless the user has said whether trips may pass through zones."""

        def arriving() -> Floats:
            total = np.zeros(len(self.zones) + 1)
            for own in self.origins:
                total[own.destinations] += own.layer.pce * own.trips
            return total

        number = {zone: i for i, zone in enumerate(self.zones)}
        whole = {
            nodes[0]: number.get(z, -1)
            for z in self.all_zones
            if len(nodes := self.members[z]) == 1
        }
        asked = self.settings.through_zones is not None
        return [] if asked else zones.crossing_note(self.network, flow, whole, arriving)

    def check_delays(self, most: float) -> None:
        for own in self.delays.taped:
            own.check(self.network, most)

    def by_class(self, flows: Iterable[tuple[Origin, Sparse]]) -> dict[str, Floats]:
        """The sums of origins' flows over the layout's arcs."""
        sums = {layer.name: np.zeros(len(self.layout.tail)) for layer in self.layers}
        for origin, own in flows:
            sums[origin.layer.name][own.idx] += own.value
        return sums

    def _note_formulas(self, classes: list[TrafficClass]) -> None:
        n = self.network
        chosen = [own for name, own in n._extra.formulas.items() if (n.delay == name).any()]
        if idle := [name for name, own in n._extra.formulas.items() if own not in chosen]:
            self.notes.append(f"no link has the delay {listed(idle)}, so its formula is not used")
        used = {simplify(name) for own in chosen for name in own.variables}
        used |= {simplify(own.toll_column) for own in classes if own.toll_column}
        unread = [(unread_link_note, *n._extra.unread)]
        for worded, source, names in unread + [
            (idle_changes_note, *own) for own in n._extra.idle_changes
        ]:
            for note in set(worded(source, names)) & set(self.notes):
                at = self.notes.index(note)
                self.notes[at : at + 1] = worded(
                    source, [c for c in names if simplify(c) not in used]
                )

    @property
    def all_zones(self) -> list[Id]:
        """The network's own zones in its order, and then any others of the demand."""
        return list(dict.fromkeys(zones.declared(self.network, self.members) + self.zones))

    @property
    def zone_numbers(self) -> Ints:
        """For each of `zones`, its place in `all_zones`."""
        place = {zone: i for i, zone in enumerate(self.all_zones)}
        return np.array([place[zone] for zone in self.zones], int)

    def _note_links(self, demands: list[Demand]) -> None:
        n, closed = self.network, self.delays.closed.copy()
        closed[list(n._extra.blanks)] = False
        if closed.any():
            ends = [f"{n.nodes[n.tail[i]]}>{n.nodes[n.head[i]]}" for i in np.flatnonzero(closed)]
            self.notes.append(
                f"{len(ends)} links with no capacity or no finite time are closed: {listed(ends)}"
            )
        if twins := near_twins(
            [*n.nodes, *(n.zones or ()), *(z for d in demands for z in d.zones)]
        ):
            self.notes.append(
                f"ids that differ only in case or punctuation stay apart: {listed(twins)}"
            )

    def _room(self) -> Floats:
        """The most flow that may be assigned to each link."""
        n, factor = self.network, self.settings.hard_capacity
        limit = np.minimum(n.max_flow, factor * n.capacity) if factor else n.max_flow
        over = limit < n.preload
        over[list(n._extra.blanks)] = False
        if over.any():
            raise InputError(
                f"{networks.describe(n, int(over.argmax()))} has a preload above its hard capacity"
            )
        return limit - n.preload

    def _setting(self, name: str, own: float | None, demand: Demand) -> float | None:
        files = demand._settings.get(name), self.network._settings.get(name)
        return next((v for v in (own, getattr(self.settings, name), *files) if v is not None), None)

    def _layers(self, classes: list[TrafficClass], demands: list[Demand]) -> list[Layer]:
        n, uses, layers = self.network, Uses(self.network), []
        unclaimed = {
            use for use, (_, tolls) in n._extra.tolls.items() if np.nan_to_num(tolls).any()
        }
        for own, demand in zip(classes, demands, strict=True):
            use, toll = uses.of(own), n.toll
            names = [simplify(name) for name in (own.name, use, *sorted(uses.names(use)))]
            if own.toll_column is not None:
                toll = networks.numeric_column(n, own.toll_column)
                unclaimed -= {
                    k
                    for k, (name, _) in n._extra.tolls.items()
                    if simplify(name) == simplify(own.toll_column)
                }
            elif key := next((name for name in names if name in n._extra.tolls), None):
                toll = np.where(np.isnan(n._extra.tolls[key][1]), toll, n._extra.tolls[key][1])
                unclaimed.discard(key)
            barred = uses.barred(use)
            if barred.any() and uses.known.isdisjoint(uses.names(use)):
                self.notes.append(
                    f"no link's allowed_uses names {use!r}, the use of class {own.name}, so "
                    f"{barred.sum():,} links for {listed(sorted(uses.known))} are closed to it"
                )
            layers.append(self._layer(own, demand, toll, use, barred))
        if unclaimed:
            columns = sorted(n._extra.tolls[use][0] for use in unclaimed)
            self.notes.append(f"no class has the name or the use that would pay {listed(columns)}")
        return layers

    def _layer(
        self, own: TrafficClass, demand: Demand, toll: Floats, use: str, shut: Ints
    ) -> Layer:
        n, fixed, weights, closed = self.network, np.zeros(len(toll)), [], []
        for name, values in (("toll_weight", toll), ("distance_weight", n.length)):
            weight = self._setting(name, getattr(own, name), demand)
            weights.append(weight)
            fixed += weight * values if weight else 0.0
            if weight and name == "distance_weight":
                networks.refuse_defaulted(
                    n, "length", np.flatnonzero(~(shut | self.delays.closed)), "the distance weight"
                )
            elif weight and "toll" in n._extra.defaulted and not values.any():
                note = f"network {n.name} has no tolls, so the toll weight has no effect"
                if note not in self.notes:
                    self.notes.append(note)
        if toll[~shut].any() and self._setting("toll_weight", own.toll_weight, demand) is None:
            self.notes.append(
                f"{np.count_nonzero(toll):,} links have a toll, which has no effect"
                + (f" on class {own.name}" if own.name != "all" else "")
                + " since there is no toll weight; give --toll-weight"
            )
        if len(own.closed):
            index = LinkIndex(n, self.notes)
            closed = [i for link in own.closed for i in index.find(link, f"class {own.name}")]
            shut[closed] = True
        for i, refusal in n._extra.blanks.items():
            if not shut[i] and self.delays.closed[i]:
                raise InputError(refusal)
        shut = shut | self.delays.closed | (self.room == 0) | np.isinf(fixed)
        self._refuse_negative(fixed, shut)
        layer = Layer(
            own.name,
            float(own.pce),
            fixed,
            shut,
            tuple(weights),
            use,
            closed,
            toll,
            np.zeros(len(shut)),
        )
        if own.max_speed is not None:
            self._cap_speed(layer, own.max_speed)
        return layer

    def _cap_speed(self, layer: Layer, speed: float) -> None:
        n, geometry = self.network, self.network._extra.geometry
        networks.refuse_defaulted(
            n, "length", np.flatnonzero(~layer.shut), f"the max_speed of class {layer.name}"
        )
        if geometry and geometry.units.speed:
            lengths, unit = geometry.units.sizes[1] / geometry.metres, geometry.units.speed
        else:
            lengths, unit = (
                (1e3, "kph") if n._extra.length_unit == "m" else (1.0, "units of length an hour")
            )
        layer.pace = 60 / (speed * lengths)
        layer.extra_time = layer.slowing(n)
        layer.fixed_cost = layer.fixed_cost + layer.extra_time
        self.notes.append(
            f"class {layer.name}: a max_speed of {speed:g} {unit}, with times in minutes, "
            f"slows it on {np.count_nonzero(layer.extra_time):,} links"
        )

    def _origins(self, layer: Layer, demand: Demand) -> list[Origin]:
        place = {zone: i for i, zone in enumerate(self.zones)}
        number = np.array([place.get(zone, -1) for zone in demand.zones], dtype=np.int64)
        multiplier = self._setting("demand_multiplier", None, demand)
        layer.multiplier = 1.0 if multiplier is None else multiplier
        trips: Floats = demand.trips * layer.multiplier
        origin, destination = number[demand.origin], number[demand.destination]
        known = (origin >= 0) & (destination >= 0)
        self._drop_unknown(demand, np.flatnonzero(~known & (demand.trips > 0)), trips)
        inside = known & (origin == destination)
        layer.intrazonal = np.bincount(origin[inside], trips[inside], len(place))
        self.intrazonal += float(trips[inside].sum())
        keep = known & (trips > 0) & (origin != destination)
        pairs, trips = origin[keep] * len(place) + destination[keep], trips[keep]
        if not (pairs[1:] > pairs[:-1]).all():  # Most files are in order, with no repeats.
            pairs, which = np.unique(pairs, return_inverse=True)
            trips = np.bincount(which, trips)
            if repeats := len(which) - len(pairs):
                self.notes.append(f"{demand._source} repeats {repeats} pairs, which were added up")
        origin, destination = np.divmod(pairs, max(len(place), 1))
        cuts = np.flatnonzero(np.diff(origin, prepend=-1, append=-1))
        return [
            Origin(layer, int(origin[a]), indices(destination[a:b]), trips[a:b])
            for a, b in zip(cuts[:-1], cuts[1:], strict=True)
        ]

    def _drop_unknown(self, demand: Demand, entries: Ints, trips: Floats) -> None:
        if not len(entries):
            return
        ends = np.column_stack([demand.origin[entries], demand.destination[entries]])
        used = (demand.zones[i] for i in dict.fromkeys(ends.ravel().tolist()))
        lacking = [zone for zone in used if zone not in self.members]
        lost = float(trips[entries].sum())
        if not self.settings.drop_unreachable:
            as_nodes = set(lacking) <= set(self.network.nodes)
            by_ids = ", and --zone-nodes ids takes each zone for the node with its id"
            raise InputError(
                f"{locate(demand, entries[0])}: zone {lacking[0]!r} is not in network "
                f"{self.network.name}; --drop-unreachable leaves out the {lost:g} trips of such zones"
                + (by_ids if as_nodes else "")
            )
        pairs = len(np.unique(ends, axis=0))
        self.dropped = self.dropped[0] + pairs, self.dropped[1] + lost
        self.notes.append(
            f"dropped {pairs:,} pairs with {lost:g} trips, whose zones the network lacks: {listed(lacking)}"
        )

    def _connect(self) -> list[tuple[Origin, Ints]]:
        """Settle the through traffic. Returns the origins with flags for destinations out of reach."""
        n, members, asked = self.network, self.members, self.settings.through_zones
        own = (node for zone in self.all_zones for node in members[zone])
        n.no_through, notes = zones.no_through(n, own, asked)
        cut_off = self._lay_out()
        if cut_off and asked is None and n._extra.centroids & n.no_through:
            ends = (
                (
                    o.layer.shut,
                    members[self.zones[o.zone]],
                    [members[self.zones[d]] for d in o.destinations[lost]],
                )
                for o, lost in cut_off
            )
            opened, note = zones.must_open(n, ends)
            if opened:
                n.no_through, notes = n.no_through - opened, [note]
                cut_off = self._lay_out()
        self.notes += notes
        return cut_off

    def _lay_out(self) -> list[tuple[Origin, Ints]]:
        from pyomo_splt.blocks.network.paths import Paths  # numba loads only now.

        members, cut_off = {zone: self.members[zone] for zone in self.zones}, []
        self.junctions = self.turns.junctions()
        self.layout = layout = Layout(self.network, members, self.junctions)
        if len(self.origins) * layout.nodes > _TREE_LIMIT:
            raise InputError(
                f"{len(self.origins):,} origins × {layout.nodes:,} nodes is past the limit of {_TREE_LIMIT:,}"
            )
        for layer in self.layers:
            layer.penalty = self.turns.penalty(layer.name, layout.before, layout.after)
            self._give_graph(layer)
            own = [origin for origin in self.origins if origin.layer is layer]
            # Any costs would do.
            time = layout.by_arc(np.maximum(self.delays.base, 0.0))[layer.arc]
            paths = Paths(layout.nodes, layer.graph.tail, layer.graph.head, time)
            lost: dict[int, Ints] = {}
            for which, distance in paths.distances(layout.source[[o.zone for o in own]]):
                out_of_reach = np.isinf(distance[layout.sink]).T
                lost |= {
                    q: row[own[q].destinations] for q, row in zip(which, out_of_reach, strict=True)
                }
            cut_off += [(o, lost[q]) for q, o in enumerate(own) if lost[q].any()]
        return cut_off

    def _drop(self, cut_off: list[tuple[Origin, Ints]]) -> None:
        """Refuse the pairs that have no route, or leave them out."""
        count, trips, examples = 0, 0.0, []
        for origin, lost in cut_off:
            count, trips = count + int(lost.sum()), trips + float(origin.trips[lost].sum())
            name = f" ({origin.layer.name})" if len(self.layers) > 1 else ""
            start = self.zones[origin.zone]
            examples += [f"{start} to {self.zones[d]}{name}" for d in origin.destinations[lost][:5]]
            origin.destinations, origin.trips = origin.destinations[~lost], origin.trips[~lost]
        self.origins = [origin for origin in self.origins if len(origin.trips)]
        if count:
            text = f"{count:,} unreachable pair{'s' * (count > 1)} with {trips:g} trips"
            text += f", such as {', '.join(examples[:5])}"
            if not self.settings.drop_unreachable:
                raise InputError(
                    f"the demand has {text}; mend the network, or use --drop-unreachable"
                )
            self.notes.append(f"dropped {text}")
            self.dropped = self.dropped[0] + count, self.dropped[1] + trips


def _own_copy(network: Network, delays: Any) -> Network:
    """Editing the caller's network for the next scenario must not alter this one's result."""
    arrays: dict[str, Any] = {
        name: np.array(getattr(network, name)) for name in (*networks.COLUMNS, "delay")
    }
    extra = replace(network._extra, formulas=network._extra.formulas | parse_all(delays))
    return replace(network, _extra=extra, **arrays)
