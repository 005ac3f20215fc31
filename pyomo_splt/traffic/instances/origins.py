"""A class's trips by origin, less the pairs that the network cannot serve."""

from collections.abc import Collection
from itertools import pairwise

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints, indices, offsets
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.demand import Demand, locate
from pyomo_splt.traffic.data.demand_models import DemandModel, pair_terms
from pyomo_splt.traffic.data.ids import Id, listed, numbered
from pyomo_splt.traffic.instances.inputs import Inputs
from pyomo_splt.traffic.instances.layers import Layer, Origin
from pyomo_splt.traffic.instances.pair_costs import pair_costs

GROWTH = 100.0  # A formula is checked up to this multiple of a demand that may vary.


class UnservedTrips(InputError):
    """The network cannot carry some trips, which a search over designs takes for a verdict on one design."""


def _are_in_order(origin: Ints, destination: Ints) -> bool:
    """Return whether the pairs ascend by origin and then by destination, with no repeats."""
    next_origin = origin[1:] > origin[:-1]
    next_destination = (origin[1:] == origin[:-1]) & (destination[1:] > destination[:-1])
    return bool((next_origin | next_destination).all())


class OriginBuilder:
    """Gathers the classes' trips by origin, and counts the trips that are left out.

    `zones` are those that the demands list, and `known_zones` all those that the network can load.
    """

    def __init__(self, inputs: Inputs, zones: list[Id], known_zones: Collection[Id]) -> None:
        self._inputs = inputs
        self._zones = zones
        self._known_zones = known_zones
        self.origins: list[Origin] = []
        self.intrazonal = 0.0
        self.dropped_pairs = 0
        self.dropped_trips = 0.0

    def add(self, layer: Layer, demand: Demand) -> None:
        """Add a class's origins, and give its layer its multiplier and its trips within zones."""
        multiplier = self._inputs.setting("demand_multiplier", None, demand)
        layer.multiplier = 1.0 if multiplier is None else multiplier
        trips: Floats = demand.trips * layer.multiplier

        place = numbered(self._zones)
        # A region has millions of pairs, so the arrays by pair are few and narrow.
        number = np.array([place.get(zone, -1) for zone in demand.zones], dtype=np.int32)
        origin = number[demand.origin]
        destination = number[demand.destination]
        known = (origin >= 0) & (destination >= 0)
        unknown = np.flatnonzero(~known & (demand.trips > 0))
        if len(unknown):
            self._drop_unknown(demand, unknown, trips)

        inside = known & (origin == destination)
        layer.intrazonal = np.bincount(origin[inside], trips[inside], len(place))
        self.intrazonal += float(trips[inside].sum())

        keep = known & (trips > 0) & ~inside
        if not keep.all():
            origin = origin[keep]
            destination = destination[keep]
            trips = trips[keep]
        if not _are_in_order(origin, destination):  # Most files are in order, with no repeats.
            listed_pairs = origin.astype(np.int64) * len(place) + destination
            pairs, which = np.unique(listed_pairs, return_inverse=True)
            origin, destination = np.divmod(pairs, len(place))
            trips = np.bincount(which, trips)
            repeats = len(which) - len(pairs)
            if repeats:
                self._inputs.notes.append(
                    f"{demand.provenance.source} repeats {repeats} pairs, which were added up"
                )
        starts = np.searchsorted(origin, np.arange(len(place) + 1, dtype=origin.dtype))
        for zone, (start, end) in enumerate(pairwise(starts.tolist())):
            if start < end:
                destinations = indices(destination[start:end])
                self.origins.append(Origin(layer, zone, destinations, trips[start:end]))

    def _drop_unknown(self, demand: Demand, entries: Ints, trips: Floats) -> None:
        """Refuse these entries of the demand, whose zones the network lacks, or leave them out."""
        network = self._inputs.network
        ends = np.column_stack([demand.origin[entries], demand.destination[entries]])
        used = (demand.zones[i] for i in dict.fromkeys(ends.ravel().tolist()))
        lacking = [zone for zone in used if zone not in self._known_zones]
        lost = float(trips[entries].sum())
        if not self._inputs.settings.drop_unreachable:
            message = (
                f"{locate(demand, entries[0])}: zone {lacking[0]!r} is not in network "
                f"{network.name}; --drop-unreachable leaves out the {lost:g} trips of such zones"
            )
            if set(lacking) <= set(network.nodes):
                message += ", and --zone-nodes ids takes each zone for the node with its id"
            raise UnservedTrips(message)
        pairs = len(np.unique(ends, axis=0))
        self.dropped_pairs += pairs
        self.dropped_trips += lost
        self._inputs.notes.append(
            f"dropped {pairs:,} pairs with {lost:g} trips, whose zones the network lacks: {listed(lacking)}"
        )

    def drop_unreachable(self, cut_off: list[tuple[Origin, Flags]], name_classes: bool) -> None:
        """Refuse the pairs that have no route, or leave them out. `cut_off` flags them among their origins' pairs."""
        count = 0
        trips = 0.0
        examples = []
        for origin, lost in cut_off:
            count += int(lost.sum())
            trips += float(origin.trips[lost].sum())
            name = f" ({origin.layer.name})" if name_classes else ""
            start = self._zones[origin.zone]
            examples += [
                f"{start} to {self._zones[d]}{name}" for d in origin.destinations[lost][:5]
            ]
            origin.destinations = origin.destinations[~lost]
            origin.trips = origin.trips[~lost]
        self.origins = [origin for origin in self.origins if len(origin.trips)]
        if not count:
            return
        text = f"{count:,} unreachable pair{'s' if count > 1 else ''} with {trips:g} trips"
        text += f", such as {', '.join(examples[:5])}"
        if not self._inputs.settings.drop_unreachable:
            raise UnservedTrips(
                f"the demand has {text}; mend the network, or use --drop-unreachable"
            )
        self._inputs.notes.append(f"dropped {text}")
        self.dropped_pairs += count
        self.dropped_trips += trips

    def apply_model(self, model: DemandModel, origins: list[Origin], all_zones: list[Id]) -> None:
        """Give one class's origins the terms of its demand model. A matrix of costs follows `all_zones`."""
        layer = origins[0].layer
        starts = offsets([len(origin.trips) for origin in origins])
        from_zone = np.repeat([origin.zone for origin in origins], np.diff(starts))
        to_zone = np.concatenate([origin.destinations for origin in origins])
        costs = pair_costs(
            model, layer.name, self._zones, from_zone, to_zone, all_zones, self._inputs.notes
        )
        for origin, (start, end) in zip(origins, pairwise(starts), strict=True):
            own_costs = None if costs is None else costs[start:end]
            terms = pair_terms(model, layer.pce * origin.trips, layer.pce, own_costs)
            origin.terms = terms._replace(utility=terms.utility._replace(group=layer.name))
