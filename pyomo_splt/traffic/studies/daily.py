"""A scenario's flows, added over the periods."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.outputs import travel
from pyomo_splt.traffic.outputs.counts import Validation, validate
from pyomo_splt.traffic.studies.day_links import DayLinks, LinkList, spread
from pyomo_splt.traffic.studies.definitions import Counts
from pyomo_splt.traffic.studies.names import flow_columns
from pyomo_splt.traffic.studies.records import RunRecord

TOTALS = ("trips", "total_time", *travel.MEASURES, "toll_revenue")


@dataclass(frozen=True, eq=False)
class Daily:
    """A scenario's flows and totals over all periods, as ``StudyResults.daily`` returns them.

    Arrays follow ``links``, and count vehicles, without preloads.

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
        return validate(self._day_links.for_counts(), self.class_flow, counts, by)


def link_list(day: Daily) -> LinkList:
    """Return the list by which a day's links are matched with those of another day."""
    return day._day_links.links


def first_network(day: Daily) -> Network:
    """Return the network of the period whose links come first in the day."""
    return day._day_links.first


def add_up(periods: Mapping[str, tuple[Network, RunRecord]]) -> Daily:
    """Add up the runs of one scenario, given each period's network and record."""
    day = DayLinks([network for network, _ in periods.values()])
    records = {period: record for period, (_, record) in periods.items()}
    flows = {
        (period, name): spread(flow, place, day.count)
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
    return Daily(
        list(day.links.drawn.ends),
        list(day.links.drawn.ids),
        np.sum(list(by_period.values()), 0),
        by_period,
        {name: flow_of(None, name) for name in dict.fromkeys(name for _, name in flows)},
        {name: sum(record.summary[name] for record in records.values()) for name in TOTALS},
        columns,
        day,
    )
