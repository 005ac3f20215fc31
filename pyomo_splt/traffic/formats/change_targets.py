"""Finding the links that the rows of a table of changes name, and adding those that are new.

A row that is about a whole road reaches both of its directions, even where the road is one-way so
far. The missing direction is added for that. `Targets.kept` says which directions stay in the end.
"""

from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Ints
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.extension import add_links, keep_links
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.data.network import LinkIndex, Network
from pyomo_splt.traffic.data.network_data import Dialect
from pyomo_splt.traffic.formats.change_rows import Change
from pyomo_splt.traffic.formats.links import BLANK_IS_NONE


class Target(NamedTuple):
    """A link that a row changes."""

    link: int
    is_whole_road: bool  # Otherwise the row is about this direction alone.
    is_against: bool  # Whether the link runs from the row's second node to its first.


class _Road(NamedTuple):
    number: int
    is_flipped: bool  # Whether the row has the nodes in another order than the network's row.


@dataclass(eq=False)
class Targets:
    """The links of each row, and for each link of the network, where it came from and whether it stays."""

    of_row: list[list[Target]]
    source: Ints  # The link's position before the table was applied, or -1 if it is new.
    kept: Ints  # Flags.


def find_targets(network: Network, changes: list[Change], has_twins: bool) -> Targets:
    """Add the roads and the directions that the rows need, and find each row's links.

    With `has_twins`, the table has columns for the way back, so each row is about a whole road.
    """
    old_count = len(network.tail)
    new_roads = _add_roads(network, changes)
    finder = _Finder(network)
    whole_roads: dict[int, list[_Road]] = {}
    directions: dict[int, float] = {}  # By road, relative to the network's row.
    for row, change in enumerate(changes):
        direction = _direction(network, change, row in new_roads)
        if row in new_roads:
            whole_roads[row] = [_Road(new_roads[row], False)]
        elif change.ends is None or has_twins or not np.isnan(direction):
            whole_roads[row] = finder.roads(change)
        if not np.isnan(direction):
            for road in whole_roads[row]:
                directions[road.number] = -direction if road.is_flipped else direction

    # A direction that will not stay is needed only if it has cells of its own to be edited.
    needed = set(directions)
    if has_twins or network.data.separate:
        needed |= {road.number for roads in whole_roads.values() for road in roads}
    source, is_copy = _add_missing_directions(network, needed)
    if is_copy.any():
        finder = _Finder(network)
    kept = ~is_copy
    for number, direction in directions.items():
        for link in finder.links_of_road[number]:
            kept[link] = direction in (0, -1 if network.data.backward[link] else 1)

    of_row = []
    for row, change in enumerate(changes):
        if row in whole_roads:
            of_row.append(finder.both_directions(whole_roads[row]))
        else:
            of_row.append(finder.one_direction(change, kept))
    return Targets(of_row, np.where(is_copy | (source >= old_count), -1, source), kept)


def drop_directions(network: Network, kept: Ints) -> None:
    """Remove the other links. Each leaves its own cells with the direction that stays."""
    data = network.data
    dropped = np.flatnonzero(~kept)
    if not len(dropped):
        return
    # A road's two links are neighbours, with the way back second.
    partners = np.where(data.backward[dropped], dropped - 1, dropped + 1)
    for name, values in data.opposite.items():
        values[partners] = data.cells[name][dropped]
    keep_links(network, np.flatnonzero(kept))


def _direction(network: Network, change: Change, is_new: bool) -> float:
    """Return the direction that a row gives its road, or NaN if it leaves that as it is."""
    conventions = network.data.conventions
    if conventions.two_way and conventions.dialect == Dialect.GMNS:
        return 0.0 if is_new else np.nan  # As for GMNS's own rows, two_way overrules `directed`.
    if is_new and np.isnan(change.direction):
        return 0.0 if conventions.two_way else np.nan
    return change.direction


def _describes_a_road(network: Network, change: Change) -> bool:
    """Say whether a row gives all that a new road needs: its nodes, a time and a capacity."""
    given = change.cells.keys() | change.cells_back.keys()
    is_timed = not given.isdisjoint({"free_flow_time", "free_speed"})
    is_sized = not given.isdisjoint({"capacity", "VDF_cap", "lane_capacity"})
    has_default = bool(network.data.conventions.lane_capacity)
    return change.ends is not None and is_timed and (is_sized or has_default)


