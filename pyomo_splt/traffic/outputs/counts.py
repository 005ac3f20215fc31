"""How assigned flows fit traffic counts: %RMSE by volume group, GEH and R²."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.data.network import Network, link_column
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
    """Arrays follow the counts. Flows are in vehicles."""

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
        total = self.flow + self.count
        return np.sqrt(2 * (self.flow - self.count) ** 2 / np.where(total > 0, total, 1.0))

    def _fit(self, chosen: Any) -> dict[str, Any]:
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
        """The fit of all counts, and of each volume group under `groups`. What is undefined is None."""
        groups = [
            {"from": low, "to": None if high == math.inf else high} | self._fit(chosen)
            for low, high in pairwise(_GROUPS)
            if (chosen := (low <= self.count) & (self.count < high)).any()
        ]
        spread = np.ptp(self.count) > 0 and np.ptp(self.flow) > 0
        r_squared = float(np.corrcoef(self.count, self.flow)[0, 1] ** 2) if spread else None
        whole = self._fit(slice(None)) | {"r_squared": r_squared, "groups": groups}
        return whole | (
            {"by": {name: self._by(name) for name in self._groups}} if self._groups else {}
        )

    def _by(self, name: str) -> dict[str, dict[str, Any]]:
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
        """The columns of counts.csv."""
        numbers = {
            "count": self.count,
            "flow": self.flow,
            "difference": self.flow - self.count,
            "geh": self.geh,
        }
        names = {"link": self.links} | ({"class": self.classes} if any(self.classes) else {})
        return names | {name: values.tolist() for name, values in numbers.items()} | self._groups

    def _tables(self) -> dict[str, list[list[str]]]:
        """A header and rows: for the volume groups and all counts, and then for each other grouping."""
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


def validate(
    network: Network, class_flow: Mapping[str, Floats], source: Any, by: str | None
) -> Validation:
    """A count of all classes is compared with their vehicles plus the preload."""
    notes: list[str] = []
    found = read(source, network, list(class_flow), notes)
    flows = {**class_flow, "": sum(class_flow.values()) + network.preload}
    groups = {"screenline": lines} if any(lines := [count.screenline for count in found]) else {}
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
