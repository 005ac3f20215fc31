"""`Study`: every period under every scenario, in one call."""

import os
from collections.abc import Hashable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar, Unpack

from pyomo_splt.core import progress as bars
from pyomo_splt.core import values
from pyomo_splt.core.errors import OptionError, SpltError, warn
from pyomo_splt.core.files import PathLike
from pyomo_splt.core.keywords import DaskClient, OptionKeywords
from pyomo_splt.core.options import Options
from pyomo_splt.traffic.analysis.checking import Check
from pyomo_splt.traffic.assignment import write_warnings, writer
from pyomo_splt.traffic.data.keywords import NetworkSource, Traffic
from pyomo_splt.traffic.data.sources import Changes, TableSource, Tee
from pyomo_splt.traffic.projects.outcome import ProjectChoice
from pyomo_splt.traffic.result import Result
from pyomo_splt.traffic.studies import advice, checking, records, running, writing
from pyomo_splt.traffic.studies.definitions import (
    Counts,
    Definition,
    Period,
    RunKeywords,
    Scenario,
    check_rows,
    checked,
)
from pyomo_splt.traffic.studies.ledger import PlannedLedger
from pyomo_splt.traffic.studies.names import folder_in
from pyomo_splt.traffic.studies.outline import Outline
from pyomo_splt.traffic.studies.placing import Site
from pyomo_splt.traffic.studies.plan import RunPlan, new_reader
from pyomo_splt.traffic.studies.reading_ahead import read_on_workers
from pyomo_splt.traffic.studies.results import StudyResults

Part = TypeVar("Part", Period, Scenario)


def _named(given: object, kind: type[Part], what: str) -> dict[str, Part]:
    """Check the names of the periods or the scenarios, and make each value one of that `kind`."""
    if not isinstance(given, Mapping) or not given:
        raise OptionError(f"{what} must map one or more names to {what}, not {given!r}")
    seen: dict[str, str] = {}
    for name in map(str, given):
        if not name or name.casefold() in seen:  # Each gets a folder, and some systems ignore case.
            raise OptionError(
                f"the {what} need names that differ in more than case, and {name!r} does not"
            )
        seen[name.casefold()] = name
    found = {}
    for name, definition in given.items():
        try:
            found[str(name)] = definition if isinstance(definition, kind) else kind(definition)
        except OptionError as error:
            raise OptionError(f"{what}[{name!r}]: {error}") from None
    return found


