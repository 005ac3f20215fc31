"""A result as a folder of files. A write that fails leaves the folder as it was."""

import os
from collections.abc import Callable, Hashable, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import values
from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.files import PathLike, reporting_failure, staged, write_json, write_text
from pyomo_splt.traffic.analysis import derivatives
from pyomo_splt.traffic.analysis.record import SolutionRecord
from pyomo_splt.traffic.analysis.routes import Route, routes, select_link
from pyomo_splt.traffic.data.demand import Demand
from pyomo_splt.traffic.data.ids import Id, as_id, numbered
from pyomo_splt.traffic.data.matrices import write_omx, write_trips
from pyomo_splt.traffic.data.network import Network, link_column, numeric_column
from pyomo_splt.traffic.formats import counts, tntp
from pyomo_splt.traffic.formats.table import write_columns, write_table
from pyomo_splt.traffic.outputs import charts, layers, report, stored, subarea, summaries, tables
from pyomo_splt.traffic.outputs.counts import validate
from pyomo_splt.traffic.outputs.selections import Selection

_PROPORTIONAL = 1e-6  # A larger misfit, as a share of the largest flow, gets a note.


class Wanted(NamedTuple):
    """The keywords of `Result.write`."""

    skims: str | None = None
    routes: bool = False
    select_link: Sequence[Any] | int = ()
    geojson: bool = False
    tntp: bool = False
    report: bool = False
    select_any: Sequence[Sequence[Any]] = ()
    select_all: Sequence[Sequence[Any]] = ()
    turn_flows: bool = False
    counts: Any = None
    geopackage: bool = False
    parquet: bool = False
    demand: str | None = None
    intrazonal: float = 0.0
    by: str | None = None
    select_matrices: bool = False
    subarea: Any = None
    capacity_value: bool = False
    skim_columns: Sequence[str] = ()

    @property
    def selections(self) -> dict[Any, tuple[Sequence[Any], str]]:
        """The links and the match of each, by its name in the files."""
        found: dict[Any, Any] = {
            _name(link): ([link], "any") for link in single_links(self.select_link)
        }
        for sets, match, sign in ((self.select_any, "any", "|"), (self.select_all, "all", "&")):
            for links in link_sets(sets, f"select_{match}"):
                found[sign.join(str(_name(link)) for link in links)] = links, match
        return found

    def check(self, network: Network, classes: Sequence[str]) -> None:
        """Refuse what cannot be written. The command does this before it solves."""
        for name in ("skims", "demand"):
            values.optional(values.one_of, getattr(self, name), name, choices=("omx", "csv"))
        for name, default in self._field_defaults.items():
            if default is False:
                values.switch(getattr(self, name), name)
        values.optional(values.amount, self.intrazonal, "intrazonal")
        if self.geojson and not (network.coordinates or network.data.shapes):
            raise InputError(
                f"GeoJSON needs coordinates, and {network.name} has none; give --nodes"
            )
        for links, _ in self.selections.values():
            for link in links:
                network.find(link)
        if self.counts is not None:
            counts.read(self.counts, network, classes, [])
        for name in column_names(self.skim_columns, "skim_columns"):
            if not self.skims:
                raise OptionError("a skim column needs skims, as omx or csv")
            numeric_column(network, name)
        if self.by is not None:
            link_column(network, values.label(self.by, "by"))
        if self.subarea is not None:
            subarea.chosen_links(network, self.subarea, [])
        if self.select_matrices and not self.selections:
            raise OptionError("select_matrices needs a selection of links")
        layers.check(network, self.geopackage, self.parquet)


def single_links(given: object) -> list[Hashable]:
    """The links of `select_link`, which is one link's id or a list of links."""
    if isinstance(given, str) or values.is_number(given):
        return [values.link(given, "select_link")]
    return values.optional(values.links, given, "select_link") or []


def link_sets(given: object, keyword: str) -> list[list[Hashable]]:
    """The lists of links in `select_any` or `select_all`."""
    sets = []
    for entry in values.optional(values.items, given, keyword, wanted="lists of links") or []:
        is_one_link = isinstance(entry, tuple | str) or values.is_number(entry)
        links = [] if is_one_link else values.links(entry, keyword)
        if not links:
            raise OptionError(f"{keyword} must hold lists of links, not {entry!r}")
        sets.append(links)
    return sets


def column_names(given: object, keyword: str) -> list[str]:
    """Return the names in a keyword that takes one name, or a list of them."""
    if isinstance(given, str):
        return [given]
    names = values.optional(values.items, given, keyword, wanted="a list of names") or []
    return [values.label(name, f"each of {keyword}") for name in names]


