"""Fitting a matrix to the trips that each zone produces and attracts."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.analysis import bottlenecks, furness
from pyomo_splt.traffic.data import demand as demands
from pyomo_splt.traffic.data.demand import Demand, DemandProvenance, DemandSource
from pyomo_splt.traffic.data.ids import Id, as_id, check_size, listed, numbered
from pyomo_splt.traffic.formats import zone_totals
from pyomo_splt.traffic.formats.reading import read_demand
from pyomo_splt.traffic.formats.zone_totals import ZoneTotals

_SOURCE = "the balanced demand"
_NOISE = 1e-9  # A share of a total that is not worth a note.
_LARGEST_MISS = 1e-7  # A share of a zone's total.


class _Side(NamedTuple):
    """The zones that produce trips, or those that attract them."""

    verb: str
    direction: str  # Of their trips, with regard to the zones at the other end.
    zones: list[Id]
    totals: Floats

    def described(self, places: Ints) -> str:
        """Return words such as "zones 1, 2 produce 30 trips"."""
        names = listed([self.zones[i] for i in places])
        trips = f"{self.totals[places].sum():,.12g} trips"
        if len(places) == 1:
            return f"zone {names} {self.verb}s {trips}"
        return f"zones {names} {self.verb} {trips}"


def balance(
    productions: ZoneTotals, attractions: ZoneTotals, seed: DemandSource | Floats | None = None
) -> Demand:
    """Scale a matrix's rows and columns to the zones' trip ends, by Furness's method.

    Parameters
    ----------
    productions, attractions : mapping, Series or list
        The trips from and to each zone. A zone that is left out has none. A plain list is in the
        order of the other argument's zones; if both are lists, the zones are 1 to n. If the two
        sums differ by rounding, the attractions are scaled, with a note.
    seed : Demand, path, frame, array or mapping, optional
        The pattern of trips, as `read_demand` takes it. An array's rows are in the order of the
        productions, and its columns in that of the attractions. By default every pair has the
        same seed, even within a zone. `Gravity` leaves the trips within a zone as they are.

    Returns
    -------
    Demand
        Trips with those totals, only between pairs that have trips in the seed.

    Raises
    ------
    InputError
        If the sums disagree, or the seed cannot meet some zones' totals. The message names them.

    Examples
    --------
    >>> from pyomo_splt import traffic
    >>> demand = traffic.balance({"north": 60, "south": 40}, {"mill": 75, "port": 25})
    >>> round(demand.to_dict()["north", "mill"])
    45
    """
    produced, attracted = _read_ends(productions, attractions)
    zones = list(numbered([*produced, *attracted]))
    sums = sum(produced.values()), sum(attracted.values())
    if not _differ_by_rounding(*sums, len(produced) + len(attracted)):
        raise InputError(
            f"the productions add up to {sums[0]:,.12g} and the attractions to {sums[1]:,.12g}; "
            "scale one of them to the other's sum"
        )
    origins = _side("produce", "to", produced)
    destinations = _side("attract", "from", attracted)
    notes: list[str] = []
    defaults: dict[str, float] = {}
    if seed is None:
        cells = _flat(origins, destinations, notes)
    else:
        given = _read_seed(seed, list(produced), list(attracted))
        notes += given.provenance.notes
        defaults |= given.defaults
        if defaults.pop("demand_multiplier", 1) != 1:
            notes.append(
                f"the demand multiplier of {given.provenance.source} is not used, "
                "as the trip ends set the number of trips"
            )
        cells = _seed_cells(given, origins, destinations, zones, notes)
    fit = (_fit(cells, origins, destinations, notes) if cells.nnz else cells).tocoo()
    place = numbered(zones)
    origin = np.array([place[zone] for zone in origins.zones], np.int32)[fit.row]
    destination = np.array([place[zone] for zone in destinations.zones], np.int32)[fit.col]
    provenance = DemandProvenance(_SOURCE, notes=notes)
    return demands.validate(Demand(zones, origin, destination, fit.data, provenance, defaults))


def _read_ends(
    productions: ZoneTotals, attractions: ZoneTotals
) -> tuple[dict[Id, float], dict[Id, float]]:
    if zone_totals.is_unlabelled(productions):
        attracted = zone_totals.read(attractions, "attractions", None)
        return zone_totals.read(productions, "productions", list(attracted)), attracted
    produced = zone_totals.read(productions, "productions", None)
    return produced, zone_totals.read(attractions, "attractions", list(produced))


def _side(verb: str, direction: str, totals: dict[Id, float]) -> _Side:
    zones = [zone for zone, trips in totals.items() if trips > 0]
    return _Side(verb, direction, zones, np.array([totals[zone] for zone in zones]))


def _differ_by_rounding(first: float, second: float, count: int) -> bool:
    """Whether two sums, of `count` numbers in all, differ as whole trips or single precision do."""
    larger = max(first, second)
    return abs(first - second) <= max(1e-6 * larger, min(count / 2, 1e-3 * larger))


def _flat(origins: _Side, destinations: _Side, notes: list[str]) -> csr_array:
    """Return a seed of ones, and note the share of the trips that it will keep within their zones."""
    check_size("pairs", len(origins.zones) * len(destinations.zones), _SOURCE)
    attracted = dict(zip(destinations.zones, destinations.totals, strict=True))
    own_attraction = np.array([attracted.get(zone, 0.0) for zone in origins.zones])
    if own_attraction.any():
        share = origins.totals @ own_attraction / (origins.totals.sum() * destinations.totals.sum())
        notes.append(
            f"{_SOURCE} has {share:.1%} of its trips within zones, and no demand model moves those; "
            "to have none, give a seed with no diagonal"
        )
    return csr_array(np.ones((len(origins.zones), len(destinations.zones))))


def _read_seed(seed: DemandSource | Floats, origins: list[Id], destinations: list[Id]) -> Demand:
    if not isinstance(seed, np.ndarray):
        return read_demand(seed)
    if seed.shape != (len(origins), len(destinations)) or seed.dtype.kind not in "biuf":
        raise InputError(
            f"the seed must be {len(origins)} × {len(destinations)} numbers: "
            "a row for each of the productions, and a column for each of the attractions"
        )
    if origins != destinations and set(origins) == set(destinations):
        raise InputError(
            "the productions and the attractions list their zones in different orders, "
            "so an array is ambiguous; give read_demand(array, zones=...) as the seed"
        )
    cells = np.asarray(np.ma.filled(seed.astype(float), np.nan))
    return demands.from_rows(origins, destinations, cells.__getitem__, "the seed")


def _seed_cells(
    seed: Demand, origins: _Side, destinations: _Side, zones: list[Id], notes: list[str]
) -> csr_array:
    """Return the seed with a row for each origin and a column for each destination, none empty."""
    seed_zones = [as_id(zone) for zone in seed.zones]
    row = _places(seed_zones, origins)[seed.origin]
    column = _places(seed_zones, destinations)[seed.destination]
    keep = (row >= 0) & (column >= 0) & (seed.trips > 0)
    shape = len(origins.zones), len(destinations.zones)
    cells = csr_array((seed.trips[keep].astype(float), (row[keep], column[keep])), shape=shape)

    known = set(seed_zones)
    faults = []
    for side, other, axis in ((origins, destinations, 1), (destinations, origins, 0)):
        is_known = np.array([zone in known for zone in side.zones], bool)
        if not is_known.all():
            faults.append(
                f"{side.described(np.flatnonzero(~is_known))}, but the seed has no such zone"
            )
        empty = np.flatnonzero(is_known & (cells.sum(axis=axis) == 0))
        if len(empty):
            faults.append(
                f"{side.described(empty)}, but the seed has no such trips {side.direction} "
                f"a zone that {other.verb}s any"
            )
    if faults:
        raise InputError(f"the trip ends cannot be met: {'; '.join(faults)}")
    with_ends = set(zones)
    if unlisted := [zone for zone in seed_zones if zone not in with_ends]:
        notes.append(f"these zones of the seed have no trip ends, so no trips: {listed(unlisted)}")
    return cells


def _places(zones: list[Id], side: _Side) -> Ints:
    """Each zone's place on this side, or −1."""
    place = numbered(side.zones)
    return np.array([place.get(zone, -1) for zone in zones], np.int32)


