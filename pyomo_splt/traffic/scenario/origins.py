"""A class's trips by origin, less the pairs that the network cannot serve."""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, indices, offsets
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.demand import Demand, locate
from pyomo_splt.traffic.data.demand_models import DemandModel, Elastic
from pyomo_splt.traffic.data.ids import listed, numbered
from pyomo_splt.traffic.scenario import class_costs
from pyomo_splt.traffic.scenario.layers import Layer, Origin
from pyomo_splt.traffic.scenario.pair_costs import pair_costs

if TYPE_CHECKING:
    from pyomo_splt.traffic.scenario.instance import Instance

GROWTH = 100.0  # A formula is checked up to this multiple of a demand that may vary.


class UnservedTrips(InputError):
    """The network cannot carry some trips, which a search over designs takes for a verdict on one design."""


def from_demand(scenario: "Instance", layer: Layer, demand: Demand) -> list[Origin]:
    place = numbered(scenario.zones)
    number = np.array([place.get(zone, -1) for zone in demand.zones], dtype=np.int64)
    multiplier = class_costs.setting(scenario, "demand_multiplier", None, demand)
    layer.multiplier = 1.0 if multiplier is None else multiplier
    trips: Floats = demand.trips * layer.multiplier
    origin = number[demand.origin]
    destination = number[demand.destination]
    known = (origin >= 0) & (destination >= 0)
    _drop_unknown(scenario, demand, np.flatnonzero(~known & (demand.trips > 0)), trips)
    inside = known & (origin == destination)
    layer.intrazonal = np.bincount(origin[inside], trips[inside], len(place))
    scenario.intrazonal += float(trips[inside].sum())
    keep = known & (trips > 0) & (origin != destination)
    pairs = origin[keep] * len(place) + destination[keep]
    trips = trips[keep]
    if not (pairs[1:] > pairs[:-1]).all():  # Most files are in order, with no repeats.
        pairs, which = np.unique(pairs, return_inverse=True)
        trips = np.bincount(which, trips)
        if repeats := len(which) - len(pairs):
            scenario.notes.append(f"{demand._source} repeats {repeats} pairs, which were added up")
    origin, destination = np.divmod(pairs, max(len(place), 1))
    cuts = pairwise(np.flatnonzero(np.diff(origin, prepend=-1, append=-1)))
    return [Origin(layer, int(origin[a]), indices(destination[a:b]), trips[a:b]) for a, b in cuts]


def _drop_unknown(scenario: "Instance", demand: Demand, entries: Ints, trips: Floats) -> None:
    if not len(entries):
        return
    ends = np.column_stack([demand.origin[entries], demand.destination[entries]])
    used = (demand.zones[i] for i in dict.fromkeys(ends.ravel().tolist()))
    lacking = [zone for zone in used if zone not in scenario.members]
    lost = float(trips[entries].sum())
    if not scenario.settings.drop_unreachable:
        as_nodes = set(lacking) <= set(scenario.network.nodes)
        by_ids = ", and --zone-nodes ids takes each zone for the node with its id"
        raise UnservedTrips(
            f"{locate(demand, entries[0])}: zone {lacking[0]!r} is not in network "
            f"{scenario.network.name}; --drop-unreachable leaves out the {lost:g} trips of such zones"
            + (by_ids if as_nodes else "")
        )
    pairs = len(np.unique(ends, axis=0))
    scenario.dropped = scenario.dropped[0] + pairs, scenario.dropped[1] + lost
    scenario.notes.append(
        f"dropped {pairs:,} pairs with {lost:g} trips, whose zones the network lacks: {listed(lacking)}"
    )


def drop_unreachable(scenario: "Instance", cut_off: list[tuple[Origin, Ints]]) -> None:
    """Refuse the pairs that have no route, or leave them out."""
    count = 0
    trips = 0.0
    examples = []
    for origin, lost in cut_off:
        count = count + int(lost.sum())
        trips = trips + float(origin.trips[lost].sum())
        name = f" ({origin.layer.name})" if len(scenario.layers) > 1 else ""
        start = scenario.zones[origin.zone]
        examples += [f"{start} to {scenario.zones[d]}{name}" for d in origin.destinations[lost][:5]]
        origin.destinations = origin.destinations[~lost]
        origin.trips = origin.trips[~lost]
    scenario.origins = [origin for origin in scenario.origins if len(origin.trips)]
    if count:
        text = f"{count:,} unreachable pair{'s' if count > 1 else ''} with {trips:g} trips"
        text += f", such as {', '.join(examples[:5])}"
        if not scenario.settings.drop_unreachable:
            raise UnservedTrips(
                f"the demand has {text}; mend the network, or use --drop-unreachable"
            )
        scenario.notes.append(f"dropped {text}")
        scenario.dropped = scenario.dropped[0] + count, scenario.dropped[1] + trips


def apply_model(scenario: "Instance", model: DemandModel | None, layer: Layer) -> None:
    origins = list(scenario.origins_of(layer).values())
    if model is None or not origins:
        return
    ends = offsets([len(origin.trips) for origin in origins])
    origin = np.repeat([origin.zone for origin in origins], np.diff(ends))
    destination = np.concatenate([origin.destinations for origin in origins])
    costs = pair_costs(model, layer.name, scenario, origin, destination)
    for of_origin, (a, b) in zip(origins, pairwise(ends), strict=True):
        listed_trips = layer.pce * of_origin.trips
        terms = model._terms(listed_trips, layer.pce, None if costs is None else costs[a:b])
        of_origin.terms = terms._replace(utility=terms.utility._replace(group=layer.name))
    if isinstance(model, Elastic):
        scenario.check_delays(GROWTH * scenario.most_flow)
