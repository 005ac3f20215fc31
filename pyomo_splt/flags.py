"""The arguments of the `pyomo-splt` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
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
MATRICES = ("omx", "csv")
COMPARISON_PAGE = "comparison.html"


class _Pairs(argparse.Action):
    """Gathers each NAME=TEXT of a flag into a mapping."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        given: argparse.Namespace,
        value: Any,
        flag: str | None = None,
    ) -> None:
        name, equals, text = (part.strip() for part in value.partition("="))
        pairs = getattr(given, self.dest) or {}
        if not (name and equals and (text or self.dest == "columns")) or name in pairs:
            parser.error(f"{flag} takes {self.metavar}, once for each name, and not {value!r}")
        setattr(given, self.dest, pairs | {name: text})


class _Flags:
    """Declares the flags of a command, or of a group in its help, by what each takes."""

    def __init__(self, parser: argparse.ArgumentParser, title: str | None = None) -> None:
        self.add = (parser.add_argument_group(title) if title else parser).add_argument

    def switch(self, flag: str, help: str) -> None:
        self.add(flag, action="store_true", help=help)

    def text(self, flag: str, metavar: str, help: str, **more: Any) -> None:
        self.add(flag, metavar=metavar, help=help, **more)

    def number(self, flag: str, help: str, **more: Any) -> None:
        self.text(flag, "X", help, type=float, **more)

    def count(self, flag: str, help: str, **more: Any) -> None:
        self.text(flag, "N", help, type=int, **more)

    def option(self, name: str, **more: Any) -> None:
        """Declare the flag for one of the solver's options."""
        self.text(_flag(name), "VALUE", DECLARED[name].metadata["doc"], **more)

    def out(self) -> None:
        self.text("--out", "FOLDER", "where to write (default results)", default="results")

    def running(self, shown: str, options: Sequence[str] = ()) -> None:
        """Declare the flags of a command that runs for a while, and shows something meanwhile."""
        self.switch("--verbose", f"show the {shown} even when not on a terminal")
        self.switch("--quiet", "show only warnings and errors")
        for name in options:
            self.option(name)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add_inputs(parser: argparse.ArgumentParser) -> _Flags:
    """Declare the network, the demand and the model. Return the main group, for further flags."""
    main = _Flags(parser)
    main.add("network", help="a TNTP file, a GMNS folder, or a link table in CSV or a GIS format")
    main.add("demand", nargs="?", help="TNTP, CSV, OMX or Parquet; a GMNS folder's own by default")
    _add_files(_Flags(parser, "input"))
    _add_model(_Flags(parser, "model"))
    return main


def _add_files(flags: _Flags) -> None:
    """Declare the flags that say which files to read, and how."""
    text = flags.text
    switch = flags.switch
    text("--classes", "CSV", "a table of traffic classes, in place of the demand")
    text("--changes", "CSV", "a link table whose cells replace the network's")
    text("--nodes", "FILE", "coordinates or centroids, as TNTP, CSV or a GIS layer")
    flags.count("--first-through-node", "nodes with lower numbers are centroids")
    text("--zones", "FILE", "a layer of points or polygons, to join to the roads")
    flags.count("--connectors", "for each of those zones (default 1)", default=1)
    text(
        "--snap", "METRES", "line ends this near are one node (default 1)", type=float, default=1.0
    )
    switch("--two-way", "each row is a link in both directions")
    flags.number("--lane-capacity", "for links that give no capacity")
    text("--counts", "CSV", "compare the flows with these counts")
    text(
        "--column",
        "OURS=THEIRS",
        "a column's name; OURS may begin with nodes., zones., counts., turns. or classes.",
        action=_Pairs,
        dest="columns",
    )
    text("--layer", "NAME", "the layer of a GeoPackage that holds the links")
    text("--crs", "CODE", "the reference system of the coordinates, such as EPSG:26916")
    text("--matrix", "NAME", "the OMX matrix, or the CSV column, that holds the trips")
    text("--origin-column", "NAME", "the CSV column that holds the origins")
    text("--destination-column", "NAME", "and the one that holds the destinations")
    switch("--blank-as-zero", "take a blank or NaN demand for no trips")
    text("--length-unit", "UNIT", "of length: mile, km, m or ft")
    text("--speed-unit", "UNIT", "of free_speed: mph, kph or mps")
    text("--lookup", "NAME", "the OMX lookup that holds the zones")
    text("--encoding", "NAME", "of text files that are not Unicode, such as cp1252")


