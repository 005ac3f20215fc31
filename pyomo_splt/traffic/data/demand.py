"""Trips between zones, and the classes of traffic that make them."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from pyomo_splt.core import values
from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.files import PathLike
from pyomo_splt.traffic.data.demand_models import DemandModel
from pyomo_splt.traffic.data.ids import Id, as_id, check_size, numbered
from pyomo_splt.traffic.data.matrices import write_trips
from pyomo_splt.traffic.data.route_choice import Logit
from pyomo_splt.traffic.data.sources import ByPair, LinkName, TableSource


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
    """Trips between zones, as `read_demand` returns them.

    Demands can be added, scaled and transposed, as in ``0.4 * d + 0.05 * d.T``. Each gives a new one.

    Parameters
    ----------
    zones : list
        The zones' ids.
    origin, destination : ndarray of int
        For each entry, the positions in ``zones`` of its two ends.
    trips : ndarray
        The trips of each entry. Entries for one pair add up.

    Examples
    --------
    >>> from pyomo_splt import traffic
    >>> demand = traffic.Demand(["home", "work"], origin=[0, 1], destination=[1, 0], trips=[90, 10])
    >>> demand.to_dict()
    {('home', 'work'): 90.0, ('work', 'home'): 10.0}
    """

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

    __array_ufunc__ = None  # NumPy then leaves `scalar * demand` to `__rmul__`.

    def __add__(self, other: "Demand | int") -> "Demand":
        if isinstance(other, Demand):
            return _sum(self, other)
        if values.is_number(other) and other == 0:  # `sum` starts from 0.
            return _copy(self)
        return NotImplemented

    def __radd__(self, other: int) -> "Demand":
        return self.__add__(other)

    def __mul__(self, factor: float) -> "Demand":
        factor = float(values.amount(factor, "a demand's factor"))
        with np.errstate(over="ignore"):  # `validate` names the pair that overflows.
            return validate(replace(_copy(self), trips=self.trips.astype(float) * factor))

    def __rmul__(self, factor: float) -> "Demand":
        return self.__mul__(factor)

    def __truediv__(self, divisor: float) -> "Demand":
        divisor = float(values.amount(divisor, "a demand's divisor", positive=True))
        with np.errstate(over="ignore"):
            return validate(replace(_copy(self), trips=self.trips.astype(float) / divisor))

    @property
    def T(self) -> "Demand":
        """The same trips in the opposite direction.

        Examples
        --------
        >>> from pyomo_splt import traffic
        >>> outward = traffic.read_demand({("home", "work"): 100})
        >>> (0.4 * outward + 0.05 * outward.T).to_dict()
        {('home', 'work'): 40.0, ('work', 'home'): 5.0}
        """
        copy = _copy(self)
        return replace(copy, origin=copy.destination, destination=copy.origin)

    def to_dict(self) -> dict[tuple[Id, Id], float]:
        """Return the trips as a mapping.

        Returns
        -------
        dict
            The trips of each (origin, destination).

        Examples
        --------
        >>> from pyomo_splt import traffic
        >>> traffic.Demand([1, 2], [0, 0], [1, 1], [5, 7]).to_dict()
        {(1, 2): 12.0}
        """
        pairs: dict[tuple[Id, Id], float] = {}
        for o, d, trips in zip(self.origin, self.destination, self.trips.tolist(), strict=True):
            pair = self.zones[o], self.zones[d]
            pairs[pair] = pairs.get(pair, 0.0) + trips
        return pairs

    def write(self, path: PathLike) -> None:
        """Write the trips to a file. `write_demand` puts several demands in one.

        A TNTP file's own demand multiplier is applied to the trips, as these formats have none.

        Parameters
        ----------
        path : path
            A name that ends in ".omx" gives a matrix, and one in ".csv" a row for each pair.

        Examples
        --------
        >>> from pyomo_splt import traffic
        >>> traffic.read_demand({(1, 2): 50}).write("trips.omx")
        >>> traffic.read_demand("trips.omx").to_dict()
        {(1, 2): 50.0}
        """
        write_trips(values.path(path, "path"), {"trips": multiplied_out(self)})


DemandSource: TypeAlias = Demand | TableSource | ByPair


@dataclass(frozen=True)
class TrafficClass:
    """Traffic with its own demand and its own view of cost, such as lorries.

    Parameters
    ----------
    name : str
        The class's name in the results, and in columns such as ``toll_NAME``.
    demand : Demand, path, frame or mapping
        Its trips in vehicles, as `read_demand` takes them.
    pce : float, default 1
        The number of cars that one of its vehicles counts as.
    toll_weight, distance_weight : float, optional
        The time that one unit of toll, or of length, is worth. By default the assignment's.
    closed : list, optional
        The links that it may not take, as `Network.find` takes them.
    use : str, optional
        Its name in the links' allowed uses. By default its own name if the network knows that,
        and else "auto".
    demand_model : Gravity, ModeChoice or Elastic, optional
        By default the assignment's.
    route_choice : Logit, optional
        By default the assignment's.
    toll_column : str, optional
        The column of the links that holds its tolls.
    max_speed : float, optional
        A cap on its free-flow speed, in the unit of ``free_speed``, or else in lengths an hour.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
    >>> cars = traffic.TrafficClass("car", {("home", "work"): 800})
    >>> lorries = traffic.TrafficClass("lorry", {("home", "work"): 100}, pce=2)
    >>> traffic.assign(roads, [cars, lorries]).flow.round().tolist()
    [1000.0]
    """

    name: str
    demand: DemandSource
    pce: float = 1.0
    toll_weight: float | None = None
    distance_weight: float | None = None
    closed: Sequence[LinkName] = ()
    use: str = DEFAULT_USE
    demand_model: DemandModel | None = None
    route_choice: Logit | None = None
    toll_column: str | None = None
    max_speed: float | None = None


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


def on_shared_zones(parts: Sequence[Demand]) -> list[Demand]:
    """Return the demands with one list of zones, which has the zones of them all."""
    place = numbered(as_id(zone) for part in parts for zone in part.zones)
    shared = []
    for part in map(_copy, parts):
        number = np.array([place[as_id(zone)] for zone in part.zones], np.int32)
        part.zones = list(place)
        part.origin = number[part.origin]
        part.destination = number[part.destination]
        shared.append(part)
    return shared


def multiplied_out(demand: Demand) -> Demand:
    """Return the demand with its file's multiplier in the trips themselves, and a note of that."""
    multiplier = demand.defaults.get("demand_multiplier", 1)
    if multiplier == 1:
        return demand
    scaled = demand * multiplier
    scaled.defaults["demand_multiplier"] = 1.0
    scaled.provenance.notes.append(
        f"the trips of {demand.provenance.source} include its demand multiplier, {multiplier:g}"
    )
    return scaled


