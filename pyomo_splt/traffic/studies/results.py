"""What a study found. The runs stay in their folders, and are opened on request."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import OptionError
from pyomo_splt.traffic.comparison import Comparison, compare, with_names
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.outputs import page, settling
from pyomo_splt.traffic.outputs.settling import BENEFIT, Accuracy
from pyomo_splt.traffic.studies import benefits
from pyomo_splt.traffic.studies.daily import Daily, link_list
from pyomo_splt.traffic.studies.day_links import spread
from pyomo_splt.traffic.studies.ledger import Ledger
from pyomo_splt.traffic.studies.outline import Key, label

Opened = TypeVar("Opened")  # What a run is opened as.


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
    weights : dict of float
        How often each period occurs in the day.
    comparable : bool
        False if the users' benefit is not that of a change to the roads, as when the listed trips differ,
        trips are dropped or a run stopped early.
    accuracy : dict of Accuracy
        The day's ``users_benefit`` and the change of each daily total, with its error.
    not_comparable : dict of list of str
        The reasons against each of those figures that cannot be compared.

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
    weights: dict[str, float] = field(default_factory=dict)
    comparable: bool = True
    accuracy: dict[str, Accuracy] = field(default_factory=dict)
    not_comparable: dict[str, list[str]] = field(default_factory=dict)

    def __getitem__(self, period: str) -> Comparison:
        return self.periods[str(period)]

    @property
    def users_benefit(self) -> float | None:
        """The users' benefit over all periods, with their weights. It is None if any period's is unknown."""
        return self.accuracy[BENEFIT].change if BENEFIT in self.accuracy else None

    def __str__(self) -> str:
        lines = [f"{'':<16}{'time before':>16}{'time after':>16}{'users_benefit':>16}{'error':>12}"]
        for name, period in self.periods.items():
            weight = self.weights.get(name, 1.0)
            title = name if weight == 1 else f"{name} (×{weight:g})"
            lines.append(_table_row(title, period.before, period.after, period))
        lines.append(_table_row("day", self.before.totals, self.after.totals, self))
        for name, period in self.periods.items():
            lines += [f"warning: {name}: {note}" for note in period.notes]
        sides = [side for period in self.periods.values() for side in (period.before, period.after)]
        doubts = settling.warnings(self.accuracy, self.not_comparable, sides)
        lines += [f"warning: {doubt}" for doubt in doubts]
        return "\n".join(lines)


def _table_row(
    name: str,
    before: Mapping[str, Any],
    after: Mapping[str, Any],
    compared: Comparison | StudyComparison,
) -> str:
    """Format the two total times and the users' benefit of a period, or of the day."""
    figures = (before["total_time"], after["total_time"], compared.users_benefit)
    cells = [f"{page.number(figure, ',.1f'):>16}" for figure in figures]
    verdict = settling.in_columns(BENEFIT, compared.accuracy, compared.not_comparable)
    return f"{name:<16}" + "".join(cells) + verdict


class StudyResults(Generic[Opened]):
    """The runs of a study, as ``Study.run`` and `read_study` return them.

    ``results[scenario, period]`` opens that run from its folder: as a `Result`, or after `read_study`
    as a `StoredRun`. Printing gives a table of the runs, and says which scenario gains most.

    Attributes
    ----------
    folder : pathlib.Path
        The study's folder.
    scenarios, periods : list of str
        Their names, in the study's order.
    against : dict
        For each scenario, the one to which its benefit refers.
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

    def __init__(self, ledger: Ledger, open_run: Callable[[Key], Opened]) -> None:
        self._ledger = ledger
        self._open_run = open_run
        self.folder = ledger.folder
        self.scenarios = ledger.outline.scenarios
        self.periods = ledger.outline.periods
        self.against = dict(ledger.outline.against)
        self.solved: list[Key] = ledger.solved
        self.failed: dict[Key, str] = ledger.failed

    @property
    def ok(self) -> bool:
        """Whether every run converged."""
        return self._ledger.ok

    def __getitem__(self, key: tuple[Hashable, Hashable]) -> Opened:
        if not (isinstance(key, tuple) and len(key) == 2 and None not in key):
            raise OptionError(f"a run is named by a scenario and a period, not by {key!r}")
        outline = self._ledger.outline
        return self._open_run((outline.scenario(key[0]), outline.period(key[1])))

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
        return self._ledger.day(self._ledger.outline.scenario(scenario))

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
        scenarios = [ledger.outline.scenario(name) for name in (before, after)]
        old, new = map(ledger.day, scenarios)
        periods = {}
        appraisals = {}
        for period in self.periods:
            keys = [(scenario, period) for scenario in scenarios]
            first, second = map(ledger.finished, keys)
            appraisal = benefits.of_run(first, second)
            appraisals[period] = appraisal
            found = replace(
                compare(first.folder, second.folder, by),
                notes=appraisal.notes,
                not_comparable=appraisal.not_comparable,
            )
            periods[period] = with_names(found, [label(key) for key in keys])
        links = replace(link_list(old))  # A copy, to which the new day's links are joined.
        places = links.join(link_list(new))
        change = spread(new.flow, places, len(links.keys))
        change[: len(old.flow)] -= old.flow
        ends = list(links.drawn.ends)
        weights = dict(ledger.outline.weights)
        day = benefits.of_day(appraisals, weights)
        return StudyComparison(
            periods,
            old,
            new,
            ends,
            change,
            weights,
            day.is_comparable,
            day.accuracy,
            day.not_comparable,
        )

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
        return "\n\n".join(["\n".join(lines), *ledger.conclusions])
