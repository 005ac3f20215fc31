"""A road network, whichever file it came from."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_splt.core import values
from pyomo_splt.core.arrays import Floats, Ints, Texts
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.ids import Id, as_id
from pyomo_splt.traffic.data.names import caseless
from pyomo_splt.traffic.data.network_data import NetworkData, Provenance
from pyomo_splt.traffic.data.sources import LinkName

DELAYS = ("bpr", "conical", "akcelik")
ALPHA = {"bpr": 0.15, "conical": 4.0, "akcelik": 0.4}
BETA = {"bpr": 4.0, "conical": 0.0, "akcelik": 60.0}
# The numeric columns and their defaults. NaN means none, or one that depends on the delay.
COLUMNS = {
    "free_flow_time": np.nan,
    "capacity": np.inf,
    "alpha": np.nan,
    "beta": np.nan,
    "length": 0.0,
    "toll": 0.0,
    "preload": 0.0,
    "max_flow": np.inf,
}
# The numeric columns of a link table: those above, and those that a time or a capacity follows from.
CELLS = (*COLUMNS, "free_speed", "lanes", "lane_capacity")


@dataclass(eq=False)
class Network:
    """A road network, as `read_network` returns it.

    Each array has an entry for each link, in the order of the link table. The arrays may be
    edited in place to make a scenario.

    Attributes
    ----------
    name : str
        The name of the file or of the graph.
    nodes : list
        The nodes' ids.
    tail, head : ndarray of int
        The positions in ``nodes`` at which each link begins and ends.
    link_ids : list
        The links' ids. The two directions of one road share theirs.
    delay : ndarray of str
        Each link's delay function: "bpr", "conical", "akcelik", or the name of a formula.
    free_flow_time : ndarray
        The time on an empty link. It is infinite where the link is closed.
    capacity : ndarray
        The capacity of the whole link, in passenger-car equivalents.
    alpha, beta : ndarray
        The two parameters of the delay function.
    length, toll : ndarray
        These add to a link's cost through ``distance_weight`` and ``toll_weight``.
    preload : ndarray
        Traffic that is on the link in any case, and adds to its delay.
    max_flow : ndarray
        A hard limit on the link's flow, with its preload. It is infinite where there is none.
    zones : dict or None
        The nodes at which each zone's trips load. With None, any node is a zone of its own.
    no_through : set
        The nodes that carry no through traffic.
    coordinates : dict
        The (x, y) of each node that has a place.
    uses : list of str or None
        Each link's allowed uses, as in GMNS. A blank is open to all.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
    >>> network = traffic.read_network(roads)
    >>> network.capacity[network.find(("home", "work"))] = 2000
    >>> traffic.assign(network, {("home", "work"): 2000}).time.round(2).tolist()
    [11.5]
    """

    name: str
    nodes: list[Id]
    tail: Ints  # Positions in `nodes`.
    head: Ints
    link_ids: list[Id]
    delay: Texts
    free_flow_time: Floats
    capacity: Floats
    alpha: Floats
    beta: Floats
    length: Floats
    toll: Floats
    preload: Floats
    max_flow: Floats
    zones: dict[Id, list[Id]] | None = None  # Each zone's nodes. None: any node is its own zone.
    no_through: set[Id] = field(default_factory=set)
    coordinates: dict[Id, tuple[float, float]] = field(default_factory=dict)
    uses: list[str] | None = None  # GMNS's allowed_uses.
    # These three are internal. `defaults` has the settings that the network's file gave.
    defaults: dict[str, float] = field(default_factory=dict, repr=False)
    data: NetworkData = field(default_factory=NetworkData, repr=False)
    provenance: Provenance = field(default_factory=Provenance, repr=False, compare=False)

    @property
    def links(self) -> list[tuple[Id, Id]]:
        """The ids of each link's two nodes, as (from, to)."""
        ends = zip(self.tail.tolist(), self.head.tolist(), strict=True)
        return [(self.nodes[u], self.nodes[v]) for u, v in ends]

    def find(self, link: LinkName) -> list[int]:
        """Find a link by its nodes or by its id.

        Parameters
        ----------
        link : tuple, id or str
            The nodes as (from, to), the link's id, or the nodes as the text "from>to".

        Returns
        -------
        list of int
            The positions in the arrays. Parallel links, and a road's two directions, give several.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
        >>> traffic.read_network(roads).find("home>work")
        [0]
        """
        return LinkIndex(self).find(values.link(link, "link"))


class LinkIndex:
    def __init__(self, network: Network, notes: list[str] | None = None) -> None:
        """`notes` gets one if an id is matched that is only a row number."""
        self.name = network.name
        self._network = network
        self._notes = notes
        self._by_ends: dict[Any, list[int]] = {}
        self._by_id: dict[Any, list[int]] = {}
        for i, (ends, link_id) in enumerate(zip(network.links, network.link_ids, strict=True)):
            self._by_ends.setdefault(ends, []).append(i)
            self._by_id.setdefault(link_id, []).append(i)

    def find(self, link: Any, where: str = "") -> list[int]:
        ends = link.split(">") if isinstance(link, str) else link
        pair = tuple(map(as_id, ends)) if isinstance(ends, tuple | list) else None
        found = self._by_ends.get(pair) or (
            not isinstance(link, list) and self._by_id.get(as_id(link))
        )
        if not found:
            raise InputError(
                f"{where}{': ' if where else ''}network {self.name} has no link {link!r}"
            )
        if self._notes is not None and not (self._network.data.has_ids or pair in self._by_ends):
            self._note_row_numbers(where.partition(", line ")[0], self._notes)
        return found

    def _note_row_numbers(self, source: str, notes: list[str]) -> None:
        likely = [name for name in self._network.data.labels if name.lower().endswith("id")]
        note = f"{source}: ids are matched to row numbers, as network {self.name} has no link_id"
        note += "".join(f"; if {n} holds the ids, give --column link_id={n}" for n in likely[:1])
        if note not in notes:
            notes.append(note)