def _fit(cells: csr_array, origins: _Side, destinations: _Side, notes: list[str]) -> csr_array:
    productions = origins.totals
    attractions = _matched_attractions(cells, origins, destinations)
    change = np.abs(attractions / destinations.totals - 1).max()
    if change > _NOISE:
        notes.append(
            f"the attractions, {destinations.totals.sum():,.12g} in all, were scaled by up to "
            f"{100 * change:.2g}% to match the productions, {productions.sum():,.12g} in all"
        )
    fit = furness.by_sweeps(cells, productions, attractions)
    if fit is not None:
        return fit

    flow = bottlenecks.greatest_flow(cells, productions, attractions)
    _refuse_shortage(cells, flow, origins, destinations, attractions)
    usable = bottlenecks.usable_cells(cells, flow)
    if usable.nnz < cells.nnz:
        notes.append(
            f"the trip ends leave no trips for {cells.nnz - usable.nnz:,} pairs of the seed"
        )
        attractions = _matched_attractions(
            usable, origins, destinations._replace(totals=attractions)
        )
    fit = furness.by_newton(usable, productions, attractions)
    missed = np.flatnonzero(~(np.abs(fit.sum(axis=1) / productions - 1) <= _LARGEST_MISS))
    if len(missed):
        raise InputError(
            f"the seed allows the trip ends, but the fit did not converge where "
            f"{origins.described(missed)}; the seed's cells may differ too widely in size"
        )
    return fit


