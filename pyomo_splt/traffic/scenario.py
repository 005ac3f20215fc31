"""A network, its classes and the settings, checked and laid out as arcs and origins.

The engine's graph has an arc for each link. A node without through traffic becomes two, one for
leaving and one for arriving. A zone of several nodes gets a source and a sink of its own, joined
to them by connectors that cost nothing.
"""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse, indices
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.problem import Graph
from pyomo_splt.traffic import network as networks
from pyomo_splt.traffic.delays import Delays
from pyomo_splt.traffic.demand import Demand, TrafficClass, locate
from pyomo_splt.traffic.ids import Id
from pyomo_splt.traffic.network import LinkIndex, Network
from pyomo_splt.traffic.reading import read_demand, read_network

_TREE_LIMIT = 2_000_000_000  # Origins × nodes: each takes up to about 40 bytes.
_CARS = {"auto", "car", "sov", "drive"}


@dataclass(frozen=True)
class Settings:
    """What shapes the model. A weight or multiplier of None takes the files' value."""

    objective: str = "ue"
    toll_weight: float | None = None
    distance_weight: float | None = None
    demand_multiplier: float | None = None
    hard_capacity: float | None = None
    drop_unreachable: bool = False

    def __post_init__(self) -> None:
        if self.objective not in ("ue", "so"):
            raise OptionError(f"objective must be 'ue' or 'so', not {self.objective!r}")
        for name in ("toll_weight", "distance_weight", "demand_multiplier", "hard_capacity"):
            _check_amount(getattr(self, name), name)


def _check_amount(value: Any, name: str) -> None:
    if value is not None and not (
        isinstance(value, int | float | np.number) and 0 <= value < math.inf
    ):
        raise OptionError(f"{name} must be a finite number ≥ 0, not {value!r}")


@dataclass(eq=False)
class Layer:
    """One class: its graph, which lacks the links closed to it, and its costs other than time."""

    name: str
    pce: float
    fixed_cost: Floats  # For each link.
    graph: Graph
    arc: Ints  # For each arc of the graph: its link, or past the links, its connector.


@dataclass(eq=False)
class Origin:
    layer: Layer
    zone: int
    destinations: Ints
    trips: Floats


