"""Trips between zones, and the classes of traffic that make them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from pyomo_splt.core import values
from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.files import PathLike
from pyomo_splt.traffic.data.ids import Id, check_size, numbered
from pyomo_splt.traffic.data.sources import ByPair, TableSource
from pyomo_splt.traffic.formats.matrices import write_trips


class _Default(str):
    """A default that can be told from the same text given on purpose."""


DEFAULT_USE = _Default("auto")
BLANK_ADVICE = "; --blank-as-zero takes such cells for no trips"


@dataclass(eq=False)
class DemandProvenance:
    """Where a demand came from. It serves only messages."""

    source: str = "the demand"
    lines: Ints | None = None  # The line of each entry.
    notes: list[str] = field(default_factory=list)
    columns: dict[str, str | None] = field(default_factory=dict)  # What each was read as.


@dataclass(eq=False)
class Demand:
    """`trips[i]` go from `zones[origin[i]]` to `zones[destination[i]]`. Repeated pairs add up."""

    zones: list[Id]
    origin: Ints
    destination: Ints
    trips: Floats
    # These two are internal. `defaults` has the settings that the demand's file gave.
    provenance: DemandProvenance = field(
        default_factory=DemandProvenance, repr=False, compare=False
    )
    defaults: dict[str, float] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        self.zones = values.items(self.zones, "zones", "a list of ids")
        self.origin = values.vector(self.origin, "origin", whole=True)
        self.destination = values.vector(self.destination, "destination", whole=True)
        self.trips = values.vector(self.trips, "trips")

    def to_dict(self) -> dict[tuple[Id, Id], float]:
        """The trips by (origin, destination)."""
        pairs: dict[tuple[Id, Id], float] = {}
        for o, d, trips in zip(self.origin, self.destination, self.trips.tolist(), strict=True):
            pair = self.zones[o], self.zones[d]
            pairs[pair] = pairs.get(pair, 0.0) + trips
        return pairs

    def write(self, path: PathLike) -> None:
        """Write the trips as OMX, or as CSV with a row for each pair. The name's ending says which."""
        write_trips(values.path(path, "path"), {"trips": self})


DemandSource: TypeAlias = Demand | TableSource | ByPair


@dataclass(frozen=True)
class TrafficClass:
    """Traffic with its own demand and its own view of cost.

    A vehicle counts as `pce` cars. `closed` lists the links that the class may not take, and `use` is its name in the
    links' allowed uses. A weight, a `demand_model` or a `route_choice` of None is that of the assignment.
    `toll_column` names the links' column that holds its tolls. `max_speed` caps its free-flow speed.
    """

    name: str
    demand: Any  # Anything that `read_demand` takes.
    pce: float = 1.0
    toll_weight: float | None = None
    distance_weight: float | None = None
    closed: Sequence[Any] = ()  # Links, as `Network.find` takes them.
    use: str = DEFAULT_USE  # Its name in GMNS's allowed_uses.
    demand_model: Any = None  # None takes the assignment's,
    route_choice: Any = None  # and so it does here.
    toll_column: str | None = None
    max_speed: float | None = None  # In the unit of free_speed, or else in units of length an hour.


def locate(demand: Demand, entry: int) -> str:
    return demand.provenance.source + (
        "" if demand.provenance.lines is None else f", line {demand.provenance.lines[entry]}"
    )


def validate(demand: Demand) -> Demand:
    check_size("zones", len(demand.zones), demand.provenance.source)
    for name, places in (("origin", demand.origin), ("destination", demand.destination)):
        are_zones = ((places >= 0) & (places < len(demand.zones))).all()
        if len(places) != len(demand.trips) or not are_zones:
            raise InputError(
                f"{demand.provenance.source}: {name} must hold a position in zones for each of trips"
            )
    bad = ~(np.isfinite(demand.trips) & (demand.trips >= 0))
    if bad.any():
        i = int(bad.argmax())
        pair = f"{demand.zones[demand.origin[i]]} to {demand.zones[demand.destination[i]]}"
        blank = bool(np.isnan(demand.trips[i]))
        value, advice = ("blank or NaN", BLANK_ADVICE) if blank else (demand.trips[i], "")
        raise InputError(
            f"{locate(demand, i)}: the demand from {pair} is {value}; it must be a finite number ≥ 0{advice}"
        )
    return demand


def from_pairs(
    origins: Sequence[Id], destinations: Sequence[Id], trips: Any, source: str, lines: Any = None
) -> Demand:
    place = numbered([*origins, *destinations])
    ends = (np.array([place[zone] for zone in side], dtype=int) for side in (origins, destinations))
    return validate(
        Demand(
            list(place),
            next(ends),
            next(ends),
            np.array(trips, dtype=float),
            DemandProvenance(source, lines),
        )
    )


def from_rows(
    origins: Sequence[Id],
    destinations: Sequence[Id],
    row: Callable[[int], Floats],
    source: str,
    lines: Any = None,
) -> Demand:
    """From a matrix that is read a row at a time, of which only the trips are kept."""
    for side in (origins, destinations):
        check_size("zones", len(side), source)
        if len(set(side)) < len(side):
            first = numbered(side)
            twice = next(i for i, zone in enumerate(side) if first[zone] < i)
            line = f", line {lines[twice]}" if lines is not None and side is origins else ""
            raise InputError(f"{source}{line}: zone {side[twice]} is listed twice")
    place = numbered([*origins, *destinations])
    column = np.array([place[zone] for zone in destinations], dtype=np.int32)
    targets = [column[:0]]
    trips = [np.zeros(0)]
    total = 0
    for i in range(len(origins)):
        cells = row(i)
        targets.append(column[cells != 0])
        trips.append(cells[cells != 0])
        check_size("pairs", total := total + len(trips[-1]), source)
    origin = np.repeat(np.arange(len(origins), dtype=np.int32), [len(part) for part in trips[1:]])
    line_of = None if lines is None else np.asarray(lines)[origin]
    return validate(
        Demand(
            list(place),
            origin,
            np.concatenate(targets),
            np.concatenate(trips),
            DemandProvenance(source, line_of),
        )
    )
