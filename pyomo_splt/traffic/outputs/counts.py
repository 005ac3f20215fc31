"""How assigned flows fit traffic counts: %RMSE by volume group, GEH and R²."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats
from pyomo_splt.traffic.data.network import Network, link_column
from pyomo_splt.traffic.data.sources import CountsSource
from pyomo_splt.traffic.formats.counts import read
from pyomo_splt.traffic.outputs.page import number

_GROUPS = (0, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, math.inf)
_FORMATS = {
    "counts": ",",
    "percent_rmse": ".1f",
    "flow_over_count": ".3f",
    "share_geh_under_5": ".0%",
}
GOOD_GEH = 5


@dataclass(frozen=True, eq=False)
class Validation:
    """How assigned flows fit traffic counts, as `Result.compare_counts` returns it. Print it for a table.

    Attributes
    ----------
    links : list of str
        The name of each count's link, or links.
    classes : list of str
        The class that each count is of, or "" for all vehicles.
    count, flow : ndarray
        The vehicles that were counted, and those that were assigned. A flow of all classes includes the preload.
    notes : list of str
        What was assumed or left out in reading the counts.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
    >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
    >>> result = traffic.assign(roads, {("home", "work"): 1000})
    >>> fit = result.compare_counts({("home", "bridge"): 800})
    >>> fit.count.tolist(), fit.flow.round().tolist()
    ([800.0], [1000.0])
    """

    links: list[str]
    classes: list[str]
    count: Floats
    flow: Floats
    notes: list[str]
    _positions: list[list[int]] = field(default_factory=list)
    # For "screenline" and for a column of the links, each count's value.
    _groups: dict[str, list[str]] = field(default_factory=dict)

    @property
    def geh(self) -> Floats:
        """Each count's GEH statistic, √(2 (flow − count)² / (flow + count)). Under 5 is a good fit."""
        total = self.flow + self.count
        return np.sqrt(2 * (self.flow - self.count) ** 2 / np.where(total > 0, total, 1.0))

    def _fit(self, chosen: Flags | slice) -> dict[str, Any]:
        """Measure the fit of the chosen counts."""
        count = self.count[chosen]
        flow = self.flow[chosen]
        error = math.sqrt(np.mean((flow - count) ** 2))
        return {
            "counts": len(count),
            "percent_rmse": 100 * error / float(count.mean()) if count.any() else None,
            "flow_over_count": float(flow.sum() / count.sum()) if count.any() else None,
            "share_geh_under_5": float((self.geh[chosen] < GOOD_GEH).mean()),
        }

    def summary(self) -> dict[str, Any]:
        """Measure the fit of all the counts together, and of each group of them.

        Returns
        -------
        dict
            "counts", "percent_rmse", "flow_over_count", "share_geh_under_5" and "r_squared", with None for a figure
            that is undefined. "groups" has the fit of each volume group, and "by" that of any screenlines and of
            each value of the link column that was asked for.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> result = traffic.assign(roads, {("home", "work"): 1000})
        >>> fit = result.compare_counts({("home", "bridge"): 800})
        >>> round(fit.summary()["percent_rmse"])
        25
        """
        groups = []
        for low, high in pairwise(_GROUPS):
            chosen = (low <= self.count) & (self.count < high)
            if chosen.any():
                limits = {"from": low, "to": None if high == math.inf else high}
                groups.append(limits | self._fit(chosen))
        both_vary = np.ptp(self.count) > 0 and np.ptp(self.flow) > 0
        r_squared = float(np.corrcoef(self.count, self.flow)[0, 1] ** 2) if both_vary else None
        whole = self._fit(slice(None)) | {"r_squared": r_squared, "groups": groups}
        if self._groups:
            whole["by"] = {name: self._by(name) for name in self._groups}
        return whole

    def _by(self, name: str) -> dict[str, dict[str, Any]]:
        """Measure the fit for each value of a grouping. Counts on no screenline are in no group."""
        values = np.array(self._groups[name])
        found = {}
        for value in dict.fromkeys(self._groups[name]):
            if value or name != "screenline":
                chosen = values == value
                sums = {
                    "count": float(self.count[chosen].sum()),
                    "flow": float(self.flow[chosen].sum()),
                }
                found[value] = self._fit(chosen) | sums
        return found

    def table(self) -> dict[str, list[Any]]:
        """List each count beside its flow.

        Returns
        -------
        dict of str to list
            The columns of counts.csv.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> result = traffic.assign(roads, {("home", "work"): 1000})
        >>> fit = result.compare_counts({("home", "bridge"): 800})
        >>> list(fit.table())
        ['link', 'count', 'flow', 'difference', 'geh']
        """
        numbers = {
            "count": self.count,
            "flow": self.flow,
            "difference": self.flow - self.count,
            "geh": self.geh,
        }
        names = {"link": self.links} | ({"class": self.classes} if any(self.classes) else {})
        return names | {name: values.tolist() for name, values in numbers.items()} | self._groups

    def _tables(self) -> dict[str, list[list[str]]]:
        """Return tables of text by title: one for the volume groups, and one for each other grouping."""
        whole = self.summary()
        sizes = {
            f"{fit['from']:,} " + (f"to {fit['to']:,}" if fit["to"] else "and up"): fit
            for fit in whole["groups"]
        }
        tables = {}
        for title, fits in ({"Count": sizes | {"all": whole}} | whole.get("by", {})).items():
            tables[title] = [[title, "Links", "%RMSE", "Flow/count", f"GEH < {GOOD_GEH}"]]
            for name, fit in fits.items():
                cells = (number(fit[key], form) for key, form in _FORMATS.items())
                tables[title].append([name, *cells])
        return tables

    def __str__(self) -> str:
        lines = [
            f"{row[0]:<18}" + "".join(f"{cell:>12}" for cell in row[1:])
            for rows in self._tables().values()
            for row in rows
        ]
        r_squared = self.summary()["r_squared"]
        return "\n".join(
            [*lines, "R² is undefined" if r_squared is None else f"R² {r_squared:.4f}", *self.notes]
        )


def counted_links(fit: Validation) -> list[list[int]]:
    """Return the positions of each count's links, for the reports."""
    return fit._positions


def screenline_links(fit: Validation) -> dict[str, list[int]]:
    """Return the positions of each screenline's counted links, for the reports."""
    crossed: dict[str, list[int]] = {}
    for name, positions in zip(fit._groups.get("screenline", ()), fit._positions, strict=False):
        if name:
            crossed.setdefault(name, []).extend(positions)
    return {name: list(dict.fromkeys(links)) for name, links in crossed.items()}


def fit_tables(fit: Validation) -> dict[str, list[list[str]]]:
    """Return the tables that a Validation prints, for the reports. Each begins with its header."""
    return fit._tables()


def validate(
    network: Network, class_flow: Mapping[str, Floats], source: CountsSource, by: str | None
) -> Validation:
    """Compare the classes' vehicles with counts. A count of all classes is compared with their sum plus the preload."""
    notes: list[str] = []
    found = read(source, network, list(class_flow), notes)
    flows = {**class_flow, "": sum(class_flow.values()) + network.preload}
    screenlines = [count.screenline for count in found]
    groups = {"screenline": screenlines} if any(screenlines) else {}
    if by is not None:
        values = link_column(network, by)
        groups[by] = [values[count.links[0]] for count in found]
    return Validation(
        [count.name for count in found],
        [count.traffic_class for count in found],
        np.array([count.vehicles for count in found], float),
        np.array([flows[count.traffic_class][count.links].sum() for count in found]),
        notes,
        [count.links for count in found],
        groups,
    )