def _copy(demand: Demand) -> Demand:
    """Return a checked copy that shares nothing with the demand."""
    validate(demand)
    return Demand(
        list(demand.zones),
        demand.origin.astype(np.int32),
        demand.destination.astype(np.int32),
        demand.trips.astype(float),
        deepcopy(demand.provenance),
        dict(demand.defaults),
    )


def _sum(first: Demand, second: Demand) -> Demand:
    """Return the trips of both, with one entry for each pair."""
    parts = on_shared_zones([first, second])
    if first.defaults.get("demand_multiplier") != second.defaults.get("demand_multiplier"):
        parts = [multiplied_out(part) for part in parts]
    notes = [note for part in parts for note in part.provenance.notes]
    defaults = _shared_defaults(parts[0], parts[1], notes)
    zones = parts[0].zones
    total = csr_array((len(zones), len(zones)))
    for part in parts:
        matrix = csr_array((part.trips, (part.origin, part.destination)), shape=total.shape)
        if repeats := len(part.trips) - matrix.nnz:
            notes.append(f"{part.provenance.source} repeats {repeats} pairs, which were added up")
        total = total + matrix
    sources = dict.fromkeys(name for part in parts for name in part.provenance.source.split(" + "))
    provenance = DemandProvenance(" + ".join(sources), notes=list(dict.fromkeys(notes)))
    if parts[0].provenance.columns == parts[1].provenance.columns:
        provenance.columns = parts[0].provenance.columns
    cells = total.tocoo()
    return validate(Demand(zones, cells.row, cells.col, cells.data, provenance, defaults))


def _shared_defaults(first: Demand, second: Demand, notes: list[str]) -> dict[str, float]:
    """Return the files' settings for a sum. Refuse two that differ, and note one that spreads."""
    defaults = first.defaults | second.defaults
    for name, value in defaults.items():
        if first.defaults.get(name, value) != value:
            raise InputError(
                f"{first.provenance.source} sets {name} to {first.defaults[name]:g}, and "
                f"{second.provenance.source} to {value:g}, so they cannot be added; "
                "assign them as two classes"
            )
        if name not in first.defaults or name not in second.defaults:
            giver = first if name in first.defaults else second
            notes.append(
                f"the sum with {giver.provenance.source} has {name} {value:g} for all its trips, "
                "in place of any that the network's file gives"
            )
    return defaults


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
