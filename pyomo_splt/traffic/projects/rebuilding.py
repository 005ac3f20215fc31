"""The instance of a set of projects, made as `assign` makes it: from the network with their tables applied.

This defines what a set of projects is worth. `listing.py` has a quicker way, for the projects where it is equal.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Flags, Ints
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.demand import TrafficClass
from pyomo_splt.traffic.data.ids import Id, numbered
from pyomo_splt.traffic.data.keywords import Traffic
from pyomo_splt.traffic.data.network import LinkIndex, Network
from pyomo_splt.traffic.data.network_data import Movement
from pyomo_splt.traffic.data.settings import Settings, as_classes
from pyomo_splt.traffic.formats import movements
from pyomo_splt.traffic.formats.parsed import Parsed
from pyomo_splt.traffic.formats.reading import read_demand
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.origins import UnservedTrips
from pyomo_splt.traffic.outputs.stored import pairs_of
from pyomo_splt.traffic.projects.alternatives import states
from pyomo_splt.traffic.projects.tables import Projects

_ALL_LAID_OUT = (
    8  # With up to so many projects, every set is looked at before the demand is refused.
)


class Rebuilt:
    """One period's trips, on the network of any design.

    The turns, and the links that a class closes, may name a project's links. They apply once those are built.

    Attributes
    ----------
    base
        The instance of `base_design`: the one with no project, or else the first found that carries every trip.
    samples
        The designs of `Projects.samples`.
    weight
        That of the period's total time in the objective.
    name
        The period's name in a study. It is blank for the one demand of `traffic.choose_projects`.
    """

    def __init__(
        self,
        projects: Projects,
        demand: Traffic,
        settings: Settings,
        weight: float = 1.0,
        name: str = "",
    ) -> None:
        self.projects = projects
        self.settings = settings
        self.weight = weight
        self.name = name
        classes = as_classes(demand)
        self._demands = [read_demand(given.demand) for given in classes]
        self.classes = [
            replace(given, demand=read) for given, read in zip(classes, self._demands, strict=True)
        ]
        self.samples = projects.samples()
        self._fullest = projects.fullest.network
        # Dropping trips saves time, so every design must serve the pairs that some sample serves.
        self._due_pairs = np.zeros(0, int)
        if settings.drop_unreachable:
            served = [self._pairs(self._instance(network)) for network in self._sample_networks()]
            self._due_pairs = np.unique(np.concatenate(served))
        self.base_design, self.base = self._first_that_serves()

    def _first_that_serves(self) -> tuple[Flags, Instance]:
        """A design that carries every trip, with its instance. If none is found, the demand is refused."""
        for design in self.likely_designs():
            with suppress(UnservedTrips):
                return design, self.instance(design)
        fullest = self.projects.fullest.design
        return fullest, self.instance(fullest)  # Its refusal names the pairs that have no route.

    def likely_designs(self) -> Iterator[Flags]:
        """The designs among which to look for one that carries every trip."""
        count = len(self.projects.names)
        all_but_one = self.projects.fullest.design & ~np.eye(count, dtype=bool)
        others = states(range(count), count) if count <= _ALL_LAID_OUT else all_but_one
        return chain(self.samples, others)

    def serves(self, design: Flags) -> bool:
        """Whether the design can be built, and leaves no pair without a route."""
        if np.array_equal(design, self.base_design):
            return True
        try:
            self.instance(design)
        except UnservedTrips:
            return False
        return True

    def sample_instances(self) -> Iterator[tuple[Flags, Instance]]:
        """Each sample that carries every trip, with its instance."""
        for design in self.samples:
            try:
                yield design, self.instance(design)
            except UnservedTrips:
                continue

    def instance(self, design: Flags) -> Instance:
        """Raises `UnservedTrips` if the design leaves a pair with no route, or cannot be built."""
        try:
            network = self.projects.applied(design)
        except InputError as error:  # Each project's rows are sound, so it is this mix that fails.
            raise UnservedTrips(str(error)) from None
        instance = self._instance(network)
        if len(self._due_pairs) and not np.isin(self._due_pairs, self._pairs(instance)).all():
            raise UnservedTrips("it drops trips that another set of projects carries")
        return instance

    def _sample_networks(self) -> Iterator[Network]:
        for design in self.samples:
            try:
                yield self.projects.applied(design)
            except InputError:
                continue

    def _pairs(self, instance: Instance) -> Ints:
        """A number for each pair that the instance serves, which is the same in every design."""
        zones = list(dict.fromkeys(zone for demand in self._demands for zone in demand.zones))
        return pairs_of(instance, np.zeros(0)).keys(instance.class_names, zones)

    def _instance(self, network: Network) -> Instance:
        classes = [self._without_unbuilt_closures(given, network) for given in self.classes]
        return Instance(network, classes, replace(self.settings, turns=self._turns(network)))

    def _without_unbuilt_closures(self, given: TrafficClass, network: Network) -> TrafficClass:
        if not len(given.closed):
            return given
        present = LinkIndex(network)
        possible = LinkIndex(self._fullest)
        # A link that no project adds either is kept, so that the instance refuses it by name.
        closed = [link for link in given.closed if _has(present, link) or not _has(possible, link)]
        return replace(given, closed=closed)

    def _turns(self, network: Network) -> Any:
        """The setting `turns`, less those onto or off links that are not built."""
        turns = self.settings.turns
        if turns is None or turns is False:
            return turns
        notes: list[str] = []
        try:
            return Parsed(movements.read(turns, network, notes), notes)
        except InputError:
            notes = []
            rows = movements.read(turns, self._fullest, notes)
            return Parsed(self._on_built_links(rows, network), notes)

    def _on_built_links(self, rows: list[Movement], network: Network) -> list[Movement]:
        """Turns of the fullest network, as turns of this one."""
        place = numbered(self._link_names(network))
        names = self._link_names(self._fullest)
        return [
            row._replace(before=place[names[row.before]], after=place[names[row.after]])
            for row in rows
            if names[row.before] in place and names[row.after] in place
        ]

    def _link_names(self, network: Network) -> list[Any]:
        """Names that hold in every design, as an added link's position and generated id do not."""
        base_roads = set(self.projects.network.data.road.tolist())
        names: list[tuple[tuple[Id, Id], str, Id]] = []
        for road, ends, link_id in zip(
            network.data.road.tolist(), network.links, network.link_ids, strict=True
        ):
            if road in base_roads:
                names.append((ends, "road", road))
            else:
                names.append((ends, "id", link_id if link_id in self.projects.sharing else ""))
        return names


def common_design(periods: Sequence[Rebuilt]) -> Flags:
    """The first design found that carries every period's trips, or else the first period's own."""
    first = periods[0]
    for design in chain([first.base_design], first.likely_designs()):
        if all(period.serves(design) for period in periods):
            return design
    return first.base_design


@contextmanager
def naming_period(name: str) -> Iterator[None]:
    """Begin the message of any InputError with the period's name, unless that is blank."""
    try:
        yield
    except InputError as error:
        if not name:
            raise
        raise type(error)(f"period {name!r}: {error}") from None


def _has(index: LinkIndex, link: Any) -> bool:
    try:
        index.find(link)
    except InputError:
        return False
    return True
