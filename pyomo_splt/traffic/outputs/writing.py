"""A result as a folder of files. Each is written whole or not at all, and summary.json last."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.files import PathLike, write_text
from pyomo_splt.traffic.formats import coordinates, tntp
from pyomo_splt.traffic.formats.table import write_table
from pyomo_splt.traffic.network import Network
from pyomo_splt.traffic.outputs import report, stored
from pyomo_splt.traffic.outputs.view import ResultView

_NOT_UNIQUE = "route and select-link flows are one split of the link flows; they are not unique"


class Wanted(NamedTuple):
    skims: str | None
    routes: bool
    select_link: Sequence[Any]
    geojson: bool
    tntp: bool
    report: bool

    def check(self, network: Network) -> None:
        """Refuse what cannot be written. The command does this before it solves."""
        if self.skims not in (None, "omx", "csv"):
            raise OptionError(f"skims must be 'omx' or 'csv', not {self.skims!r}")
        if self.geojson and not network.coordinates:
            raise InputError(
                f"GeoJSON needs coordinates, and {network.name} has none; give --nodes"
            )
        for link in self.select_link:
            network.find(link)


def write(result: ResultView, folder: PathLike, wanted: Wanted) -> None:
    table, summary = result.table(), result.summary()
    summary["files"] = []

    def path(name: str) -> Path:
        summary["files"].append(name)
        return Path(folder, name)

    rows = list(zip(*table.values(), strict=True))
    write_table(path("links.csv"), list(table), rows)
    stored.save(path(stored.FILE), result._stored())
    if wanted.skims:
        _write_skims(result, path(f"skims.{wanted.skims}"))
    if wanted.routes:
        _write_routes(result, path("routes.csv"))
    if wanted.select_link:
        _write_selections(
            result, wanted.select_link, path("select_link.csv"), path("select_link_pairs.csv")
        )
    if wanted.routes or wanted.select_link:
        summary["notes"] = [*summary["notes"], _NOT_UNIQUE]
    if wanted.geojson:
        at = result.network.coordinates
        lines = (
            (
                [at[r[0]], at[r[1]]] if r[0] in at and r[1] in at else None,
                dict(zip(table, r, strict=True)),
            )
            for r in rows
        )
        coordinates.write_lines(path("links.geojson"), lines)
    if wanted.tntp:
        tntp.write_flows(path("flows.tntp"), (row[:4] for row in rows))
    if wanted.report:
        write_text(path("report.html"), report.page(result))
    write_text(Path(folder, "summary.json"), json.dumps(summary, indent=2) + "\n")


def _write_skims(result: ResultView, path: Path) -> None:
    several = len(result.class_flow) > 1
    matrices = {
        f"{kind}_{name}" if several else kind: matrix
        for name in result.class_flow
        for kind, matrix in result.skims(name).items()
    }
    if path.suffix == ".omx":
        from pyomo_splt.traffic.formats import omx  # h5py loads only if needed.

        omx.write(path, result.zones, matrices)
        return
    rows = (
        (origin, *cells)
        for i, origin in enumerate(result.zones)
        for cells in zip(
            result.zones, *(matrix[i].tolist() for matrix in matrices.values()), strict=True
        )
    )
    write_table(path, ["origin", "destination", *matrices], rows)


def _write_routes(result: ResultView, path: Path) -> None:
    ends, ids = result.network.links, result.network.link_ids

    def row(route: Any) -> tuple[Any, ...]:
        nodes = [ends[i][0] for i in route.links[:1]] + [ends[i][1] for i in route.links]
        return (
            *route[:3],
            route.flow,
            route.cost,
            ">".join(map(str, nodes)),
            " ".join(str(ids[i]) for i in route.links),
        )

    write_table(
        path,
        ["class", "origin", "destination", "flow", "cost", "nodes", "link_ids"],
        map(row, result.routes()),
    )


def _write_selections(result: ResultView, links: Sequence[Any], flows: Path, pairs: Path) -> None:
    network = result.network
    found = {
        ">".join(map(str, link)) if isinstance(link, tuple) else link: result.select_link(link)
        for link in links
    }
    every = list(zip(network.links, network.link_ids, strict=True))
    rows = (
        (name, *ends, flow, link_id)
        for name, selection in found.items()
        for (ends, link_id), flow in zip(every, selection["flow"].tolist(), strict=True)
        if flow > 0
    )
    write_table(flows, ["selected", "from", "to", "flow", "link_id"], rows)
    trips = (
        (name, *pair, flow)
        for name, selection in found.items()
        for pair, flow in selection["pairs"].items()
    )
    write_table(pairs, ["selected", "class", "origin", "destination", "flow"], trips)
