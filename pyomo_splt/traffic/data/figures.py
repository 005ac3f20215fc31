"""Deriving a network's public arrays from the cells of its link table.

A reader fills `NetworkData.cells`, and a table of changes edits them. Both then call `derive`, so
a changed network equals the one that is read from the edited table:

    free_flow_time = its cell, or else 60 · length / free_speed
    capacity       = its cell, or else lanes · lane_capacity
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.delays import Delays
from pyomo_splt.traffic.data.ids import Id, check_size, numbered
from pyomo_splt.traffic.data.names import lowered
from pyomo_splt.traffic.data.network import ALPHA, BETA, CELLS, COLUMNS, Network
from pyomo_splt.traffic.data.network_data import Conventions, Dialect, NetworkData, Provenance

_NEEDED = ("free_flow_time", "capacity")  # A link that lacks one of these is closed.


def either(first: Floats, second: Floats | float) -> Floats:
    """Return the first array, with its blanks filled from the second."""
    return np.where(np.isnan(first), second, first)


def make_network(
    name: str,
    ends: tuple[Sequence[Id], Sequence[Id]],
    cells: Mapping[str, Floats],
    conventions: Conventions,
    provenance: Provenance,
    *,
    nodes: Sequence[Id] = (),
    link_ids: Sequence[Id] | None = None,
    delays: Sequence[str] | None = None,
    road: Ints | None = None,
    backward: Ints | None = None,
) -> Network:
    """Build a network from its links' tails and heads, and the cells that its table has for them.

    By default each link is a road of its own, has its row's number for an id, and has BPR's delay.
    """
    count = len(ends[0])
    if count == 0:
        raise InputError(f"{provenance.source}: there are no links")
    check_size("links", count, provenance.source)
    place = numbered(chain(nodes, *ends))
    check_size("nodes", len(place), provenance.source)
    tail, head = (np.array([place[node] for node in side]) for side in ends)
    blank = np.full(count, np.nan)
    data = NetworkData(
        road=np.arange(count) if road is None else road,
        backward=np.zeros(count, bool) if backward is None else backward,
        cells={column: np.array(cells.get(column, blank), float) for column in CELLS},
        emptied=np.zeros(count, bool),
        conventions=conventions,
        has_ids=link_ids is not None,
    )
    if link_ids is None:
        link_ids = (data.road + 1).tolist()
    delay = np.array([lowered(kind) or "bpr" for kind in delays or [""] * count], "U40")
    underived: dict[str, Any] = dict.fromkeys(COLUMNS, blank)
    network = Network(
        name,
        list(place),
        tail,
        head,
        list(link_ids),
        delay,
        data=data,
        provenance=provenance,
        **underived,
    )
    derive(network)
    return network


def derive(network: Network) -> None:
    """Work out the public arrays from the cells, and record which figures no cell gives."""
    data = network.data
    figures, data.blanks = _figures(network)
    for column, values in figures.items():
        setattr(network, column, values)
    data.defaulted = {"length": np.isnan(data.cells["length"])}
    # A blank among tolls or preloads means none, so only a column that is all blank is missing.
    for column in ("toll", "preload"):
        blank = np.isnan(data.cells[column])
        if blank.all():
            data.defaulted[column] = blank


def adopt_edits(network: Network) -> None:
    """Write into the cells whatever was edited in the public arrays, so that `derive` keeps it."""
    data = network.data
    count = len(network.tail)
    if len(data.road) != count:  # The network came from its constructor, and not from a reader.
        data.road = np.arange(count)
        data.backward = np.zeros(count, bool)
        data.emptied = np.zeros(count, bool)
        data.cells = {column: np.full(count, np.nan) for column in CELLS}
    # Time and capacity come last, since they are derived from the other columns.
    others = [column for column in COLUMNS if column not in _NEEDED]
    for columns in (others, ["capacity"], ["free_flow_time"]):
        figures, _ = _figures(network)
        for column in columns:
            values = np.asarray(getattr(network, column), float)
            edited = values != figures[column]
            data.cells[column][edited] = values[edited]


def fill_defaults(delay: NDArray[np.str_], alpha: Floats, beta: Floats) -> None:
    """Give each blank alpha and beta the default of its link's delay function."""
    kinds = np.asarray(delay)
    for values, defaults in ((alpha, ALPHA), (beta, BETA)):
        for kind, default in defaults.items():
            values[np.isnan(values) & (kinds == kind)] = default
        values[np.isnan(values)] = defaults["bpr"]  # For a user's formula.


def _figures(network: Network) -> tuple[dict[str, Floats], dict[int, str]]:
    """Return the public arrays that the cells give, and the links that lack a needed figure."""
    cells = network.data.cells
    figures = {column: either(cells[column], default) for column, default in COLUMNS.items()}
    fill_defaults(network.delay, figures["alpha"], figures["beta"])
    time = either(cells["free_flow_time"], _time_at_speed(network))
    capacity = either(cells["capacity"], _capacity_of_lanes(network))
    blanks: dict[int, str] = {}
    for column, values in zip(_NEEDED, (time, capacity), strict=True):
        blanks |= dict.fromkeys(np.flatnonzero(np.isnan(values)).tolist(), column)
    time[list(blanks)] = np.inf
    figures["free_flow_time"] = time
    figures["capacity"] = either(capacity, 0.0)
    # A table's capacity of zero leaves a link of constant time open, as connectors often have it.
    # In a change it can only mean that the link is to be closed.
    emptied = network.data.emptied & (figures["capacity"] == 0)
    if emptied.any():
        is_open = ~Delays.of(replace(network, **figures)).closed  # type: ignore[arg-type]
        time[emptied & is_open] = np.inf
    return figures, blanks


def _time_at_speed(network: Network) -> Floats:
    length = network.data.cells["length"]
    speed = network.data.cells["free_speed"]
    if np.isnan(speed).all() and network.data.conventions.dialect != Dialect.GMNS:
        return speed
    with np.errstate(divide="ignore", invalid="ignore"):
        minutes = 60 * length / speed
    return np.where(length == 0, 0.0, minutes)  # A link of no length needs no speed.


def _capacity_of_lanes(network: Network) -> Floats:
    cells = network.data.cells
    conventions = network.data.conventions
    lanes = cells["lanes"]
    if conventions.dialect == Dialect.GMNS or not conventions.has_lanes:
        lanes = either(lanes, 1.0)
    with np.errstate(invalid="ignore"):
        return lanes * cells["lane_capacity"]
