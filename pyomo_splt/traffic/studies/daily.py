"""A scenario's flows, added over the periods."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.outputs import stored, travel
from pyomo_splt.traffic.outputs.counts import Validation, validate
from pyomo_splt.traffic.outputs.settling import TOTALS
from pyomo_splt.traffic.studies import selections, sketches
from pyomo_splt.traffic.studies.day_links import DayLinks, LinkList, spread
from pyomo_splt.traffic.studies.definitions import Counts
from pyomo_splt.traffic.studies.names import flow_columns
from pyomo_splt.traffic.studies.records import FinishedRun, RunRecord
from pyomo_splt.traffic.studies.selections import Selected


@dataclass(frozen=True, eq=False)
class Daily:
    """A scenario's flows and totals over all periods, as ``StudyResults.daily`` returns them.

    Arrays follow ``links``, and count vehicles, without preloads. Each period counts with its weight.

    Attributes
    ----------
    links : list of tuple
        The two nodes of each link. First come the links of the period that has the fewest, and
        then those that only other periods have.
    link_ids : list
        The id of each link.
    flow : numpy.ndarray
        The day's flow on each link.
    period_flow, class_flow : dict of numpy.ndarray
        The day's flow, divided by period and by class.
    totals : dict of float
        The day's trips, time, distance and tolls.
    select_link : dict of numpy.ndarray
        For each selection among the runs' ``outputs`` that has any traffic, the day's flow of that
        traffic on each link. Like a run's, it is in passenger-car equivalents.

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
    >>> results.daily("base").flow.round().tolist()
    [1500.0]
    """

    links: list[tuple[Id, Id]]
    link_ids: list[Id]
    flow: Floats
    period_flow: dict[str, Floats]
    class_flow: dict[str, Floats]
    totals: dict[str, float]
    _columns: dict[str, Floats] = field(repr=False)  # Of daily.csv, after `flow`.
    _day_links: DayLinks = field(repr=False)
    _flow_error: Floats = field(repr=False)
    _selected: Selected = field(default_factory=dict, repr=False)

    @property
    def select_link(self) -> dict[str, Floats]:
        return {name: columns["flow"] for name, columns in self._selected.items()}

    def table(self) -> dict[str, list[Any]]:
        """Return the columns of daily.csv.

        Returns
        -------
        dict of list
            Each column by its name, with a value for each link.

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
        >>> round(results.daily("base").table()["flow"][0])
        1500
        """
        return travel.link_table(self.links, self.link_ids, {"flow": self.flow} | self._columns)

    def compare_counts(self, counts: Counts, by: str | None = None) -> Validation:
        """Compare the day's vehicles with counts of the whole day.

        Parameters
        ----------
        counts : path, frame or mapping
            The counts, as ``Result.compare_counts`` takes them.
        by : str, optional
            A column by which to group the counts.

        Returns
        -------
        Validation
            How well the flows fit the counts.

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
        >>> fit = results.daily("base").compare_counts({("home", "work"): 1400})
        >>> fit.flow.round().tolist()
        [1500.0]
        """
        caveats = sketches.caveats_for_counts(self._day_links.first, by)
        fit = validate(self._day_links.for_counts(), self.class_flow, counts, by)
        return replace(fit, notes=fit.notes + caveats)


def link_list(day: Daily) -> LinkList:
    """Return the list by which a day's links are matched with those of another day."""
    return day._day_links.links


def first_network(day: Daily) -> Network:
    """Return the network of the period whose links come first in the day."""
    return day._day_links.first


def flow_error(day: Daily) -> Floats:
    """Return the estimated error of the day's flow on each link."""
    return day._flow_error


def selected(day: Daily) -> Selected:
    """Return a day's select links, with their flows by class."""
    return day._selected


class PartOfDay(NamedTuple):
    """One period's run, its network, and how often the period occurs."""

    run: FinishedRun
    network: Network
    weight: float


def add_up(periods: Mapping[str, PartOfDay]) -> Daily:
    """Add up the runs of one scenario."""
    parts = list(periods.values())
    day = DayLinks([part.network for part in parts], [part.weight for part in parts])
    records = {period: part.run.record(with_state=False) for period, part in periods.items()}
    flows = {
        (period, name): spread(periods[period].weight * flow, place, day.count)
        for (period, record), place in zip(records.items(), day.places, strict=True)
        for name, flow in record.class_flow.items()
    }

    def flow_of(period: str | None, name: str | None) -> Floats:
        """None stands for all periods, or for all classes."""
        keys = [key for key in flows if period in (None, key[0]) and name in (None, key[1])]
        return np.sum([flows[key] for key in keys], 0)

    classes = {period: list(record.class_flow) for period, record in records.items()}
    columns = {column: flow_of(*part) for column, part in flow_columns(classes).items()}
    for k, measure in enumerate(travel.MEASURES):
        columns[measure] = day.total([record.arrays["travel"][k] for record in records.values()])
    by_period = {period: flow_of(period, None) for period in periods}
    totals = {
        name: sum(
            periods[period].weight * record.summary[name] for period, record in records.items()
        )
        for name in TOTALS
    }
    return Daily(
        list(day.links.drawn.ends),
        list(day.links.drawn.ids),
        np.sum(list(by_period.values()), 0),
        by_period,
        {name: flow_of(None, name) for name in dict.fromkeys(name for _, name in flows)},
        totals,
        columns,
        day,
        day.total(list(map(_flow_errors, parts, records.values()))),
        _add_up_selections(day, parts, list(records.values())),
    )


def _flow_errors(part: PartOfDay, record: RunRecord) -> Floats:
    """Return the errors of a run's flows, in vehicles of its smallest class."""
    pce = record.summary.get("assumptions", {}).get("pce", {})
    errors = stored.read_flow_errors(part.run.folder, record.summary)
    return errors / float(min(pce.values(), default=1.0))


def _add_up_selections(day: DayLinks, parts: list[PartOfDay], records: list[RunRecord]) -> Selected:
    """Add up the periods' select links. They are divided by class only if every period's are."""
    of_runs = [
        selections.of_run(part.run, record, part.network)
        for part, record in zip(parts, records, strict=True)
    ]
    none = [np.zeros(len(part.network.tail)) for part in parts]
    found: Selected = {}
    for name in dict.fromkeys(name for of_run in of_runs for name in of_run):
        by_period = [of_run.get(name, {}) for of_run in of_runs]
        columns = list(dict.fromkeys(column for flows in by_period for column in flows))
        if any(list(flows) == ["flow"] for flows in by_period):
            columns = ["flow"]
        found[name] = {}
        for column in columns:
            pairs = zip(by_period, none, strict=True)
            found[name][column] = day.total([flows.get(column, zeros) for flows, zeros in pairs])
    return found