class Study:
    """An assignment for each period under each scenario.

    Parameters
    ----------
    network : Network, path, frame or graph
        The roads, as ``assign`` takes them.
    periods : mapping
        A `Period`, or just its demand, for each period's name.
    scenarios : mapping, optional
        For each scenario's name: a `Scenario`, a table of changes, a list of them, or None for
        no change. The first is the base. By default there is only one, named "base".
    gap : float, default 1e-8
        The relative gap at which each run ends.
    counts : path, frame or mapping, optional
        Counts of the whole day, with which the base's day is compared.
    outputs : mapping, optional
        Keywords of ``Result.write``, for every run.
    **settings
        Keywords of ``assign``, for every run. A demand model with ``base="base"`` pivots on the
        same period's run of the scenario that ``against`` names, by default the base.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
    >>> periods = {"am": {("home", "work"): 1000}, "pm": {("home", "work"): 500}}
    >>> scenarios = {"base": None, "growth": traffic.Scenario(demand_multiplier=2)}
    >>> study = traffic.Study(roads, periods, scenarios)
    >>> results = study.run("study")
    >>> results["growth", "pm"].flow.round().tolist()
    [1000.0]
    """

    def __init__(
        self,
        network: NetworkSource,
        periods: Mapping[Any, Period | Traffic],
        scenarios: Mapping[Any, Scenario | Changes | None] | None = None,
        *,
        gap: float = 1e-8,
        counts: Counts | None = None,
        outputs: Mapping[str, object] | None = None,
        **settings: Unpack[RunKeywords],
    ) -> None:
        check_rows(counts, "counts")
        named_periods = _named(periods, Period, "periods")
        if scenarios is None:
            scenarios = {"base": None}
        named_scenarios = _named(scenarios, Scenario, "scenarios")
        if outputs is None:
            outputs = {}
        keywords = {**settings, "gap": gap, "outputs": outputs}
        for_all = checked(keywords, "periods", "scenarios", "counts")
        self._definition = Definition(network, named_periods, named_scenarios, for_all, counts)
        self._definition.outline()  # This refuses a name that the study lacks.

    def _plan(self, site: Site | None = None) -> RunPlan:
        """Read the inputs, with the help of any site's workers."""
        study = self._definition
        reader = new_reader(study)
        if site and site.options.has_cluster and _lacks_a_run(site.folder, study.outline()):
            read_on_workers(site, reader, study)
        return RunPlan(study, reader)

    def check(self) -> Check:
        """Read every input and lay out every run, without solving.

        Returns
        -------
        Check
            What was found. Every fault is reported there, and none is raised.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
        >>> periods = {"am": {("home", "work"): 1000}, "pm": {("home", "work"): 500}}
        >>> scenarios = {"base": None, "growth": traffic.Scenario(demand_multiplier=2)}
        >>> study = traffic.Study(roads, periods, scenarios)
        >>> study.check().ok
        True
        """
        try:
            return checking.examine(self._plan())
        except (SpltError, OSError) as error:
            return Check(error=advice.reworded(str(error)))

    def choose_projects(
        self,
        projects: TableSource,
        budget: float,
        scenario: Hashable | None = None,
        *,
        gap: float = 1e-8,
        next_best: int = 3,
        tee: Tee = False,
        **options: Unpack[OptionKeywords],
    ) -> ProjectChoice:
        """Choose the projects that give the least total time over the day, by the periods' weights.

        In each period, a set's rows apply after all other changes and before the capacity factor.
        If any period has a demand model, the sets are ranked by the users' benefit.

        Parameters
        ----------
        projects : path or frame
            A table of changes, with the further columns ``project`` and ``cost``.
        budget : float
            The most that the chosen projects may cost.
        scenario : str, optional
            The scenario to which the projects are added. By default it is the first.
        gap : float, default 1e-8
            The relative gap at which the search ends.
        next_best : int, default 3
            How many further sets to find.
        tee : bool, stream or callable, default False
            Whether to print the search's log; or a stream for it, or a function that takes each line.
        **options
            For the search, as ``traffic.choose_projects`` takes them: its limits, ``checkpoint``,
            ``threads``, ``workers`` and ``scheduler``.

        Returns
        -------
        ProjectChoice
            The chosen set with its equilibrium in each period, and each project's benefit.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
        >>> roads.add_edge("work", "home", free_flow_time=10, capacity=1000)
        >>> evening = traffic.Period({("work", "home"): 900}, weight=3)
        >>> study = traffic.Study(roads, {"am": {("home", "work"): 1000}, "pm": evening})
        >>> from pathlib import Path
        >>> rows = ["project,cost,from,to,capacity", "in,5,home,work,2000", "out,5,work,home,2000"]
        >>> _ = Path("projects.csv").write_text("\\n".join(rows))
        >>> choice = study.choose_projects("projects.csv", budget=5)
        >>> choice.chosen
        ['out']
        >>> choice.results["pm"].time.round(2).tolist()
        [10.0, 10.06]
        """
        from pyomo_splt.traffic.studies import choosing  # Loads numba.

        write = writer(tee)

        def log(line: str) -> None:
            write(advice.reworded(line))

        with advice.rewording_errors():
            return choosing.choose(
                self._definition, projects, budget, scenario, next_best, gap, log, options
            )

    def run(
        self,
        folder: PathLike,
        *,
        workers: int = 0,
        threads: int = 1,
        scheduler: str | DaskClient | None = None,
        dashboard_address: str | None = None,
        cluster_timeout: float | None = None,
        tee: Tee = False,
        progress: bool = True,
    ) -> StudyResults[Result]:
        """Solve the runs that the folder lacks or whose inputs have changed, and write the study's files.

        A run that fails leaves the others, and is named in the log and in the results' ``failed``.

        Parameters
        ----------
        folder : path
            Where the runs and the report are kept.
        workers : int, default 0
            The number of local dask workers to start for the runs.
        threads : int, default 1
            The number of runs to solve side by side in this process; 0 means one for each core.
            On a cluster, it is the threads of each run.
        scheduler : str or distributed.Client, optional
            A dask cluster to join.
        dashboard_address : str, optional
            Where the local workers' dashboard is served.
        cluster_timeout : float, optional
            The seconds for which a cluster that was joined may have no workers, by default 900.
        tee : bool, stream or callable, default False
            Whether to print the log; or a stream for it, or a function that takes each line.
        progress : bool, default True
            Whether to show a bar, if standard error is a terminal.

        Returns
        -------
        StudyResults
            The runs, with their days and comparisons.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
        >>> periods = {"am": {("home", "work"): 1000}, "pm": {("home", "work"): 500}}
        >>> scenarios = {"base": None, "growth": traffic.Scenario(demand_multiplier=2)}
        >>> study = traffic.Study(roads, periods, scenarios)
        >>> len(study.run("new study").solved)
        4
        >>> len(study.run("new study").solved)
        0
        """
        options = Options.parse(
            {"workers": workers, "threads": threads, "scheduler": scheduler}
            | {"dashboard_address": dashboard_address, "cluster_timeout": cluster_timeout}
        )
        place = values.path(folder, "folder").absolute()
        has_bar = values.switch(progress, "progress")
        log = writer(tee)
        with advice.rewording_errors(), ExitStack() as stack:
            site = Site(place, options, stack)
            ledger = PlannedLedger(self._plan(site), place)
            if faults := ledger.plan.name_faults():
                raise OptionError("; ".join(faults))
            report = writing.Report(ledger, checking.read_day_counts(ledger.plan))
            site.inputs = ledger.plan.inputs

            stack.enter_context(bars.quiet(not has_bar))
            bar = stack.enter_context(bars.Bar("runs", len(ledger.keys), delay=0.0))
            tell = bar.above(log if tee else _log_warnings)
            dispatcher = running.Dispatcher(ledger, report, site, tell, bar)
            dispatcher.keep_finished()
            writing.prepare(ledger)
            try:
                with site.closing_executor():
                    dispatcher.carry_out_rest()
            finally:
                study_notes = report.write(site, tell)
                if tee:
                    summaries = [ledger.summaries[key] for key in ledger.solved]
                    notes = [note for summary in summaries for note in summary["notes"]]
                    write_warnings(tell, dict.fromkeys(notes + study_notes))
        return StudyResults(ledger, ledger.result)


def _lacks_a_run(folder: Path, outline: Outline) -> bool:
    """Whether some run is sure to be solved. Otherwise the study may need no cluster at all."""
    files = (folder / folder_in(folder, *key) / records.FILE for key in outline.keys)
    return not all(map(os.path.isfile, files))


def _log_warnings(line: str) -> None:
    """Pass on only the warnings of a log that is not shown."""
    if line.startswith("warning: "):
        warn(line.removeprefix("warning: "))
