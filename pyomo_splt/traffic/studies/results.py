"""What a study found. The runs stay in their folders, and are opened on request."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import OptionError
from pyomo_splt.traffic.comparison import Comparison, compare, with_names
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.outputs import page, stored
from pyomo_splt.traffic.result import Result
from pyomo_splt.traffic.studies import records
from pyomo_splt.traffic.studies.daily import Daily, link_list
from pyomo_splt.traffic.studies.day_links import spread
from pyomo_splt.traffic.studies.ledger import Ledger
from pyomo_splt.traffic.studies.runs import Key, label


@dataclass(frozen=True, eq=False)
class StudyComparison:
    """Two scenarios side by side, as ``StudyResults.compare`` returns them.

    ``comparison[period]`` is that period's `Comparison`. Printing gives a table of the totals.

    Attributes
    ----------
    periods : dict of Comparison
        The comparison of each period.
    before, after : Daily
        The two scenarios' days.
    links : list of tuple
        The links of the day before, and then those that were added.
    flow_change : numpy.ndarray
        The change on each of those links, in vehicles a day.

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
    >>> results.compare("base", "growth").flow_change.round().tolist()
    [1500.0]
    """

    periods: dict[str, Comparison]
    before: Daily
    after: Daily
    links: list[tuple[Id, Id]]
    flow_change: Floats

    def __getitem__(self, period: str) -> Comparison:
        return self.periods[str(period)]

    @property
    def users_benefit(self) -> float | None:
        """The users' benefit over all periods, or None if that of any period is unknown."""
        parts = [comparison.users_benefit for comparison in self.periods.values()]
        return None if None in parts else float(sum(filter(None, parts)))

    def __str__(self) -> str:
        lines = [f"{'':<16}{'time before':>16}{'time after':>16}{'users_benefit':>16}"]
        for name, period in self.periods.items():
            lines.append(_table_row(name, period.before, period.after, period.users_benefit))
        lines.append(_table_row("day", self.before.totals, self.after.totals, self.users_benefit))
        for name, period in self.periods.items():
            lines += [f"warning: {name}: {note}" for note in period.notes]
            for side in (period.before, period.after):
                if side["status"] != "converged":
                    lines.append(f"warning: {name}: a run ended {side['status']}")
        return "\n".join(lines)


def _table_row(
    name: str, before: Mapping[str, Any], after: Mapping[str, Any], benefit: float | None
) -> str:
    """Format the two total times and the users' benefit of a period, or of the day."""
    figures = (before["total_time"], after["total_time"], benefit)
    cells = [f"{page.number(figure, ',.1f'):>16}" for figure in figures]
    return f"{name:<16}" + "".join(cells)


class StudyResults:
    """The runs of a study, as ``Study.run`` returns them.

    ``results[scenario, period]`` opens that run from its folder, as a `Result`. Printing gives a
    table of the runs.

    Attributes
    ----------
    folder : pathlib.Path
        The study's folder.
    scenarios, periods : list of str
        Their names, in the study's order.
    solved : list of tuple
        The scenario and period of each run that was solved this time, and not just kept.
    failed : dict
        The reason for each run that failed, by its scenario and period.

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
    >>> results.ok
    True
    >>> results["base", "am"].time.round(1).tolist()
    [11.5]
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.folder = ledger.folder
        self.scenarios = ledger.plan.scenarios
        self.periods = ledger.plan.periods
        self.solved: list[Key] = ledger.solved
        self.failed: dict[Key, str] = ledger.failed

    @property
    def ok(self) -> bool:
        """Whether every run converged."""
        return self._ledger.ok

    def __getitem__(self, key: tuple[Hashable, Hashable]) -> Result:
        if not (isinstance(key, tuple) and len(key) == 2 and None not in key):
            raise OptionError(f"a run is named by a scenario and a period, not by {key!r}")
        ledger = self._ledger
        run = ledger.plan.find(*key)
        record = ledger.record(run)
        return records.as_result(record, stored.load(ledger.folder_of(run)), ledger.instance(run))

    def daily(self, scenario: Hashable) -> Daily:
        """Add up a scenario's flows and totals over all periods.

        Parameters
        ----------
        scenario : str
            The scenario's name.

        Returns
        -------
        Daily
            The day's flows, also by period and by class, and its totals.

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
        >>> round(results.daily("growth").totals["trips"])
        3000
        """
        return self._ledger.day(scenario)

    def compare(self, before: Hashable, after: Hashable, by: str | None = None) -> StudyComparison:
        """Compare two scenarios, by period and by day.

        Parameters
        ----------
        before, after : str
            The two scenarios' names.
        by : str, optional
            A column of the links, by which each period's travel is also totalled.

        Returns
        -------
        StudyComparison
            The change in each period, and in the day's flows.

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
        >>> round(results.compare("base", "growth")["pm"].trips_change)
        500
        """
        ledger = self._ledger
        old = ledger.day(before)
        new = ledger.day(after)
        periods = {}
        for period in self.periods:
            keys = [ledger.plan.find(scenario, period) for scenario in (before, after)]
            found = compare(ledger.folder_of(keys[0]), ledger.folder_of(keys[1]), by)
            periods[period] = with_names(found, [label(key) for key in keys])
        links = replace(link_list(old))  # A copy, to which the new day's links are joined.
        places = links.join(link_list(new))
        change = spread(new.flow, places, len(links.keys))
        change[: len(old.flow)] -= old.flow
        return StudyComparison(periods, old, new, list(links.drawn.ends), change)

    def __str__(self) -> str:
        ledger = self._ledger
        width = max(len(label(key)) for key in ledger.keys) + 2
        lines = [f"{'run':<{width}}{'status':<16}{'gap':>10}{'total time':>18}"]
        for key in ledger.keys:
            if summary := ledger.summaries.get(key):
                rest = f"{page.gap(summary['relative_gap']):>10}{summary['total_time']:>18,.1f}"
            else:
                rest = self.failed.get(key, "")
            lines.append(f"{label(key):<{width}}{page.status(ledger.status(key)):<16}{rest}")
        return "\n".join(lines)
