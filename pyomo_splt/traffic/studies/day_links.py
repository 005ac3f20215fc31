"""Matching the links of periods and scenarios whose networks differ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.traffic.data.ids import numbered
from pyomo_splt.traffic.data.network import COLUMNS, Network, link_keys
from pyomo_splt.traffic.data.shapes import Shapes
from pyomo_splt.traffic.outputs import stored
from pyomo_splt.traffic.outputs.maps import MapLinks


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

            a = self.drawn
            b = other.drawn
            assert a.shapes and b.shapes
            shapes = Shapes.of(longer(a.shapes.lines(), b.shapes.lines()))
            self.drawn = MapLinks(
                longer(a.ends, b.ends),
                longer(a.ids, b.ids),
                longer(a.streets, b.streets),
                shapes,
                a.crs,
                a.has_ids and b.has_ids,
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


class DayLinks:
    """The links of all periods: those of the period that has the fewest, and then the others'.

    `places` has, for each period's network, the place of each of its links among the day's.
    `weights` says how often each period occurs.
    """

    def __init__(self, networks: Sequence[Network], weights: Sequence[float]) -> None:
        self._weights = weights
        self._networks = networks
        self.first = min(networks, key=lambda network: len(network.tail))
        self.links = LinkList.of(self.first)
        self.places = [
            np.arange(len(network.tail))
            if network is self.first
            else self.links.join(LinkList.of(network))
            for network in networks
        ]
        self.count = len(self.links.keys)

    def total(self, by_period: Sequence[Floats]) -> Floats:
        """Each link's sum of a figure over the periods, with their weights."""
        parts = zip(by_period, self.places, self._weights, strict=True)
        return np.sum([spread(weight * values, at, self.count) for values, at, weight in parts], 0)

    def for_counts(self) -> Network:
        """A network in which counts find all the day's links, with the day's preloads.

        It has what counts are read and grouped by, and cannot be assigned.
        """
        networks = self._networks
        ends = self.links.drawn.ends
        place = numbered([*self.first.nodes, *(node for pair in ends for node in pair)])
        columns = {
            name: self._column([getattr(network, name) for network in networks], np.nan)
            for name in (*COLUMNS, "delay")
        }
        columns["preload"] = self.total([network.preload for network in networks])
        data = replace(
            self.first.data,
            labels=self._named_columns([network.data.labels for network in networks], ""),
            attributes=self._named_columns([each.data.attributes for each in networks], np.nan),
            backward=self._column([network.data.backward for network in networks], False),
        )
        return replace(
            self.first,
            nodes=list(place),
            tail=np.array([place[tail] for tail, _ in ends]),
            head=np.array([place[head] for _, head in ends]),
            link_ids=list(self.links.drawn.ids),
            data=data,
            **columns,
        )

    def _column(self, by_period: Sequence[Any], blank: object) -> Any:
        """Each link's cell in the first network, or else in a period that has the link."""
        cells = np.full(self.count, blank, object)
        is_set = np.zeros(self.count, bool)
        parts = zip(self._networks, by_period, self.places, strict=True)
        for network, values, place in parts:
            if values is not None:
                chosen = ~is_set[place] | (network is self.first)
                cells[place[chosen]] = np.array(values, object)[chosen]
                is_set[place] = True
        return cells

    def _named_columns(
        self, by_period: Sequence[Mapping[str, Any]], blank: object
    ) -> dict[str, Any]:
        names = dict.fromkeys(name for columns in by_period for name in columns)
        return {
            name: self._column([columns.get(name) for columns in by_period], blank)
            for name in names
        }
