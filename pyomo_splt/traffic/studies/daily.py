"""A scenario's flows, added over the periods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.data.network import Network, link_keys
from pyomo_splt.traffic.data.shapes import Shapes
from pyomo_splt.traffic.outputs import stored, travel
from pyomo_splt.traffic.outputs.counts import Validation, validate
from pyomo_splt.traffic.outputs.maps import MapLinks
from pyomo_splt.traffic.studies.records import RunRecord

TOTALS = ("trips", "total_time", *travel.MEASURES, "toll_revenue")


@dataclass(eq=False)
class LinkList:
    """Links, with what matches them to those of another network. `given_ids` is None where ids are row numbers."""

    keys: list[str]
    given_ids: list[str] | None
    drawn: MapLinks

    @staticmethod
    def of(network: Network) -> "LinkList":
        return LinkList(link_keys(network), stored.ids_of(network), MapLinks.of(network))

    def join(self, other: "LinkList") -> Ints:
        """Add the other's links that this list lacks. Returns the place of each of the other's."""
        if (other.keys, other.given_ids) == (self.keys, self.given_ids):
            return np.arange(len(self.keys))
        place = np.array(stored.match((other.keys, other.given_ids), self.keys, self.given_ids))
        if new := np.flatnonzero(place < 0).tolist():
            place[new] = len(self.keys) + np.arange(len(new))

            def longer(mine: Sequence[Any], theirs: Sequence[Any]) -> list[Any]:
                return [*mine, *(theirs[i] for i in new)]

            a, b = self.drawn, other.drawn
            assert a.shapes and b.shapes
            shapes = Shapes.of(longer(a.shapes.lines(), b.shapes.lines()))
            self.drawn = MapLinks(
                longer(a.ends, b.ends),
                longer(a.ids, b.ids),
                longer(a.streets, b.streets),
                shapes,
                a.crs,
            )
            self.given_ids = (
                self.given_ids and other.given_ids and longer(self.given_ids, other.given_ids)
            )
            self.keys = longer(self.keys, other.keys)
        return place


def spread(values: Floats, place: Ints, count: int, missing: float = 0.0) -> Floats:
    found = np.full(count, missing)
    found[place] = values
    return found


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
    _columns: dict[str, Floats] = field(repr=False)  # Of daily.csv, after the flows above.
    _list: LinkList = field(repr=False)
    _network: Network = field(repr=False)  # Of the first links, with the day's preloads.

    def table(self) -> dict[str, list[Any]]:
        """The columns of daily.csv."""
        columns = {"flow": self.flow} | {
            f"flow_{name}": flow for name, flow in self.period_flow.items()
        }
        return travel.link_table(self.links, self.link_ids, columns | self._columns)

    def compare_counts(self, counts: Any, by: str | None = None) -> Validation:
        """How the day's vehicles fit counts of the whole day."""
        count = len(self._network.tail)
        return validate(
            self._network,
            {name: flow[:count] for name, flow in self.class_flow.items()},
            counts,
            by,
        )


def add_up(periods: Mapping[str, tuple[Network, RunRecord]]) -> Daily:
    first = min((network for network, _ in periods.values()), key=lambda network: len(network.tail))
    links = LinkList.of(first)
    places = {
        name: np.arange(len(first.tail)) if network is first else links.join(LinkList.of(network))
        for name, (network, _) in periods.items()
    }
    count = len(links.keys)
    flows = {
        (period, name): spread(flow, places[period], count)
        for period, (_, record) in periods.items()
        for name, flow in record.class_flow.items()
    }
    by_period, by_class = (
        {
            name: np.sum([flow for key, flow in flows.items() if key[k] == name], 0)
            for name in dict.fromkeys(key[k] for key in flows)
        }
        for k in (0, 1)
    )
    columns = {}
    if len(by_class) > 1:
        for name, flow in by_class.items():
            columns[f"flow_class_{name}" if name in periods else f"flow_{name}"] = flow
        columns |= {f"flow_{period}_{name}": flow for (period, name), flow in flows.items()}
    moved = [(places[name], record.arrays["travel"]) for name, (_, record) in periods.items()]
    for k, measure in enumerate(travel.MEASURES):
        columns[measure] = np.sum([spread(values[k], place, count) for place, values in moved], 0)
    preload = np.sum(
        [spread(network.preload, places[name], count) for name, (network, _) in periods.items()], 0
    )
    return Daily(
        list(links.drawn.ends),
        list(links.drawn.ids),
        np.sum(list(by_period.values()), 0),
        by_period,
        by_class,
        {name: sum(record.summary[name] for _, record in periods.values()) for name in TOTALS},
        columns,
        links,
        replace(first, preload=preload[: len(first.tail)]),
    )
