"""How assigned flows fit traffic counts: %RMSE by volume group, GEH and R²."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.traffic.formats import columns
from pyomo_splt.traffic.formats.table import Table
from pyomo_splt.traffic.formats.text import read_text
from pyomo_splt.traffic.network import LinkIndex, Network

_NAMES = {
    **{name: columns.LINK_NAMES[name] for name in ("from", "to")},
    "link_id": ("linkid", "link"),
    "count": ("count", "counts", "observed", "obsvolume", "volume", "aadt"),
    "class": ("class", "trafficclass"),
}
_GROUPS = (0, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, math.inf)
GOOD_GEH = 5


class Count(NamedTuple):
    name: str
    links: list[int]  # Several, where one id covers both directions.
    traffic_class: str
    vehicles: float


def _rows(source: Any, encoding: str | None, notes: list[str]) -> list[tuple[Any, Any, Any, str]]:
    """For each: its link, its class, its count and where it stands."""
    if isinstance(source, Mapping):
        return [(link, "", count, f"the count of {link!r}") for link, count in source.items()]
    try:
        path = Path(source)
    except TypeError:
        raise OptionError(f"counts must be a file or a mapping, not {source!r}") from None
    text = read_text(path, encoding)
    table = Table.with_columns(path, text, _NAMES, ("from", "to", "count"))
    table = table or Table.named(path, text, _NAMES, ("link_id", "count"))
    table.blank_out("nan")
    by_ends = table.has("from") and table.has("to")
    links: Any = (
        zip(table.ids("from"), table.ids("to"), strict=True) if by_ends else table.ids("link_id")
    )
    if by_ends and table.has("link_id"):
        links = [_Both(u, v, own) for (u, v), own in zip(links, table.ids("link_id"), strict=True)]
    counts = table.numbers("count")
    if blank := int(np.isnan(counts).sum()):
        notes.append(f"{path}: {blank:,} rows have no count, and are left out")
    cells = zip(links, table.ids("class", True), counts.tolist(), strict=True)
    return [(*own, table.where(row)) for row, own in enumerate(cells) if not math.isnan(own[2])]


class _Both(NamedTuple):
    tail: Any
    head: Any
    link_id: Any


def read(source: Any, network: Network, classes: Sequence[str], notes: list[str]) -> list[Count]:
    index, found = LinkIndex(network), []
    for link, name, count, where in _rows(source, network._extra.encoding, notes):
        if not (isinstance(count, int | float | np.number) and 0 <= count < math.inf):
            raise InputError(f"{where}: the count is {count!r}; it must be a finite number ≥ 0")
        if str(name) not in ("", *classes):
            raise InputError(f"{where}: there is no class {name!r}")
        links = index.find(link[:2] if isinstance(link, _Both) else link, where)
        if isinstance(link, _Both):
            links = sorted(set(links) & set(index.find(link.link_id, where)))
            if not links:
                raise InputError(
                    f"{where}: link {link.link_id} does not run from {link.tail} to {link.head}"
                )
        text = ">".join(map(str, link[:2])) if isinstance(link, tuple) else str(link)
        found.append(Count(text, links, str(name), float(count)))
    if not found:
        raise InputError(
            f"{'the mapping' if isinstance(source, Mapping) else source}: there are no counts"
        )
    if summed := sum(len(own.links) > 1 for own in found):
        notes.append(
            f"{summed:,} counts name a two-way link or parallel ones, whose flows are summed"
        )
    return found


@dataclass(frozen=True, eq=False)
class Validation:
    """Arrays follow the counts. Flows are in vehicles."""

    links: list[str]
    classes: list[str]
    count: Floats
    flow: Floats
    notes: list[str]

    @property
    def geh(self) -> Floats:
        total = self.flow + self.count
        return np.sqrt(2 * (self.flow - self.count) ** 2 / np.where(total > 0, total, 1.0))

    def _fit(self, chosen: Any) -> dict[str, Any]:
        count, flow = self.count[chosen], self.flow[chosen]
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
            for low, high in zip(_GROUPS, _GROUPS[1:], strict=False)
            if (chosen := (low <= self.count) & (self.count < high)).any()
        ]
        spread = np.ptp(self.count) > 0 and np.ptp(self.flow) > 0
        r_squared = float(np.corrcoef(self.count, self.flow)[0, 1] ** 2) if spread else None
        return self._fit(slice(None)) | {"r_squared": r_squared, "groups": groups}

    def table(self) -> dict[str, list[Any]]:
        """The columns of counts.csv."""
        numbers = {
            "count": self.count,
            "flow": self.flow,
            "difference": self.flow - self.count,
            "geh": self.geh,
        }
        names = {"link": self.links} | ({"class": self.classes} if any(self.classes) else {})
        return names | {name: values.tolist() for name, values in numbers.items()}

    def _cells(self) -> list[list[str]]:
        """A header, a row for each volume group, and one for all."""
        whole, rows = (
            self.summary(),
            [["Count", "Links", "%RMSE", "Flow/count", f"GEH < {GOOD_GEH}"]],
        )
        for fit in (*whole["groups"], whole):
            name = (
                "all"
                if fit is whole
                else f"{fit['from']:,} " + (f"to {fit['to']:,}" if fit["to"] else "and up")
            )
            figures = (
                (fit["percent_rmse"], ".1f"),
                (fit["flow_over_count"], ".3f"),
                (fit["share_geh_under_5"], ".0%"),
            )
            rows.append(
                [
                    name,
                    f"{fit['counts']:,}",
                    *("-" if x is None else format(x, f) for x, f in figures),
                ]
            )
        return rows

    def __str__(self) -> str:
        lines = [
            f"{row[0]:<18}" + "".join(f"{cell:>12}" for cell in row[1:]) for row in self._cells()
        ]
        r_squared = self.summary()["r_squared"]
        return "\n".join(
            [*lines, "R² is undefined" if r_squared is None else f"R² {r_squared:.4f}", *self.notes]
        )


def validate(network: Network, class_flow: Mapping[str, Floats], source: Any) -> Validation:
    """A count of all classes is compared with their vehicles plus the preload."""
    notes: list[str] = []
    found = read(source, network, list(class_flow), notes)
    flows = {**class_flow, "": sum(class_flow.values()) + network.preload}
    return Validation(
        [own.name for own in found],
        [own.traffic_class for own in found],
        np.array([own.vehicles for own in found]),
        np.array([flows[own.traffic_class][own.links].sum() for own in found]),
        notes,
    )