def _name(link: Hashable) -> Hashable:
    """Return a selected link as the files name it."""
    if isinstance(link, tuple):
        return ">".join(str(as_id(node) if isinstance(node, float) else node) for node in link)
    return as_id(link) if isinstance(link, float) else link


def write(
    record: SolutionRecord,
    folder: PathLike,
    wanted: Wanted,
    scenario: str = "",
    reword: Callable[[str], str] = str,
) -> list[str]:
    """Write the wanted files, and return the notes that the record did not have before.

    `scenario` is the run's name in the report. By default it is the folder's. `reword` gives each note
    the words in which it is written.
    """
    known = len(record.notes)
    # An earlier subarea's turns must not stay beside a new subarea that has none.
    stale = [] if wanted.subarea is None else ["subarea/turns.csv"]
    with reporting_failure(folder), staged(folder, "summary.json", dropping=stale) as scratch:
        name = scenario or os.path.basename(os.path.abspath(folder))
        return _write(record, scratch, wanted, name, reword)[known:]


def _write(
    record: SolutionRecord,
    folder: PathLike,
    wanted: Wanted,
    scenario: str,
    reword: Callable[[str], str],
) -> list[str]:
    """Write every file into the folder, and summary.json last. Returns all the summary's notes."""
    table = tables.link_table(record)
    summary = summaries.summary(record)
    summary["files"] = []
    notes = layers.geojson_notes(record.network) if wanted.geojson else []
    if wanted.by is not None:
        summary["totals_by"] = {wanted.by: summaries.totals(record, wanted.by)}

    def path(name: str) -> Path:
        """Return a file's path, and list the file in the summary."""
        summary["files"].append(name)
        return Path(folder, name)

    worth = _capacity_value(record, notes) if wanted.capacity_value else None
    if worth is not None:
        table["capacity_value"] = worth.tolist()
    write_columns(path("links.csv"), table)
    stored.save(path(stored.FILE), stored.of_result(record), record.instance)
    if wanted.skims:
        _write_skims(record, path(f"skims.{wanted.skims}"), wanted)
    if wanted.demand:
        _write_demand(record, path(f"trips.{wanted.demand}"))

    if wanted.routes:
        _write_routes(record, path("routes.csv"))
    selected = _write_selections(record, wanted, path) if wanted.selections else []
    if wanted.subarea is not None:
        _write_subarea(record, path("subarea"), wanted.subarea, table, notes)
    if wanted.turn_flows:
        write_columns(path("turns.csv"), tables.turn_table(record))
    uses_routes = (
        wanted.routes or wanted.selections or wanted.turn_flows or wanted.subarea is not None
    )
    if uses_routes or len(record.class_flow) > 1:
        summary["proportionality"] = _proportionality(record, notes)

    fit = None
    if wanted.counts is not None:
        fit = validate(record.network, record.class_flow, wanted.counts, wanted.by)
        notes += fit.notes
        summary["counts"] = fit.summary()
        write_columns(path("counts.csv"), fit.table())
        write_text(path("counts.svg"), charts.scatter(fit))
    summary["notes"] = [reword(note) for note in (*record.notes, *notes)]

    _write_link_layers(record.network, table, wanted, path)
    if wanted.report:
        html = report.of_result(record, summary, scenario, fit, worth, selected)
        write_text(path("report.html"), html)
    write_json(Path(folder, "summary.json"), summary)
    return list(summary["notes"])


def _capacity_value(record: SolutionRecord, notes: list[str]) -> Floats | None:
    """Return the total time that one more unit of each link's capacity would save, or note why it is unknown."""
    if record.status != "converged":
        notes.append("the value of capacity needs an equilibrium, and is left out")
        return None
    slope: Floats = derivatives.gradient(record, "total_time")["capacity"]
    return 0.0 - slope  # Plain negation would write -0.0.


def _proportionality(record: SolutionRecord, notes: list[str]) -> float:
    """Return the most that the proportional routes miss a link's flow by, and note it if it is large."""
    misfit = record.proportional.misfit
    if misfit > _PROPORTIONAL * record.flow.max():
        notes.append(
            f"the proportional routes miss a link's flow by {misfit:.3g}; solve to a smaller gap"
        )
    return misfit


def _write_demand(record: SolutionRecord, path: Path) -> None:
    """Write a matrix named after each class, or one named "trips" if there is only one class."""
    names = record.instance.class_names
    demands = {
        name if len(names) > 1 else "trips": tables.trip_table(record, name) for name in names
    }
    write_trips(path, demands)


def _write_subarea(
    record: SolutionRecord,
    folder: Path,
    area: subarea.SubareaSource,
    table: layers.Columns,
    notes: list[str],
) -> None:
    """Write a part of the network with its trips, and note what its files leave out."""
    chosen = subarea.chosen_links(record.network, area, notes)
    trips = subarea.cordon_trips(record.instance, record.proportional.bushes, chosen)
    subarea.write(folder, record.instance, table, chosen, trips)
    notes += subarea.omissions(record.instance, chosen, trips, record.pricing.steered)