def _add_roads(network: Network, changes: list[Change]) -> dict[int, int]:
    """Add a road for each row that names no link and describes one. Return its number, by row."""
    known_ends = set(network.links)
    known_ids = set(network.link_ids)
    taken = known_ids | {change.link_id for change in changes}
    new: dict[tuple[Id, tuple[Id, Id]], list[int]] = {}  # The rows of each id and pair of nodes.
    for row, change in enumerate(changes):
        if change.ends is None or not _describes_a_road(network, change):
            continue
        if change.link_id != "":
            if change.link_id not in known_ids:
                new.setdefault((change.link_id, change.ends), []).append(row)
        elif change.ends not in known_ends:
            names = (f"added {number}" for number in count(change.number))
            name = next(name for name in names if name not in taken)
            taken.add(name)
            new[name, change.ends] = [row]
    if not new:
        return {}
    places = add_links(network, [ends for _, ends in new], [name for name, _ in new])
    for name, flags in network.data.separate.items():
        flags[places] = name in BLANK_IS_NONE
    roads = network.data.road[places].tolist()
    return {row: road for road, rows in zip(roads, new.values(), strict=True) for row in rows}


def _add_missing_directions(network: Network, roads: set[int]) -> tuple[Ints, Ints]:
    """Make these roads two-way. Return each link's earlier position, and flags for the new links."""
    data = network.data
    is_lone = np.bincount(data.road)[data.road] == 1
    is_doubled = is_lone & np.isin(data.road, list(roads))
    source = np.repeat(np.arange(len(data.road)), 1 + is_doubled)
    is_second = np.diff(source, prepend=-1) == 0
    is_copy = is_doubled[source] & (is_second != data.backward[source])
    if not is_copy.any():
        return source, is_copy
    # A turn stays with the direction that was there, and not with its copy.
    original = np.flatnonzero(~is_copy).tolist()
    turns = [
        turn._replace(before=original[turn.before], after=original[turn.after])
        for turn in data.movements
    ]
    keep_links(network, source)
    network.data.movements = turns
    _reverse(network, np.flatnonzero(is_copy))
    return source, is_copy


def _reverse(network: Network, links: Ints) -> None:
    """Turn these links round, and give them the cells that their roads have for that direction."""
    data = network.data
    network.tail[links], network.head[links] = network.head[links], network.tail[links]
    data.backward[links] = ~data.backward[links]
    for name, flags in data.separate.items():
        chosen = links[flags[links]]
        data.cells[name][chosen] = data.opposite[name][chosen]
    if data.shapes is not None:
        for link in links.tolist():
            line = data.shapes[link]
            data.shapes[link] = None if line is None else line[::-1]


class _Finder:
    """Looks up the links and the roads that a row names."""

    def __init__(self, network: Network) -> None:
        self._index = LinkIndex(network, network.provenance.notes)
        self._ends = network.links
        self._road = network.data.road.tolist()
        self._backward = network.data.backward.tolist()
        self.links_of_road: dict[int, list[int]] = {}
        # The links that run against their rows, by the nodes as those rows have them.
        self._listed_as: dict[tuple[Id, Id], list[int]] = {}
        for link, road in enumerate(self._road):
            self.links_of_road.setdefault(road, []).append(link)
            if self._backward[link]:
                self._listed_as.setdefault(self._ends[link][::-1], []).append(link)
        self._all_ends = set(self._ends)

    def roads(self, change: Change) -> list[_Road]:
        """Return the roads of a row that is about whole roads."""
        found = {}
        for link in self._links(change, None):
            listed = self._ends[link][::-1] if self._backward[link] else self._ends[link]
            found[self._road[link]] = change.ends not in (None, listed)
        return [_Road(*road) for road in found.items()]

    def both_directions(self, roads: list[_Road]) -> list[Target]:
        """Return every link of these roads."""
        return [
            Target(link, True, self._backward[link] != road.is_flipped)
            for road in roads
            for link in self.links_of_road[road.number]
        ]

    def one_direction(self, change: Change, kept: Ints) -> list[Target]:
        """Return the links that run between a row's two nodes."""
        links = self._links(change, kept)
        return [Target(link, False, self._ends[link] != change.ends) for link in links]

    def _links(self, change: Change, kept: Ints | None) -> list[int]:
        """Find a row's links. Nodes may also name a reversed one-way road as its own row does."""
        ends = change.ends
        if change.link_id != "" or ends is None:
            found = self._look_up(change.link_id, change)
        elif ends in self._all_ends or ends not in self._listed_as:
            found = self._look_up(ends, change) + self._listed_as.get(ends, [])
        else:
            found = self._listed_as[ends]
        if ends is None:
            return found
        if kept is not None:
            found = [link for link in found if kept[link]] or found
        ahead = [link for link in found if self._ends[link] == ends]
        as_listed = [link for link in found if link in self._listed_as.get(ends, ())]
        if not (ahead or as_listed):
            tail, head = self._ends[found[0]]
            raise InputError(
                f"{change.where}: link {change.link_id} runs from {tail} to {head}, and not from "
                f"{ends[0]} to {ends[1]}; a new road needs an id that is not taken"
            )
        return ahead or as_listed

    def _look_up(self, link: Id, change: Change) -> list[int]:
        try:
            return self._index.find(link, change.where)
        except InputError as error:
            advice = "to add it, give its two nodes, a time and a capacity"
            raise InputError(f"{error}; {advice}") from None