def _add_model(flags: _Flags) -> None:
    """Declare the flags that shape the traffic model."""
    add = flags.add
    text = flags.text
    number = flags.number
    switch = flags.switch
    add(
        "--objective", choices=("ue", "so"), default="ue", help="user equilibrium or system optimum"
    )
    number("--toll-weight", "cost for each unit of toll")
    number("--distance-weight", "cost for each unit of length")
    number("--demand-multiplier", "multiply all trips")
    number("--hard-capacity", "hold every link to X times its capacity")
    switch("--drop-unreachable", "leave out pairs that have no route or no zone")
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
    text(
        "--delay", "NAME=FORMULA", "the time of links with that delay", action=_Pairs, dest="delays"
    )
    text(
        "--demand-model",
        "TEXT",
        "let trips answer to costs: 'gravity beta=X [totals=origins] [base=FOLDER]', "
        "'mode-choice beta=X other_cost=FILE' or 'elastic elasticity=X base=FOLDER'",
    )
    text(
        "--logit", "THETA", "choose routes by logit, with this θ for each unit of cost", type=float
    )
    text("--turns", "CSV", "a table of turn penalties and bans")
    add("--no-turns", dest="turns", action="store_const", const=False, help="ignore movement.csv")
    switch("--ban-u-turns", "allow no turn back to the node just left")
    switch("--listed-turns-only", "at a junction with listed turns, ban the others")


def _add_outputs(flags: _Flags) -> None:
    """Declare the flags that ask for further files of results."""
    add = flags.add
    text = flags.text
    switch = flags.switch
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add("--skims", choices=MATRICES, help="write cost, time and distance between zones")
    text(
        "--skim-column",
        "NAME",
        "also skim toll, or this column of the links",
        dest="skim_columns",
        **repeated,
    )
    flags.number(
        "--intrazonal",
        "in skims, a trip within a zone takes this share of the cheapest trip out (default 0)",
        default=0.0,
    )
    add("--write-demand", choices=MATRICES, help="write the trips that were assigned")
    switch("--routes", "write route flows")
    text("--select-link", "LINK", "an id or FROM>TO", **repeated)
    for match in ("any", "all"):
        about = f"select the traffic that uses {match} of these links"
        text(f"--select-{match}", "LINK", about, nargs="+", **repeated)
    switch("--turn-flows", "write turning volumes")
    switch("--select-matrices", "write the selections' trips as OMX")
    text("--by", "COLUMN", "also give totals and counts by this column of the links")
    text("--subarea", "FILE", "write the network and the trips of these links, or of a polygon")
    switch("--capacity-value", "add the total time that more capacity on each link would save")
    switch("--geopackage", "write the links as GeoPackage")
    switch("--parquet", "write the links as GeoParquet")
    switch("--geojson", "write the links as GeoJSON")
    switch("--tntp", "write the flows as TNTP")
    switch("--report", "write report.html")


def _add_assign(parser: argparse.ArgumentParser) -> None:
    flags = _add_inputs(parser)
    flags.add("--gap", type=float, default=1e-8, help="the relative gap to reach (default 1e-8)")
    flags.out()
    flags.text("--warm-start", "FOLDER", "begin from an earlier result")
    flags.running("iterations")
    _add_outputs(_Flags(parser, "output"))
    solver = _Flags(parser, "solver")
    thesis = _Flags(parser, "constants of the thesis")
    for name in SOLVER_FLAGS:
        group = thesis if DECLARED[name].metadata["thesis"] else solver
        if name == "accelerate":
            group.option(name, nargs="?", const="on")
        else:
            group.option(name)
    solver.add(
        "--no-accelerate",
        dest="accelerate",
        action="store_const",
        const="off",
        help="--accelerate off",
    )


