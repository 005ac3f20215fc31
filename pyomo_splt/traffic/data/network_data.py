"""What a network holds beside its public arrays: the rest of its data, and where that came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.data.units import Units


class Movement(NamedTuple):
    """A row of a table of turns."""

    before: int  # Positions of links.
    after: int
    penalty: float  # A time; infinite for a ban.
    where: str
    traffic_class: str = ""  # Blank for all.
    uses: str = ""  # GMNS's allowed_uses.
    u_turn: bool = False  # As the file calls it.


class NodeMark(NamedTuple):
    """What a table of nodes says about one node's zone."""

    node: Id
    zone: Id  # Blank for none.
    is_centroid: bool


class Dialect(StrEnum):
    """The kind of source that a network was read from."""

    TABLE = "table"
    GRAPH = "graph"
    GMNS = "gmns"
    TNTP = "tntp"


@dataclass(eq=False)
class Conventions:
    """The rules by which the link table was read. Rows of changes are read by the same rules."""

    dialect: Dialect = Dialect.TABLE
    units: Units = Units()
    in_miles: bool = False  # Whether `Network.length` is in miles, whatever the column's unit.
    two_way: bool = False  # Whether a row that gives no direction is two links.
    lane_capacity: float | None = None  # For rows that give none.
    has_lanes: bool = False  # Whether the table has that column.
    has_lane_capacity: bool = False  # Whether it has that column, or a default for it.
    car_letter: str = ""  # Where uses are mode letters, the letter of cars.
    has_node_places: bool = False  # Whether a file of nodes has replaced the links' shapes.
    first_through: float | None = None  # Nodes with lower numbers are centroids.


def _no_links() -> Ints:
    return np.zeros(0, int)


@dataclass(eq=False)
class NetworkData:
    """What a network's files said beyond its public fields. All of it can change a result.

    A *road* is one row of the link table, and so one link or two.
    """

    # These fields have an entry for each link. `extension.take_links` must know each of them.
    road: Ints = field(default_factory=_no_links)
    backward: Flags = field(default_factory=_no_links)  # Whether it runs against its row.
    # The numbers in the table, from which the public arrays are derived. NaN is a blank.
    cells: dict[str, Floats] = field(default_factory=dict)
    # By column, flags for roads whose way back has a cell of its own, as in `capacity_ba`.
    separate: dict[str, Flags] = field(default_factory=dict)
    # By column, that cell for the direction which a one-way road lacks.
    opposite: dict[str, Floats] = field(default_factory=dict)
    emptied: Flags = field(default_factory=_no_links)  # Whether a change took its capacity.
    defaulted: dict[str, Flags] = field(default_factory=dict)  # Flags for zeros that no file gave.
    blanks: dict[int, str] = field(default_factory=dict)  # Links that lack a figure, and its name.
    tolls: dict[str, tuple[str, Floats]] = field(default_factory=dict)  # By use: column and values.
    attributes: dict[str, Floats] = field(default_factory=dict)  # Other columns of numbers.
    labels: dict[str, list[str]] = field(default_factory=dict)  # Other columns, as text.
    shapes: list[Floats | None] | None = None  # Each link's points, from its tail.

    movements: list[Movement] = field(default_factory=list)
    conventions: Conventions = field(default_factory=Conventions)
    has_ids: bool = False  # Otherwise the links' ids are row numbers.
    declared: list[Id] | None = None  # The zones, in order, where they are not those of `zones`.
    members: dict[Id, list[Id]] = field(default_factory=dict)  # All of each zone's nodes.
    centroids: set[Id] = field(default_factory=set)
    # The table of nodes, kept only if it gives zones to nodes that a new road may yet reach.
    node_marks: list[NodeMark] = field(default_factory=list)
    groups: dict[str, set[str]] = field(default_factory=dict)  # Of uses.
    formulas: dict[str, Any] = field(default_factory=dict)  # The user's delays, by name.
    units: str = ""  # In words. Blank unless some time follows from a speed.
    time_unit: str = ""  # These two are blank where they are not known.
    length_unit: str = ""
    crs: str = ""  # The reference system of the shapes and of the coordinates.


@dataclass(eq=False)
class Provenance:
    """Where a network's data came from. It serves messages, and the reading of further files."""

    source: str = ""
    lines: Sequence[int] | None = None  # Each road's line in the source. Added roads have none.
    row_word: str = "line"
    encoding: str | None = None
    mappings: dict[str, dict[str, Any]] = field(default_factory=dict)  # The user's, by file.
    # For each file, what each of its columns was read as.
    columns: dict[str, dict[str, str | None]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    movement_notes: list[str] = field(default_factory=list)
    # The link table, and those of its unread columns that could change the answer.
    unread: tuple[str, list[str]] = ("", [])
    changed: list[str] = field(default_factory=list)  # What tables of changes did to each link.
    # For each table of changes, its columns that nothing reads so far.
    idle_changes: list[tuple[str, list[str]]] = field(default_factory=list)