def _write_link_layers(
    network: Network, table: layers.Columns, wanted: Wanted, path: Callable[[str], Path]
) -> None:
    """Write the table of links in each further format that is wanted."""
    if wanted.geojson:
        layers.write_geojson(path("links.geojson"), network, table)
    if wanted.geopackage:
        layers.write_geopackage(path("links.gpkg"), network, table)
    if wanted.parquet:
        layers.write_parquet(path("links.parquet"), network, table)
    if wanted.tntp:
        rows = zip(table["from"], table["to"], table["flow"], table["cost"], strict=True)
        tntp.write_flows(path("flows.tntp"), rows)


def _write_skims(record: SolutionRecord, path: Path, wanted: Wanted) -> None:
    """Write every class's skims, as OMX or as a CSV row for each pair of zones."""
    from pyomo_splt.traffic.analysis.mean_skims import mean_skims  # Loads numba.

    columns = column_names(wanted.skim_columns, "skim_columns")
    intrazonal = values.optional(values.amount, wanted.intrazonal, "intrazonal") or 0.0
    several = len(record.class_flow) > 1
    matrices = {}
    for layer in record.instance.layers:
        for kind, matrix in mean_skims(record, layer, columns, intrazonal).items():
            matrices[f"{kind}_{layer.name}" if several else kind] = matrix
    if path.suffix == ".omx":
        write_omx(path, record.zones, matrices)
        return
    rows = (
        (origin, *cells)
        for i, origin in enumerate(record.zones)
        for cells in zip(
            record.zones, *(matrix[i].tolist() for matrix in matrices.values()), strict=True
        )
    )
    write_table(path, ["origin", "destination", *matrices], rows)


def _write_routes(record: SolutionRecord, path: Path) -> None:
    """Write a row for each proportional route."""
    ends = record.network.links
    ids = record.network.link_ids

    def row(route: Route) -> tuple[object, ...]:
        nodes = [ends[link][1] for link in route.links]
        if route.links:
            nodes.insert(0, ends[route.links[0]][0])
        node_names = ">".join(map(str, nodes))
        link_names = " ".join(str(ids[link]) for link in route.links)
        pair = route.origin, route.destination
        return route.traffic_class, *pair, route.flow, route.cost, node_names, link_names

    header = ["class", "origin", "destination", "flow", "cost", "nodes", "link_ids"]
    write_table(path, header, map(row, routes(record)))


def _write_selections(
    record: SolutionRecord, wanted: Wanted, path: Callable[[str], Path]
) -> list[Selection]:
    """Write each selection's flows, trips and any matrices. Returns what the report shows of them."""
    ends = record.network.links
    ids = record.network.link_ids
    classes = list(record.class_flow) if len(record.class_flow) > 1 else []
    found = {}
    rows = []
    trips = []
    for name, (links, match) in wanted.selections.items():
        selection = select_link(record, links, match)
        found[name] = selection
        flows = [selection["flow"], *map(selection["class_flow"].get, classes)]
        for i, (flow, *by_class) in enumerate(np.transpose(flows).tolist()):
            if flow > 0:
                rows.append((name, *ends[i], flow, ids[i], *by_class))
        trips += [(name, *pair, flow) for pair, flow in selection["pairs"].items()]
    header = ["selected", "from", "to", "flow", "link_id", *(f"flow_{name}" for name in classes)]
    write_table(path("select_link.csv"), header, rows)
    header = ["selected", "class", "origin", "destination", "flow"]
    write_table(path("select_link_pairs.csv"), header, trips)
    if wanted.select_matrices:
        matrices = {}
        for (name, selection), class_name in product(found.items(), record.class_flow):
            key = f"{name}_{class_name}" if classes else str(name)
            matrices[key] = _selected_trips(record.zones, selection["pairs"], class_name)
        write_trips(path("select_link.omx"), matrices)
    return [
        Selection.of(record.network, name, links, found[name])
        for name, (links, _) in wanted.selections.items()
    ]


def _selected_trips(
    zones: list[Id], pairs: dict[tuple[str, Id, Id], float], class_name: str
) -> Demand:
    """Return one class's part of a selection's trips."""
    place = numbered(zones)
    cells = [
        (place[origin], place[destination], trips)
        for (of_class, origin, destination), trips in pairs.items()
        if of_class == class_name
    ]
    origins, destinations, amounts = np.array(cells).reshape(-1, 3).T
    return Demand(zones, origins.astype(int), destinations.astype(int), amounts)