def _add_estimate(parser: argparse.ArgumentParser) -> None:
    flags = _add_inputs(parser)
    flags.text("counted", "counts", "a CSV file of counts; or give --counts", nargs="?")
    flags.number(
        "--prior-weight", "of the given demand, beside the counts (default 0.05)", default=0.05
    )
    flags.count("--steps", "the most adjustments (default 40)", default=40)
    flags.text("--threads", "N", DECLARED["threads"].metadata["doc"])
    flags.add(
        "--write-demand",
        choices=MATRICES,
        default="csv",
        help="the new trips' format (default csv)",
    )
    flags.out()


def _add_projects(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "To choose over a study's periods, give study.toml in place of the network and the demand."
    )
    flags = _add_inputs(parser)
    flags.add("projects", nargs="?", help="a table of changes, with the columns project and cost")
    _add_search(flags)


def _add_search(flags: _Flags) -> None:
    """Declare the flags of a choice of projects that a study's file leaves open."""
    flags.number("--budget", "the most that the chosen projects may cost", required=True)
    flags.text("--scenario", "NAME", "the study's scenario to build on (default: its first)")
    flags.add("--gap", type=float, default=1e-8, help="the search's relative gap (default 1e-8)")
    flags.count("--next-best", "further sets to find (default 3)", default=3)
    flags.out()
    flags.running("progress", SEARCH_FLAGS)


def names_a_study(given: argparse.Namespace) -> bool:
    """Whether a study's file stands in the place of the network."""
    return Path(given.network).suffix.lower() == ".toml"


def _beside_the_search(words: Sequence[str]) -> list[str]:
    """Return the flags among these words that give an input or a setting, even at its default."""
    search = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    _add_search(_Flags(search))
    _, others = search.parse_known_args(words)
    found = [word.partition("=")[0] for word in others if word.startswith("--") and word != "--"]
    return list(dict.fromkeys(found))


def _add_study(flags: _Flags) -> None:
    flags.add("file", help="a TOML file that describes the study")
    flags.out()
    flags.running("progress", CLUSTER_FLAGS)


def _add_compare(flags: _Flags) -> None:
    flags.add("before", help="a folder that assign wrote")
    flags.add("after", help="another")
    flags.text("--by", "COLUMN", "also give totals by this column of the links")
    flags.text("--out", "CSV", "also write every link's change")
    page = COMPARISON_PAGE
    flags.text(
        "--report", "HTML", f"also map the differences (default {page})", nargs="?", const=page
    )


def _add_fetch(flags: _Flags) -> None:
    flags.add("name", help=", ".join(download.CATALOGUE))
    flags.text("--out", "FOLDER", "the network goes into FOLDER/NAME", default=".")
    flags.text("--source", "URL", "a mirror of the repository", default=download.SOURCE)


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Parse the command's arguments, or exit with a message that names the fault."""
    parser = argparse.ArgumentParser(
        "pyomo-splt", description="Traffic assignment with a certified gap."
    )
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, help: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=help, allow_abbrev=False)

    _add_assign(command("assign", "assign a demand to a network"))
    _add_estimate(command("estimate", "adjust a demand to traffic counts"))
    _add_projects(command("projects", "choose the projects to build within a budget"))
    _add_study(_Flags(command("study", "assign every period under every scenario")))
    _add_inputs(
        command(
            "check", "show how the files, or those of a study.toml, are read, and what looks wrong"
        )
    )
    _add_compare(_Flags(command("compare", "show what changed between two results")))
    _add_fetch(_Flags(command("fetch", "download a public TNTP network")))
    given, unknown = parser.parse_known_args(arguments)
    words = list(sys.argv[1:] if arguments is None else arguments)
    words = words[words.index(given.command) + 1 :]
    if unknown:  # A flag may stand between two files.
        named = argparse.Namespace(command=given.command)
        given, unknown = commands.choices[given.command].parse_known_intermixed_args(words, named)
    if unknown:
        known = [_flag(name) for name in vars(given)]
        parser.error(f"unknown argument {unknown[0]}{suggestion(unknown[0], known)}")
    if given.command == "projects":
        given.input_flags = _beside_the_search(words)
    return given
