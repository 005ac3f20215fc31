"""The `pyomo-splt` command. Exit codes: 0 done, 1 stopped early, 2 bad input."""

import argparse
import gc
import inspect
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pyomo_splt import flags, traffic
from pyomo_splt.core import console, progress, temporary
from pyomo_splt.core.errors import InputError, SpltError, SubsolverError
from pyomo_splt.core.solution import Iteration
from pyomo_splt.traffic.analysis.checking import Check, examine
from pyomo_splt.traffic.assignment import write_warnings
from pyomo_splt.traffic.data import demand_models
from pyomo_splt.traffic.data.settings import SETTINGS, Settings, as_classes
from pyomo_splt.traffic.formats.hints import by_file
from pyomo_splt.traffic.formats.reading import default_demand, read_classes
from pyomo_splt.traffic.outputs import summaries, writing
from pyomo_splt.traffic.outputs.stale import EarlierOutputs
from pyomo_splt.traffic.outputs.writing import Wanted
from pyomo_splt.traffic.projects.outcome import ProjectChoice
from pyomo_splt.traffic.result import record_of
from pyomo_splt.traffic.studies.study_file import StudyFile


def _tell(line: str) -> None:
    console.show(line, sys.stderr)


def _values(given: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return the values of these flags, as keywords."""
    return {name: getattr(given, name) for name in names}


def _network(given: argparse.Namespace) -> traffic.Network:
    """Read the network that the command names."""
    mapped = by_file(given.columns)
    for name in ("counts", "turns", "classes"):
        if mapped[name] and not getattr(given, name):
            raise InputError(f"--column has names for the {name}, but there is no --{name}")
    names = list(inspect.signature(traffic.read_network).parameters)[1:]
    return traffic.read_network(given.network, **_values(given, *names))


def _demand(given: argparse.Namespace) -> Any:
    """Read the demand or the classes that the command names. Return None if it names neither."""
    names = ("matrix", "lookup", "encoding", "origin_column", "destination_column", "blank_as_zero")
    reading = _values(given, *names)
    if given.demand and given.classes:
        raise InputError("give either a demand or --classes")
    if given.classes:
        return read_classes(given.classes, by_file(given.columns)["classes"], **reading)
    if given.demand:
        return traffic.read_demand(given.demand, **reading)
    return default_demand(Path(given.network), **reading) if Path(given.network).is_dir() else None


def _check_study(given: argparse.Namespace) -> int:
    """Report every fault of a study's file, without solving."""
    if vars(given) != vars(flags.parse(["check", given.network])) | {"route_choice": None}:
        raise InputError(
            f"{given.network} holds all of a study's inputs and settings, so give no others"
        )
    file = StudyFile(Path(given.network))
    found = file.study.check() if file.study else Check()
    found.error = "\nerror: ".join(filter(None, [*file.faults, found.error])) or None
    print(found)
    return 0 if found.ok else 2


def _read_study_file(path: str) -> traffic.Study:
    """Return the study that a file describes, or raise an error that names its every fault."""
    file = StudyFile(Path(path))
    if file.faults or file.study is None:
        raise InputError("\n".join(file.faults))
    return file.study


def _study(given: argparse.Namespace) -> int:
    """Run `pyomo-splt study`, and return its exit code."""
    study = _read_study_file(given.file)
    _check_writable(given.out)
    cluster = _values(given, *flags.CLUSTER_FLAGS)
    try:
        results = study.run(given.out, tee=_log(given), **cluster)
    except KeyboardInterrupt:
        _tell("pyomo-splt: interrupted; the same command goes on, and keeps the finished runs")
        return 1
    if not given.quiet:
        print(f"{results}\n\nresults are in {given.out}; open {Path(given.out, 'study.html')}")
    return 0 if results.ok else 1


def _check(given: argparse.Namespace) -> int:
    """Run `pyomo-splt check`, and return its exit code."""
    if flags.names_a_study(given):
        return _check_study(given)
    settings = Settings(**_values(given, *SETTINGS))
    found = examine(partial(_network, given), partial(_demand, given), settings, given.counts)
    print(found)
    return 0 if found.ok else 2


def _check_writable(folder: str) -> None:
    """Refuse a folder that cannot be written, before any time is spent on solving."""
    existing = next(path for path in (Path(folder).absolute() / "_").parents if path.exists())
    if not temporary.is_writable(existing):
        raise InputError(f"cannot write to {folder}: {existing} is not a writable folder")


def _log(given: argparse.Namespace) -> Callable[[str], None]:
    """Return the writer of the log, which is shown whole in a terminal or with --verbose."""
    show = not given.quiet and (given.verbose or sys.stderr.isatty())
    return _tell if show else partial(_tell_briefly, given.quiet)


def _show_iteration(bar: progress.Bar, row: Iteration) -> None:
    bar.show(row.iteration, f"gap {row.gap:.1e}")


def _assign(given: argparse.Namespace) -> int:
    """Run `pyomo-splt assign`, and return its exit code."""
    network = _network(given)
    demand = _demand(given)
    if demand is None:
        in_folder = f"; {given.network} has no demand.csv" if Path(given.network).is_dir() else ""
        raise InputError(f"give either a demand or --classes{in_folder}")
    wanted = Wanted(**_values(given, *Wanted._fields) | {"demand": given.write_demand})
    wanted.check(network, [traffic_class.name for traffic_class in as_classes(demand)])
    _check_writable(given.out)
    keywords = _values(given, *SETTINGS, *flags.SOLVER_FLAGS, "gap", "warm_start")
    with progress.Bar("iterations") as bar:
        # A callback would keep a solve from running as one task on a worker.
        if bar.is_visible and not (given.workers or given.scheduler):
            keywords["callback"] = partial(_show_iteration, bar)
        result = traffic.assign(network, demand, tee=bar.above(_log(given)), **keywords)
    write_warnings(_tell, writing.write(record_of(result), given.out, wanted))
    if not given.quiet:
        if given.counts:
            print(replace(result.compare_counts(given.counts, given.by), notes=[]))
        gap = "unknown" if result.relative_gap is None else f"{result.relative_gap:.1e}"
        if (
            residual := summaries.demand_figures(record_of(result)).get("demand_residual")
        ) is not None:
            gap += f", demand residual {residual:.1e}"
        print(
            f"{result.status}: objective {result.objective}, relative gap {gap}, "
            f"{result.iterations} iterations, {result.solve_seconds:.3f} s; results are in {given.out}"
        )
    return 0 if result.status == "converged" else 1


def _estimate(given: argparse.Namespace) -> int:
    """Run `pyomo-splt estimate`, and return its exit code."""
    if given.classes and not (given.counted or given.counts):
        # With --classes there is no demand, so the second file holds the counts.
        given.counted = given.demand
        given.demand = None
    given.counts = given.counted or given.counts
    network = _network(given)
    prior = _demand(given)
    if prior is None or given.counts is None:
        raise InputError("give a network, a prior demand and counts")
    keywords = _values(given, *SETTINGS, "prior_weight", "steps", "threads")
    found = traffic.estimate_demand(
        network, prior, given.counts, tee=partial(_tell_briefly, True), **keywords
    )
    found.write(given.out, given.write_demand)
    write_warnings(_tell, found.fit_after.notes)
    print(f"{found}; the trips are in {Path(given.out, f'trips.{given.write_demand}')}")
    return 0 if found.result.status == "converged" else 1


def _projects(given: argparse.Namespace) -> int:
    """Run `pyomo-splt projects`, and return its exit code."""
    choose = _projects_of_study if flags.names_a_study(given) else _projects_of_network
    found = choose(given)
    found.write(given.out, counts=given.counts)
    if given.counts and found.result is not None:
        fit = found.result.compare_counts(given.counts)
        write_warnings(_tell, fit.notes)
        if not given.quiet:
            print(replace(fit, notes=[]))
    if not given.quiet:
        print(f"{found}\n\nresults are in {given.out}")
    return 0 if found.status in ("optimal", "locally_optimal") else 1


def _projects_of_study(given: argparse.Namespace) -> ProjectChoice:
    """Choose over the periods of a study's file."""
    if given.input_flags:
        raise InputError(
            f"{given.network} holds all of a study's inputs and settings, "
            f"so leave out {', '.join(given.input_flags)}"
        )
    # The study has the demand, so the second file holds the projects.
    projects = given.demand
    if projects is None or given.projects is not None:
        raise InputError("give a study's file and a table of projects, and no demand")
    study = _read_study_file(given.network)
    _check_writable(given.out)
    keywords = _values(given, *flags.SEARCH_FLAGS, "scenario", "gap", "next_best")
    return study.choose_projects(projects, given.budget, tee=_log(given), **keywords)


def _projects_of_network(given: argparse.Namespace) -> ProjectChoice:
    """Choose for one network and one demand."""
    if given.scenario is not None:
        raise InputError("--scenario needs a study's file in place of the network and the demand")
    if given.projects is None and (given.classes or Path(given.network).is_dir()):
        # The demand is elsewhere, so the second file holds the projects.
        given.projects = given.demand
        given.demand = None
    network = _network(given)
    demand = _demand(given)
    if demand is None or given.projects is None:
        raise InputError("give a network, a demand and a table of projects")
    Wanted(counts=given.counts).check(network, [each.name for each in as_classes(demand)])
    _check_writable(given.out)
    keywords = _values(given, *SETTINGS, *flags.SEARCH_FLAGS, "gap", "next_best")
    return traffic.choose_projects(
        network, demand, given.projects, given.budget, tee=_log(given), **keywords
    )


def _tell_briefly(quiet: bool, line: str) -> None:
    """Show only the warnings of a log, and unless `quiet` the dashboard's address."""
    if line.startswith("warning") or (line.startswith("dashboard") and not quiet):
        _tell(line)


def _compare(given: argparse.Namespace) -> int:
    comparison = traffic.compare(given.before, given.after, given.by)
    print(comparison)
    if given.out:
        comparison.write(given.out)
    if given.report:
        comparison.report(given.report)
    elif given.out and (page := Path(given.out).with_name(flags.COMPARISON_PAGE)).is_file():
        _tell(f"warning: {page} is left from an earlier comparison; --report {page} replaces it")
    return 0


def _minding_old_outputs(
    command: Callable[[argparse.Namespace], int], given: argparse.Namespace
) -> int:
    """Run a command that writes into a folder, and warn of the earlier outputs that it leaves there."""
    earlier = EarlierOutputs(Path(given.out))
    code = command(given)
    write_warnings(_tell, earlier.notes())
    return code


def _fetch(given: argparse.Namespace) -> int:
    print(*traffic.fetch(given.name, given.out, source=given.source), sep="\n")
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that the arguments name, and return its exit code."""
    console.escape_standard_streams()
    given = flags.parse(arguments)
    commands: dict[str, Callable[[argparse.Namespace], int]] = {
        "assign": partial(_minding_old_outputs, _assign),
        "check": _check,
        "compare": _compare,
        "fetch": _fetch,
        "estimate": partial(_minding_old_outputs, _estimate),
        "projects": partial(_minding_old_outputs, _projects),
        "study": partial(_minding_old_outputs, _study),
    }
    try:
        if getattr(given, "demand_model", None):
            given.demand_model = demand_models.parse(given.demand_model, Path())
        logit = getattr(given, "logit", None)
        given.route_choice = None if logit is None else traffic.Logit(logit)
        with progress.quiet(getattr(given, "quiet", False)):
            return commands[given.command](given)
    except (SpltError, OSError) as error:
        _tell(f"pyomo-splt: error: {error}")
        return 1 if isinstance(error, SubsolverError) else 2
    except MemoryError:
        _tell("pyomo-splt: error: the input needs more memory than there is")
        return 2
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
