"""A class's trips by origin, less the pairs that the network cannot serve."""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, indices, offsets
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.demand import Demand, locate
from pyomo_splt.traffic.data.demand_models import DemandModel, Elastic, pair_terms
from pyomo_splt.traffic.data.ids import listed, numbered
from pyomo_splt.traffic.instances import class_costs
from pyomo_splt.traffic.instances.layers import Layer, Origin
from pyomo_splt.traffic.instances.pair_costs import pair_costs

if TYPE_CHECKING:
    from pyomo_splt.traffic.instances.instance import Instance

GROWTH = 100.0  # A formula is checked up to this multiple of a demand that may vary.


class UnservedTrips(InputError):
    """The network cannot carry some trips, which a search over designs takes for a verdict on one design."""


def from_demand(instance: "Instance", layer: Layer, demand: Demand) -> list[Origin]:
    place = numbered(instance.zones)
    number = np.array([place.get(zone, -1) for zone in demand.zones], dtype=np.int64)
    multiplier = class_costs.setting(instance, "demand_multiplier", None, demand)
    layer.multiplier = 1.0 if multiplier is None else multiplier
    trips: Floats = demand.trips * layer.multiplier
    origin = number[demand.origin]
    destination = number[demand.destination]
    known = (origin >= 0) & (destination >= 0)
    _drop_unknown(instance, demand, np.flatnonzero(~known & (demand.trips > 0)), trips)
    inside = known & (origin == destination)
    layer.intrazonal = np.bincount(origin[inside], trips[inside], len(place))
    instance.intrazonal += float(trips[inside].sum())
    keep = known & (trips > 0) & (origin != destination)
    pairs = origin[keep] * len(place) + destination[keep]
    trips = trips[keep]
    if not (pairs[1:] > pairs[:-1]).all():  # Most files are in order, with no repeats.
        pairs, which = np.unique(pairs, return_inverse=True)
        trips = np.bincount(which, trips)
        if repeats := len(which) - len(pairs):
            instance.notes.append(
                f"{demand.provenance.source} repeats {repeats} pairs, which were added up"
            )
    origin, destination = np.divmod(pairs, max(len(place), 1))
    cuts = pairwise(np.flatnonzero(np.diff(origin, prepend=-1, append=-1)))
    return [Origin(layer, int(origin[a]), indices(destination[a:b]), trips[a:b]) for a, b in cuts]


def _drop_unknown(instance: "Instance", demand: Demand, entries: Ints, trips: Floats) -> None:
    if not len(entries):
        return
    ends = np.column_stack([demand.origin[entries], demand.destination[entries]])
    used = (demand.zones[i] for i in dict.fromkeys(ends.ravel().tolist()))
    lacking = [zone for zone in used if zone not in instance.members]
    lost = float(trips[entries].sum())
    if not instance.settings.drop_unreachable:
        as_nodes = set(lacking) <= set(instance.network.nodes)
        by_ids = ", and --zone-nodes ids takes each zone for the node with its id"
        raise UnservedTrips(
            f"{locate(demand, entries[0])}: zone {lacking[0]!r} is not in network "
            f"{instance.network.name}; --drop-unreachable leaves out the {lost:g} trips of such zones"
            + (by_ids if as_nodes else "")
        )
    pairs = len(np.unique(ends, axis=0))
    instance.dropped = instance.dropped[0] + pairs, instance.dropped[1] + lost
    instance.notes.append(
        f"dropped {pairs:,} pairs with {lost:g} trips, whose zones the network lacks: {listed(lacking)}"
    )


def drop_unreachable(instance: "Instance", cut_off: list[tuple[Origin, Ints]]) -> None:
    """Refuse the pairs that have no route, or leave them out."""
    count = 0
    trips = 0.0
    examples = []
    for origin, lost in cut_off:
        count = count + int(lost.sum())
        trips = trips + float(origin.trips[lost].sum())
        name = f" ({origin.layer.name})" if len(instance.layers) > 1 else ""
        start = instance.zones[origin.zone]
        examples += [f"{start} to {instance.zones[d]}{name}" for d in origin.destinations[lost][:5]]
        origin.destinations = origin.destinations[~lost]
        origin.trips = origin.trips[~lost]
    instance.origins = [origin for origin in instance.origins if len(origin.trips)]
    if count:
        text = f"{count:,} unreachable pair{'s' if count > 1 else ''} with {trips:g} trips"
        text += f", such as {', '.join(examples[:5])}"
        if not instance.settings.drop_unreachable:
            raise UnservedTrips(
                f"the demand has {text}; mend the network, or use --drop-unreachable"
            )
        instance.notes.append(f"dropped {text}")
        instance.dropped = instance.dropped[0] + count, instance.dropped[1] + trips


def apply_model(instance: "Instance", model: DemandModel | None, layer: Layer) -> None:
    origins = list(instance.origins_of(layer).values())
    if model is None or not origins:
        return
    ends = offsets([len(origin.trips) for origin in origins])
    origin = np.repeat([origin.zone for origin in origins], np.diff(ends))
    destination = np.concatenate([origin.destinations for origin in origins])
    costs = pair_costs(model, layer.name, instance, origin, destination)
    for of_origin, (a, b) in zip(origins, pairwise(ends), strict=True):
        listed_trips = layer.pce * of_origin.trips
        terms = pair_terms(model, listed_trips, layer.pce, None if costs is None else costs[a:b])
        of_origin.terms = terms._replace(utility=terms.utility._replace(group=layer.name))
    if isinstance(model, Elastic):
        instance.check_delays(GROWTH * instance.most_flow)