class Scenario:
    def __init__(self, network: Any, demand: Any, settings: Settings) -> None:
        self.network = _own_copy(network) if isinstance(network, Network) else read_network(network)
        networks.validate(self.network)
        self.settings, self.delays = settings, Delays.of(self.network)
        classes = _as_classes(demand)
        demands = [read_demand(c.demand) for c in classes]
        self.notes = self.network._notes + [note for d in demands for note in d._notes]
        if self.delays.closed.any():
            self.notes.append(
                f"{self.delays.closed.sum()} links with no capacity or no finite time are closed"
            )
        self._lay_out(demands)
        self.room = self._room()
        self.capped = np.flatnonzero(np.isfinite(self.room) & (self.room > 0) & ~self.delays.closed)
        self.layers = [self._layer(c, d) for c, d in zip(classes, demands, strict=True)]
        self.intrazonal = 0.0
        self.origins = [
            o
            for layer, d in zip(self.layers, demands, strict=True)
            for o in self._origins(layer, d)
        ]
        if len(self.origins) * self.nodes > _TREE_LIMIT:
            raise InputError(
                f"{len(self.origins):,} origins × {self.nodes:,} nodes is past the limit of {_TREE_LIMIT:,}"
            )
        if not self.origins:
            self.notes.append("the demand has no trips between different zones")
        self.dropped = self._drop_unreachable()

    def _lay_out(self, demands: list[Demand]) -> None:
        n = self.network
        place = {node: i for i, node in enumerate(n.nodes)}
        members = n.zones if n.zones is not None else {node: [node] for node in n.nodes}
        for demand in demands:
            unknown = np.array([zone not in members for zone in demand.zones], bool)
            bad = (unknown[demand.origin] | unknown[demand.destination]) & (demand.trips > 0)
            if bad.any():
                i = int(bad.argmax())
                zone = demand.zones[
                    demand.origin[i] if unknown[demand.origin[i]] else demand.destination[i]
                ]
                raise InputError(f"{locate(demand, i)}: zone {zone!r} is not in network {n.name}")
        self.zones: list[Id] = list(
            dict.fromkeys(z for d in demands for z in d.zones if z in members)
        )
        arrival = np.arange(len(n.nodes))
        split = sorted(place[node] for node in n.no_through if node in place)
        arrival[split] = len(n.nodes) + np.arange(len(split))
        self.nodes = len(n.nodes) + len(split)
        ends, connectors, self.connector_keys = [], [], []
        for zone in self.zones:
            own = [place[node] for node in members[zone]]
            ends.append(
                (own[0], arrival[own[0]]) if len(own) == 1 else (self.nodes, self.nodes + 1)
            )
            if len(own) > 1:
                connectors += [
                    arc for v in own for arc in ((self.nodes, v), (arrival[v], self.nodes + 1))
                ]
                self.connector_keys += [
                    f"{zone!r}{way}{v!r}" for v in members[zone] for way in (">>", "<<")
                ]
                self.nodes += 2
        self.source, self.sink = np.array(ends, dtype=int).reshape(-1, 2).T
        extra = np.array(connectors, dtype=int).reshape(-1, 2)
        self.tail, self.head = (
            np.append(n.tail, extra[:, 0]),
            np.append(arrival[n.head], extra[:, 1]),
        )

    def _room(self) -> Floats:
        """The most flow that may be assigned to each link."""
        n, factor = self.network, self.settings.hard_capacity
        limit = np.minimum(n.max_flow, factor * n.capacity) if factor else n.max_flow
        if factor == 0:
            raise OptionError("hard_capacity must be above 0")
        if (limit < n.preload).any():
            link = networks.describe(n, int((limit < n.preload).argmax()))
            raise InputError(f"{link} has a preload above its hard capacity")
        return limit - n.preload

    def _setting(self, name: str, own: float | None, demand: Demand, default: float) -> float:
        chain = (
            own,
            getattr(self.settings, name),
            demand._settings.get(name),
            self.network._settings.get(name),
        )
        return next((value for value in chain if value is not None), default)

    def _layer(self, own: TrafficClass, demand: Demand) -> Layer:
        n, links = self.network, len(self.network.tail)
        fixed = np.zeros(links)
        for name, values in (("toll_weight", n.toll), ("distance_weight", n.length)):
            weight = self._setting(name, getattr(own, name), demand, 0.0)
            fixed += weight * values if weight else 0.0
        shut = self.delays.closed | (self.room == 0) | np.isinf(fixed)
        if len(own.closed):
            index = LinkIndex(n)
            shut[[i for link in own.closed for i in index.find(link, f"class {own.name}")]] = True
        if n.uses is not None:
            names = {"all", "", own.use.lower()} | (_CARS if own.use.lower() in _CARS else set())
            allowed = {
                text: bool(names & set(re.split(r"\s*[,;]\s*", text.lower().strip(",; "))))
                for text in set(n.uses)
            }
            shut |= ~np.array([allowed[text] for text in n.uses])
        negative = (self.delays.time(np.zeros(links)) + fixed < 0) & ~shut
        if negative.any():
            raise InputError(
                f"{networks.describe(n, int(negative.argmax()))} has a negative cost, through its toll"
            )
        arcs = np.append(np.flatnonzero(~shut), np.arange(links, len(self.tail)))
        owners = np.append(np.arange(links), self.capped)  # Each link's term, and its coupling row.
        totals = Sparse.from_entries(
            owners, np.arange(len(owners)), np.ones(len(owners)), len(self.tail)
        )
        cost = np.append(fixed, np.zeros(len(self.tail) - links))[arcs]
        graph, order = Graph.build(
            self.nodes, self.tail[arcs], self.head[arcs], cost, totals.take(arcs)
        )
        return Layer(own.name, float(own.pce), fixed, graph, arcs[order])

    def _origins(self, layer: Layer, demand: Demand) -> list[Origin]:
        place = {zone: i for i, zone in enumerate(self.zones)}
        number = np.array([place.get(zone, -1) for zone in demand.zones], dtype=np.int64)
        trips: Floats = demand.trips * self._setting("demand_multiplier", None, demand, 1.0)
        origin, destination = number[demand.origin], number[demand.destination]
        self.intrazonal += float(trips[origin == destination].sum())
        keep = (trips > 0) & (origin != destination)
        pairs, which = np.unique(origin[keep] * len(place) + destination[keep], return_inverse=True)
        trips, (origin, destination) = (
            np.bincount(which, trips[keep]),
            np.divmod(pairs, max(len(place), 1)),
        )
        if len(pairs) < len(which):
            self.notes.append(
                f"{demand._source} repeats {len(which) - len(pairs)} pairs, which were added up"
            )
        cuts = np.flatnonzero(np.diff(origin, prepend=-1, append=-1))
        return [
            Origin(layer, int(origin[a]), indices(destination[a:b]), trips[a:b])
            for a, b in zip(cuts[:-1], cuts[1:], strict=True)
        ]

    def _drop_unreachable(self) -> tuple[int, float]:
        """Refuse pairs that have no route; or drop them, and return their count and their trips."""
        from pyomo_splt.blocks.network.trees import (  # numba loads only when work begins.
            Star,
            reachable,
        )

        count, trips, examples = 0, 0.0, []
        for layer in self.layers:
            own = [origin for origin in self.origins if origin.layer is layer]
            sources = self.source[[origin.zone for origin in own]]
            reached = reachable(Star.of(layer.graph), sources, self.sink)
            for origin, row in zip(own, reached, strict=True):
                fine = row[origin.destinations]
                if not fine.all():
                    count, trips = (
                        count + int((~fine).sum()),
                        trips + float(origin.trips[~fine].sum()),
                    )
                    name = f" ({layer.name})" if len(self.layers) > 1 else ""
                    lost = origin.destinations[~fine][:5]
                    examples += [
                        f"{self.zones[origin.zone]} to {self.zones[d]}{name}" for d in lost
                    ]
                    origin.destinations, origin.trips = (
                        origin.destinations[fine],
                        origin.trips[fine],
                    )
        self.origins = [origin for origin in self.origins if len(origin.trips)]
        if count:
            text = f"{count:,} unreachable pair{'s' * (count > 1)} with {trips:g} trips"
            text += f", such as {', '.join(examples[:5])}"
            if not self.settings.drop_unreachable:
                raise InputError(
                    f"the demand has {text}; mend the network, or use --drop-unreachable"
                )
            self.notes.append(f"dropped {text}")
        return count, trips


def _own_copy(network: Network) -> Network:
    """Editing the caller's network for the next scenario must not alter this one's result."""
    arrays: dict[str, Any] = {
        name: np.array(getattr(network, name)) for name in (*networks.COLUMNS, "delay")
    }
    return replace(network, **arrays)


def _as_classes(demand: Any) -> list[TrafficClass]:
    if isinstance(demand, list | tuple) and not (
        demand and all(isinstance(c, TrafficClass) for c in demand)
    ):
        raise InputError("a list of demands must hold one or more TrafficClass objects")
    single = demand if isinstance(demand, TrafficClass) else TrafficClass("all", demand)
    classes = list(demand) if isinstance(demand, list | tuple) else [single]
    for i, own in enumerate(classes):
        if own.name in [other.name for other in classes[:i]]:
            raise InputError(f"two classes are named {own.name!r}")
        for name in ("pce", "toll_weight", "distance_weight"):
            _check_amount(getattr(own, name), f"{name} of class {own.name}")
        if not own.pce:
            raise OptionError(f"pce of class {own.name} must be above 0")
    return classes
