"""The `pyomo-splt` command. Exit codes: 0 done, 1 stopped early, 2 bad input."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from pyomo_splt import traffic
from pyomo_splt.core.errors import InputError, SpltError, SubsolverError
from pyomo_splt.core.options import DECLARED, suggestion
from pyomo_splt.core.version import VERSION
from pyomo_splt.traffic import download
from pyomo_splt.traffic.checking import examine
from pyomo_splt.traffic.outputs.writing import Wanted
from pyomo_splt.traffic.reading import default_demand, read_classes
from pyomo_splt.traffic.settings import SETTINGS, Settings, as_classes
from pyomo_splt.traffic.zones import ZONE_NODES

_SOLVER_FLAGS = [name for name in DECLARED if name not in ("rel_gap", "callback")]


def _tell(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


class _Pairs(argparse.Action):
    """Gathers each NAME=TEXT of a flag into a mapping."""

    def __call__(self, parser: Any, given: Any, value: Any, flag: Any = None) -> None:
        name, equals, text = (part.strip() for part in value.partition("="))
        pairs = getattr(given, self.dest) or {}
        if not (name and equals and text) or name in pairs:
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
    add("--nodes", metavar="FILE", help="coordinates, as TNTP, CSV or GeoJSON")
    add(
        "--column",
        action=_Pairs,
        dest="columns",
        metavar="OURS=THEIRS",
        help="a link column's name",
    )
    add("--layer", metavar="NAME", help="the layer of a GeoPackage that holds the links")
    add("--crs", metavar="CODE", help="the reference system of the coordinates, such as EPSG:26916")
    add("--matrix", metavar="NAME", help="the OMX matrix, or the CSV column, that holds the trips")
    add("--origin-column", metavar="NAME", help="the CSV column that holds the origins")
    add("--destination-column", metavar="NAME", help="and the one that holds the destinations")
    add("--blank-as-zero", action="store_true", help="take a blank or NaN demand for no trips")
    add("--length-unit", metavar="UNIT", help="of a GMNS length: mile, km, m or ft")
    add("--speed-unit", metavar="UNIT", help="of a GMNS free_speed: mph, kph or mps")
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
    add("--counts", metavar="CSV", help="compare the flows with these counts")
    add("--geopackage", action="store_true", help="write the links as GeoPackage")
    add("--parquet", action="store_true", help="write the links as GeoParquet")
    add("--geojson", action="store_true", help="write the links as GeoJSON")
    add("--tntp", action="store_true", help="write the flows as TNTP")
    add("--report", action="store_true", help="write report.html")
    groups = {
        False: parser.add_argument_group("solver"),
        True: parser.add_argument_group("constants of the thesis"),
    }
    for name in _SOLVER_FLAGS:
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


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "pyomo-splt", description="Traffic assignment with a certified gap."
    )
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(dest="command", required=True)
    command = partial(commands.add_parser, allow_abbrev=False)
    _add_assign(command("assign", help="assign a demand to a network"))
    _add_inputs(command("check", help="show how the files are read, and what looks wrong"))
    compare = command("compare", help="show what changed between two results")
    compare.add_argument("before", help="a folder that assign wrote")
    compare.add_argument("after", help="another")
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
    if unknown:
        flags = ["--" + name.replace("_", "-") for name in vars(given)]
        parser.error(f"unknown argument {unknown[0]}{suggestion(unknown[0], flags)}")
    return given


def _network(given: argparse.Namespace) -> traffic.Network:
    names = (
        "nodes",
        "changes",
        "encoding",
        "length_unit",
        "speed_unit",
        "columns",
        "layer",
        "crs",
        "delays",
    )
    return traffic.read_network(given.network, **{name: getattr(given, name) for name in names})


def _demand(given: argparse.Namespace) -> Any:
    """None if there is none."""
    names = ("matrix", "lookup", "encoding", "origin_column", "destination_column", "blank_as_zero")
    reading = {name: getattr(given, name) for name in names}
    if given.demand and given.classes:
        raise InputError("give either a demand or --classes")
    if given.classes:
        return read_classes(given.classes, **reading)
    if given.demand:
        return traffic.read_demand(given.demand, **reading)
    return default_demand(Path(given.network), **reading) if Path(given.network).is_dir() else None


def _check(given: argparse.Namespace) -> int:
    settings = Settings(**{name: getattr(given, name) for name in SETTINGS})
    found = examine(partial(_network, given), partial(_demand, given), settings)
    print(found)
    return 0 if found.ok else 2


def _assign(given: argparse.Namespace) -> int:
    network, demand = _network(given), _demand(given)
    if demand is None:
        in_folder = f"; {given.network} has no demand.csv" * Path(given.network).is_dir()
        raise InputError(f"give either a demand or --classes{in_folder}")
    wanted = Wanted(*(getattr(given, name) for name in Wanted._fields))
    wanted.check(network, [own.name for own in as_classes(demand)])
    existing = next(path for path in (Path(given.out).absolute() / "_").parents if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InputError(f"cannot write to {given.out}: {existing} is not a writable folder")
    show = not given.quiet and (given.verbose or sys.stderr.isatty())
    keywords = {
        name: getattr(given, name) for name in (*SETTINGS, *_SOLVER_FLAGS, "gap", "warm_start")
    }
    result = traffic.assign(
        network, demand, tee=_tell if show else partial(_tell_briefly, given.quiet), **keywords
    )
    result.write(given.out, **wanted._asdict())
    for note in wanted.notes(network):
        _tell(f"warning: {note}")
    if not given.quiet:
        if given.counts:
            print(result.compare_counts(given.counts))
        gap = "unknown" if result.relative_gap is None else f"{result.relative_gap:.1e}"
        print(
            f"{result.status}: objective {result.objective}, relative gap {gap}, "
            f"{result.iterations} iterations, {result.solve_seconds:.3f} s; results are in {given.out}"
        )
    return 0 if result.status == "converged" else 1


def _tell_briefly(quiet: bool, line: str) -> None:
    if line.startswith("warning") or (line.startswith("dashboard") and not quiet):
        _tell(line)


def _compare(given: argparse.Namespace) -> int:
    comparison = traffic.compare(given.before, given.after)
    print(comparison)
    if given.out:
        comparison.write(given.out)
    if given.report:
        comparison.report(given.report)
    return 0


def _fetch(given: argparse.Namespace) -> int:
    print(*traffic.fetch(given.name, given.out, source=given.source), sep="\n")
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    if hasattr(sys.stdout, "reconfigure"):  # A name that the terminal cannot show is no error.
        sys.stdout.reconfigure(errors="backslashreplace")
    given = _parse(arguments)
    commands = {"assign": _assign, "check": _check, "compare": _compare, "fetch": _fetch}
    try:
        return commands[given.command](given)
    except (SpltError, OSError) as error:
        _tell(f"pyomo-splt: error: {error}")
        return 1 if isinstance(error, SubsolverError) else 2
    except KeyboardInterrupt:
        _tell("pyomo-splt: interrupted")
        return 1


def run() -> int:
    """`main` in a process of its own, where nearly every object lives to the end.

    Collections would take a third of a short run: during the imports, and again at the exit.
    """
    gc.set_threshold(50_000)
    try:
        return main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    sys.exit(run())
