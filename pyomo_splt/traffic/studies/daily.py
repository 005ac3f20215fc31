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
from pyomo_splt.traffic.studies.names import flow_columns
from pyomo_splt.traffic.studies.records import RunRecord

TOTALS = ("trips", "total_time", *travel.MEASURES, "toll_revenue")


@dataclass(frozen=True, eq=False)
class Daily:
    """Arrays follow `links` and `link_ids`, and count vehicles, without preloads.

    The links are those of the period that has the fewest, and then those that only other periods have. `flow` is the
    day's. `period_flow` and `class_flow` divide it, and `totals` has the day's trips, time, distance and tolls.
    """

    links: list[tuple[Id, Id]]
    link_ids: list[Id]
    flow: Floats
    period_flow: dict[str, Floats]
    class_flow: dict[str, Floats]
    totals: dict[str, float]
    _columns: dict[str, Floats] = field(repr=False)  # Of daily.csv, after `flow`.
    _day_links: DayLinks = field(repr=False)

    @property
    def _list(self) -> LinkList:
        return self._day_links.links

    def table(self) -> dict[str, list[Any]]:
        """The columns of daily.csv."""
        return travel.link_table(self.links, self.link_ids, {"flow": self.flow} | self._columns)

    def compare_counts(self, counts: Any, by: str | None = None) -> Validation:
        """How the day's vehicles fit counts of the whole day."""
        return validate(self._day_links.for_counts(), self.class_flow, counts, by)


def add_up(periods: Mapping[str, tuple[Network, RunRecord]]) -> Daily:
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