def _matched_attractions(cells: csr_array, origins: _Side, destinations: _Side) -> Floats:
    """Return the attractions, scaled to the productions within each group that the cells join."""
    origin_group, destination_group = bottlenecks.islands(cells)
    produced = np.bincount(origin_group, origins.totals)
    attracted = np.bincount(destination_group, destinations.totals)
    sizes = np.bincount(origin_group) + np.bincount(destination_group)
    # With one group, `balance` has compared the sums already.
    for group in np.argsort(sizes, kind="stable") if len(sizes) > 1 else ():
        if not _differ_by_rounding(produced[group], attracted[group], sizes[group]):
            rows = np.flatnonzero(origin_group == group)
            columns = np.flatnonzero(destination_group == group)
            raise _unmet(origins, rows, destinations, columns)
    return np.asarray(destinations.totals * (produced / attracted)[destination_group])


def _refuse_shortage(
    cells: csr_array, flow: csr_array, origins: _Side, destinations: _Side, attractions: Floats
) -> None:
    """A shortage shows both at origins and at destinations. Name the smaller group of zones."""
    sending = bottlenecks.shortage(cells, flow, origins.totals, attractions)
    taking = bottlenecks.shortage(cells.T.tocsr(), flow.T.tocsr(), attractions, origins.totals)
    if taking and (not sending or sum(map(len, taking)) < sum(map(len, sending))):
        raise _unmet(destinations, taking.rows, origins, taking.columns)
    if sending:
        raise _unmet(origins, sending.rows, destinations, sending.columns)


def _unmet(side: _Side, places: Ints, other: _Side, partners: Ints) -> InputError:
    return InputError(
        f"the trip ends cannot be met: {side.described(places)}, while {other.described(partners)}, "
        f"and the seed has no such trips {side.direction} any other zone that {other.verb}s some"
    )