def other_columns(network: Network) -> list[str]:
    return list({**network.data.attributes, **network.data.labels})


def _spelling(name: Any, known: Collection[str]) -> str | None:
    """That name as it is among those known, in any case."""
    alike = (spelling for spelling in known if caseless(spelling) == caseless(name))
    return name if name in known else next(alike, None)


def link_column(network: Network, name: str) -> list[str]:
    """Any column of the links, as text."""
    numbers = network.data.attributes | {n: getattr(network, n) for n in (*COLUMNS, "delay")}
    known: dict[str, Any] = numbers | network.data.labels
    if (key := _spelling(name, known)) is None:
        raise InputError(f"network {network.name} has no column {name!r}, only {', '.join(known)}")
    texts = {cell: str(as_id(cell)) for cell in set(known[key]) if cell == cell}
    return [texts.get(cell, "") for cell in known[key]]


def numeric_column(network: Network, name: str) -> Floats:
    """Any column of numbers, whatever its case. A blank is zero."""
    extra = network.data
    known = (
        {column: getattr(network, column) for column in COLUMNS}
        | dict(extra.tolls.values())
        | extra.attributes
    )
    if (key := _spelling(name, known)) is not None:
        cells = extra.labels.get(key, [""] * len(network.tail))
        unreadable = [i for i in np.flatnonzero(np.isnan(known[key])).tolist() if cells[i]]
        if unreadable:
            link = unreadable[0]
            raise InputError(
                f"{describe(network, link)} has {key} {cells[link]!r}, which is not a number"
            )
        return np.where(np.isnan(known[key]), 0.0, known[key])
    for (
        meanings
    ) in network.provenance.columns.values():  # The file's own name for a column that was read.
        if (ours := meanings.get(_spelling(name, meanings) or "")) in known:
            return numeric_column(network, ours)
    raise InputError(
        f"network {network.name} has no column of numbers {name!r}, only {', '.join(known)}"
    )


def refuse_defaulted(network: Network, column: str, links: Ints, user: str) -> None:
    """A formula or a weight must not get a zero that only stands for a blank."""
    blank = network.data.defaulted.get(column, False) & (getattr(network, column) == 0)
    lacking = links[blank[links]]
    if len(lacking):
        raise InputError(f"{describe(network, lacking[0])} has no {column}, which {user} needs")


def link_keys(network: Network) -> list[str]:
    """Names that identify the links across scenarios: the ends, and a count among parallel links."""
    seen: Counter[Any] = Counter()
    keys = []
    for ends in network.links:
        seen[ends] += 1
        keys.append(f"{ends[0]!r}>{ends[1]!r}#{seen[ends]}")
    return keys


def place_of(network: Network, link: int) -> str:
    """Return the file and the line of a link's row, or nothing if it has no line."""
    provenance = network.provenance
    if provenance.lines is None or network.data.road[link] >= len(provenance.lines):
        return ""
    line = provenance.lines[network.data.road[link]]
    return f"{provenance.source}, {provenance.row_word} {line}"


def describe(network: Network, link: int) -> str:
    """Name a link for a message: where it was read, and its two nodes."""
    place = place_of(network, link) or network.provenance.source or network.name
    tail = network.nodes[network.tail[link]]
    head = network.nodes[network.head[link]]
    return f"{place}: link {tail}>{head}"


def validate(network: Network, where: Mapping[int, str] | None = None) -> None:
    """Refuse the first link with a value that no assignment can use."""
    n = network
    known = list(dict.fromkeys([*DELAYS, *n.data.formulas]))
    wanted = f"one of {', '.join(known)}, or a formula that --delay (or `delays`) names"
    wanted += "; --column delay= sets the column aside"
    faults = [(~np.isin(n.delay, known), "delay", wanted)]
    for column in COLUMNS:
        figures = getattr(n, column)
        if np.shape(figures) != n.tail.shape:
            raise InputError(
                f"network {n.name}: {column} must be an array with one value for each link"
            )
        endless = column in ("free_flow_time", "capacity", "max_flow", "length")
        bad = (
            np.isnan(figures)
            | (np.isinf(figures) & (not endless))
            | ((figures < 0) & (column != "toll"))
        )
        faults.append((bad, column, "a number" if column == "toll" else "a number ≥ 0"))
    faults.append(((n.delay == "conical") & (n.alpha <= 1), "alpha", "above 1 for a conical delay"))
    for column in ("alpha", "beta"):
        faults.append(
            (
                (n.delay == "akcelik") & (getattr(n, column) <= 0),
                column,
                "above 0 for an Akcelik delay",
            )
        )
    for bad, column, wanted in faults:
        if bad.any():
            link = int(bad.argmax())
            value = getattr(n, column)[link]
            place = (where or {}).get(link) or describe(n, link)
            raise InputError(
                f"{place} has {column} {'blank or NaN' if value != value else value}; it must be {wanted}"
            )
