"""The arguments of the `pyomo-splt` command."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

from pyomo_splt.core.options import DECLARED, suggestion
from pyomo_splt.core.version import VERSION
from pyomo_splt.traffic.data.zones import ZONE_NODES
from pyomo_splt.traffic.formats import download

SOLVER_FLAGS = [name for name in DECLARED if name not in ("rel_gap", "callback")]
CLUSTER_FLAGS = ["threads", "workers", "scheduler", "dashboard_address", "cluster_timeout"]
SEARCH_FLAGS = [
    *CLUSTER_FLAGS,
    "time_limit",
    "iteration_limit",
    "checkpoint",
    "checkpoint_interval",
]


class _Pairs(argparse.Action):
    """Gathers each NAME=TEXT of a flag into a mapping."""

    def __call__(self, parser: Any, given: Any, value: Any, flag: Any = None) -> None:
        name, equals, text = (part.strip() for part in value.partition("="))
        pairs = getattr(given, self.dest) or {}
        if not (name and equals and (text or self.dest == "columns")) or name in pairs:
            parser.error(f"{flag} takes {self.metavar}, once for each name, and not {value!r}")
        setattr(given, self.dest, pairs | {name: text})


def _add_inputs(parser: Any) -> None:
    parser.add_argument(
        "network", help="a TNTP file, a GMNS folder, or a link table in CSV or a GIS format"
    )
    parser.add_argument(
        "demand", nargs="?", help="TNTP, CSV, OMX or Parquet; a GMNS folder's own by default"
    )
    add = parser.add_argument_group("input").add_argument
    add("--classes", metavar="CSV", help="a table of traffic classes, in place of the demand")
    add("--changes", metavar="CSV", help="a link table whose cells replace the network's")
    add("--nodes", metavar="FILE", help="coordinates or centroids, as TNTP, CSV or a GIS layer")
    add(
        "--first-through-node", type=int, metavar="N", help="nodes with lower numbers are centroids"
    )
    add("--zones", metavar="FILE", help="a layer of points or polygons, to join to the roads")
    add(
        "--connectors", type=int, default=1, metavar="N", help="for each of those zones (default 1)"
    )
    add(
        "--snap",
        type=float,
        default=1.0,
        metavar="METRES",
        help="line ends this near are one node (default 1)",
    )
    add("--two-way", action="store_true", help="each row is a link in both directions")
    add("--lane-capacity", type=float, metavar="X", help="for links that give no capacity")
    add("--counts", metavar="CSV", help="compare the flows with these counts")
    add(
        "--column",
        action=_Pairs,
        dest="columns",
        metavar="OURS=THEIRS",
        help="a column's name; OURS may begin with nodes., zones., counts., turns. or classes.",
    )
    add("--layer", metavar="NAME", help="the layer of a GeoPackage that holds the links")
    add("--crs", metavar="CODE", help="the reference system of the coordinates, such as EPSG:26916")
    add("--matrix", metavar="NAME", help="the OMX matrix, or the CSV column, that holds the trips")
    add("--origin-column", metavar="NAME", help="the CSV column that holds the origins")
    add("--destination-column", metavar="NAME", help="and the one that holds the destinations")
    add("--blank-as-zero", action="store_true", help="take a blank or NaN demand for no trips")
    add("--length-unit", metavar="UNIT", help="of length: mile, km, m or ft")
    add("--speed-unit", metavar="UNIT", help="of free_speed: mph, kph or mps")
    add("--lookup", metavar="NAME", help="the OMX lookup that holds the zones")
    add("--encoding", metavar="NAME", help="of text files that are not Unicode, such as cp1252")
    add = parser.add_argument_group("model").add_argument
    add(
        "--objective", choices=("ue", "so"), default="ue", help="user equilibrium or system optimum"
    )
    add("--toll-weight", type=float, metavar="X", help="cost for each unit of toll")
    add("--distance-weight", type=float, metavar="X", help="cost for each unit of length")
    add("--demand-multiplier", type=float, metavar="X", help="multiply all trips")
    add("--hard-capacity", type=float, metavar="X", help="hold every link to X times its capacity")
    add(
        "--drop-unreachable",
        action="store_true",
        help="leave out pairs that have no route or no zone",
    )
    add(
        "--through-zones",
        action=argparse.BooleanOptionalAction,
        help="whether other trips may pass through a zone's nodes (default: by the network)",
    )
    add(
        "--zone-nodes",
        choices=ZONE_NODES,
        default=ZONE_NODES[0],
        help="where trips load: a zone's centroids, all its nodes, or the node with its id",
    )
    add(
        "--delay",
        action=_Pairs,
        dest="delays",
        metavar="NAME=FORMULA",
        help="the time of links with that delay",
    )
    add(
        "--demand-model",
        metavar="TEXT",
        help="let trips answer to costs: 'gravity beta=X [totals=origins] [base=FOLDER]', "
        "'mode-choice beta=X other_cost=FILE' or 'elastic elasticity=X base=FOLDER'",
    )
    add(
        "--logit",
        type=float,
        metavar="THETA",
        help="choose routes by logit, with this θ for each unit of cost",
    )
    add("--turns", metavar="CSV", help="a table of turn penalties and bans")
    add("--no-turns", dest="turns", action="store_const", const=False, help="ignore movement.csv")
    add("--ban-u-turns", action="store_true", help="allow no turn back to the node just left")
    add(
        "--listed-turns-only",
        action="store_true",
        help="at a junction with listed turns, ban the others",
    )


def _add_assign(parser: Any) -> None:
    _add_inputs(parser)
    add = parser.add_argument
    add("--gap", type=float, default=1e-8, help="the relative gap to reach (default 1e-8)")
    add("--out", default="results", metavar="FOLDER", help="where to write (default results)")
    add("--warm-start", metavar="FOLDER", help="begin from an earlier result")
    add("--verbose", action="store_true", help="show the iterations even when not on a terminal")
    add("--quiet", action="store_true", help="show only warnings and errors")
    add = parser.add_argument_group("output").add_argument
    add("--skims", choices=("omx", "csv"), help="write cost, time and distance between zones")
    add(
        "--skim-column",
        action="append",
        default=[],
        dest="skim_columns",
        metavar="NAME",
        help="also skim toll, or this column of the links",
    )
    add(
        "--intrazonal",
        type=float,
        default=0.0,
        metavar="X",
        help="in skims, a trip within a zone takes this share of the cheapest trip out (default 0)",
    )
    add("--write-demand", choices=("omx", "csv"), help="write the trips that were assigned")
    add("--routes", action="store_true", help="write route flows")
    add(
        "--select-link",
        action="append",
        default=[],
        metavar="LINK",
        help="an id or FROM>TO",
    )
    for match in ("any", "all"):
        add(
            f"--select-{match}",
            action="append",
            nargs="+",
            default=[],
            metavar="LINK",
            help=f"select the traffic that uses {match} of these links",
        )
    add("--turn-flows", action="store_true", help="write turning volumes")
    add("--select-matrices", action="store_true", help="write the selections' trips as OMX")
    add("--by", metavar="COLUMN", help="also give totals and counts by this column of the links")
    add(
        "--subarea",
        metavar="FILE",
        help="write the network and the trips of these links, or of a polygon",
    )
    add(
        "--capacity-value",
        action="store_true",
        help="add the total time that more capacity on each link would save",
    )
    add("--geopackage", action="store_true", help="write the links as GeoPackage")
    add("--parquet", action="store_true", help="write the links as GeoParquet")
    add("--geojson", action="store_true", help="write the links as GeoJSON")
    add("--tntp", action="store_true", help="write the flows as TNTP")
    add("--report", action="store_true", help="write report.html")
    groups = {
        False: parser.add_argument_group("solver"),
        True: parser.add_argument_group("constants of the thesis"),
    }
    for name in SOLVER_FLAGS:
        about = DECLARED[name].metadata
        kind: dict[str, Any] = {"metavar": "VALUE"} | (
            {"nargs": "?", "const": "on"} if name == "accelerate" else {}
        )
        groups[about["thesis"]].add_argument(
            "--" + name.replace("_", "-"), help=about["doc"], **kind
        )
    groups[False].add_argument(
        "--no-accelerate",
        dest="accelerate",
        action="store_const",
        const="off",
        help="--accelerate off",
    )


def _add_estimate(parser: Any) -> None:
    _add_inputs(parser)
    add = parser.add_argument
    add("counted", nargs="?", metavar="counts", help="a CSV file of counts; or give --counts")
    add(
        "--prior-weight",
        type=float,
        default=0.05,
        metavar="X",
        help="of the given demand, beside the counts (default 0.05)",
    )
    add("--steps", type=int, default=40, metavar="N", help="the most adjustments (default 40)")
    add("--threads", metavar="N", help=DECLARED["threads"].metadata["doc"])
    add(
        "--write-demand",
        choices=("omx", "csv"),
        default="csv",
        help="the new trips' format (default csv)",
    )
    add("--out", default="results", metavar="FOLDER", help="where to write (default results)")


def _add_projects(parser: Any) -> None:
    _add_inputs(parser)
    add = parser.add_argument
    add("projects", nargs="?", help="a table of changes, with the columns project and cost")
    add(
        "--budget",
        type=float,
        required=True,
        metavar="X",
        help="the most that the chosen projects may cost",
    )
    add("--gap", type=float, default=1e-8, help="the search's relative gap (default 1e-8)")
    add("--next-best", type=int, default=3, metavar="N", help="further sets to find (default 3)")
    add("--out", default="results", metavar="FOLDER", help="where to write (default results)")
    _add_running(parser, SEARCH_FLAGS)


def _add_running(parser: Any, options: Sequence[str]) -> None:
    parser.add_argument(
        "--verbose", action="store_true", help="show the progress even when not on a terminal"
    )
    parser.add_argument("--quiet", action="store_true", help="show only warnings and errors")
    for name in options:
        parser.add_argument(
            "--" + name.replace("_", "-"), metavar="VALUE", help=DECLARED[name].metadata["doc"]
        )


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "pyomo-splt", description="Traffic assignment with a certified gap."
    )
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(dest="command", required=True)
    command = partial(commands.add_parser, allow_abbrev=False)
    _add_assign(command("assign", help="assign a demand to a network"))
    _add_estimate(command("estimate", help="adjust a demand to traffic counts"))
    _add_projects(command("projects", help="choose the projects to build within a budget"))
    study = command("study", help="assign every period under every scenario")
    study.add_argument("file", help="a TOML file that describes the study")
    study.add_argument(
        "--out", default="results", metavar="FOLDER", help="where to write (default results)"
    )
    _add_running(study, CLUSTER_FLAGS)
    _add_inputs(
        command(
            "check",
            help="show how the files, or those of a study.toml, are read, and what looks wrong",
        )
    )
    compare = command("compare", help="show what changed between two results")
    compare.add_argument("before", help="a folder that assign wrote")
    compare.add_argument("after", help="another")
    compare.add_argument(
        "--by", metavar="COLUMN", help="also give totals by this column of the links"
    )
    compare.add_argument("--out", metavar="CSV", help="also write every link's change")
    compare.add_argument(
        "--report",
        nargs="?",
        const="comparison.html",
        metavar="HTML",
        help="also map the differences (default comparison.html)",
    )
    fetch = command("fetch", help="download a public TNTP network")
    fetch.add_argument("name", help=", ".join(download.CATALOGUE))
    fetch.add_argument(
        "--out", default=".", metavar="FOLDER", help="the network goes into FOLDER/NAME"
    )
    fetch.add_argument(
        "--source", default=download.SOURCE, metavar="URL", help="a mirror of the repository"
    )
    given, unknown = parser.parse_known_args(arguments)
    if unknown:  # A flag may stand between two files.
        words = list(sys.argv[1:] if arguments is None else arguments)
        subparser, named = (
            commands.choices[given.command],
            argparse.Namespace(command=given.command),
        )
        given, unknown = subparser.parse_known_intermixed_args(
            words[words.index(given.command) + 1 :], named
        )
    if unknown:
        flags = ["--" + name.replace("_", "-") for name in vars(given)]
        parser.error(f"unknown argument {unknown[0]}{suggestion(unknown[0], flags)}")
    return given
