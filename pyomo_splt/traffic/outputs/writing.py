"""A result as a folder of files. A write that fails leaves the folder as it was."""

from collections.abc import Callable, Hashable, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import values
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.files import PathLike, reporting_failure, staged, write_json, write_text
from pyomo_splt.traffic.analysis import derivatives
from pyomo_splt.traffic.analysis.record import SolutionRecord
from pyomo_splt.traffic.analysis.routes import Route, routes, select_link
from pyomo_splt.traffic.data.demand import Demand
from pyomo_splt.traffic.data.ids import as_id, numbered
from pyomo_splt.traffic.data.matrices import write_omx, write_trips
from pyomo_splt.traffic.data.network import Network, link_column, numeric_column
from pyomo_splt.traffic.formats import counts, tntp
from pyomo_splt.traffic.formats.table import write_columns, write_table
from pyomo_splt.traffic.outputs import charts, layers, report, stored, subarea, summaries, tables
from pyomo_splt.traffic.outputs.counts import validate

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
    """One name, or a list of them."""
    if isinstance(given, str):
        return [given]
    names = values.optional(values.items, given, keyword, wanted="a list of names") or []
    return [values.label(name, f"each of {keyword}") for name in names]


def _name(link: Any) -> Any:
    if isinstance(link, tuple):
        return ">".join(str(as_id(node) if isinstance(node, float) else node) for node in link)
    return as_id(link) if isinstance(link, float) else link


def write(record: SolutionRecord, folder: PathLike, wanted: Wanted) -> list[str]:
    """Returns the notes that the result did not have before."""
    known = len(record.notes)
    # An earlier subarea's turns must not stay beside a new subarea that has none.
    stale = [] if wanted.subarea is None else ["subarea/turns.csv"]
    with reporting_failure(folder), staged(folder, "summary.json", dropping=stale) as scratch:
        return _write(record, scratch, wanted)[known:]


def _write(record: SolutionRecord, folder: PathLike, wanted: Wanted) -> list[str]:
    table = tables.link_table(record)
    summary = summaries.summary(record)
    network = record.network
    summary["files"], notes = [], layers.geojson_notes(network) if wanted.geojson else []
    if wanted.by is not None:
        summary["totals_by"] = {wanted.by: summaries.totals(record, wanted.by)}

    def path(name: str) -> Path:
        summary["files"].append(name)
        return Path(folder, name)

    worth = None
    if wanted.capacity_value and record.status == "converged":
        table["capacity_value"] = (
            worth := 0.0 - derivatives.gradient(record, "total_time")["capacity"]
        ).tolist()
    elif wanted.capacity_value:
        notes.append("the value of capacity needs an equilibrium, and is left out")
    write_columns(path("links.csv"), table)
    stored.save(path(stored.FILE), stored.of_result(record), record.instance)
    if wanted.skims:
        _write_skims(record, path(f"skims.{wanted.skims}"), wanted)
    if wanted.demand:
        names = list(record.class_flow)
        demands = {
            name if len(names) > 1 else "trips": tables.trip_table(record, name) for name in names
        }
        write_trips(path(f"trips.{wanted.demand}"), demands)
    if wanted.routes:
        _write_routes(record, path("routes.csv"))
    if wanted.selections:
        _write_selections(record, wanted, path)
    if wanted.subarea is not None:
        chosen = subarea.chosen_links(network, wanted.subarea, notes)
        trips = subarea.cordon_trips(record.instance, record.proportional.bushes, chosen)
        subarea.write(path("subarea"), record.instance, table, chosen, trips)
        notes += subarea.omissions(record.instance, chosen, trips, record.pricing.steered)
    if wanted.turn_flows:
        write_columns(path("turns.csv"), tables.turn_table(record))
    derived = wanted.routes or wanted.selections or wanted.turn_flows or wanted.subarea is not None
    if derived or len(record.class_flow) > 1:
        summary["proportionality"] = misfit = record.proportional.misfit
        if misfit > _PROPORTIONAL * record.flow.max():
            notes.append(
                f"the proportional routes miss a link's flow by {misfit:.3g}; solve to a smaller gap"
            )
    fit = (
        None
        if wanted.counts is None
        else validate(record.network, record.class_flow, wanted.counts, wanted.by)
    )
    summary["notes"] = [*record.notes, *notes, *(fit.notes if fit else ())]
    if fit is not None:
        summary["counts"] = fit.summary()
        write_columns(path("counts.csv"), fit.table())
        write_text(path("counts.svg"), charts.scatter(fit))
    if wanted.geojson:
        layers.write_geojson(path("links.geojson"), network, table)
    if wanted.geopackage:
        layers.write_geopackage(path("links.gpkg"), network, table)
    if wanted.parquet:
        layers.write_parquet(path("links.parquet"), network, table)
    if wanted.tntp:
        tntp.write_flows(path("flows.tntp"), zip(*list(table.values())[:4], strict=True))
    if wanted.report:
        write_text(path("report.html"), report.of_result(record, summary, fit, worth))
    write_json(Path(folder, "summary.json"), summary)
    return list(summary["notes"])


def _write_skims(record: SolutionRecord, path: Path, wanted: Wanted) -> None:
    from pyomo_splt.traffic.analysis.mean_skims import mean_skims  # Loads numba.

    columns = column_names(wanted.skim_columns, "skim_columns")
    intrazonal = values.optional(values.amount, wanted.intrazonal, "intrazonal") or 0.0
    several = len(record.class_flow) > 1
    matrices = {
        f"{kind}_{name}" if several else kind: matrix
        for name in record.class_flow
        for kind, matrix in mean_skims(
            record, record.layer_named(name), columns, intrazonal
        ).items()
    }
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
    ends = record.network.links
    ids = record.network.link_ids

    def row(route: Route) -> tuple[Any, ...]:
        nodes = [ends[i][0] for i in route.links[:1]] + [ends[i][1] for i in route.links]
        names = ">".join(map(str, nodes)), " ".join(str(ids[i]) for i in route.links)
        return *route[:3], route.flow, route.cost, *names

    header = ["class", "origin", "destination", "flow", "cost", "nodes", "link_ids"]
    write_table(path, header, map(row, routes(record)))


def _write_selections(record: SolutionRecord, wanted: Wanted, path: Callable[[str], Path]) -> None:
    ends = record.network.links
    ids = record.network.link_ids
    classes = list(record.class_flow) if len(record.class_flow) > 1 else []
    found = {}
    rows = []
    trips = []
    for name, (links, match) in wanted.selections.items():
        found[name] = selection = select_link(record, links, match)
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
        place = numbered(record.zones)
        matrices = {}
        for (name, selection), class_name in product(found.items(), record.class_flow):
            cells = [
                (place[o], place[d], q)
                for (c, o, d), q in selection["pairs"].items()
                if c == class_name
            ]
            o, d, q = np.array(cells).reshape(-1, 3).T
            key = f"{name}_{class_name}" if classes else str(name)
            matrices[key] = Demand(record.zones, o.astype(int), d.astype(int), q)
        write_trips(path("select_link.omx"), matrices)
