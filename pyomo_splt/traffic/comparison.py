"""What changed between two assignments."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo_splt.core import values
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.files import PathLike, write_text
from pyomo_splt.traffic.analysis.benefits import benefits
from pyomo_splt.traffic.data.names import caseless
from pyomo_splt.traffic.data.shapes import Shapes
from pyomo_splt.traffic.formats.table import write_table
from pyomo_splt.traffic.outputs import differences, maps, stored, travel
from pyomo_splt.traffic.outputs.page import number
from pyomo_splt.traffic.result import Result, record_of


class LinkChange(NamedTuple):
    """A link that only one side has is None on the other."""

    tail: Any
    head: Any
    flow_before: float | None
    flow_after: float | None
    flow_change: float
    time_before: float | None
    time_after: float | None


@dataclass(frozen=True)
class Comparison:
    before: dict[str, Any]  # The two summaries.
    after: dict[str, Any]
    links: list[LinkChange]  # The largest change of flow first.
    _drawn: Any = field(default=None, repr=False, compare=False)  # Those links, for a map.
    _names: Sequence[str] = field(default=("before", "after"), repr=False, compare=False)
    # Σ ½(trips before + after) × (cost before − after), over the pairs that both have. None if it is unknown.
    users_benefit: float | None = None
    # For each value of the column `by`, and each measure of travel, its totals before and after.
    totals_by: dict[str, dict[str, tuple[float, float]]] = field(default_factory=dict)
    # The parts of `users_benefit`.
    benefit_by_class: dict[str, float] = field(default_factory=dict)
    benefit_by_origin: dict[Any, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # On what the benefit leaves out.

    @property
    def toll_revenue_change(self) -> float | None:
        """In the tolls' own unit. None for an old file."""
        before, after = (side.get("toll_revenue") for side in (self.before, self.after))
        return None if before is None or after is None else float(after - before)

    @property
    def trips_change(self) -> float:
        return float(self.after["trips"] - self.before["trips"])

    def __str__(self) -> str:
        def cell(value: Any) -> str:
            return f"{number(value, '.8g'):>14}"

        lines = [f"{'':<24}{'before':>14}{'after':>14}{'change':>14}"]
        names = "trips", "total_time", *travel.MEASURES, "toll_revenue", "objective", "relative_gap"
        rows = {name: (self.before.get(name), self.after.get(name)) for name in names}
        rows |= {
            f"{value}: {name}": pair
            for value, totals in self.totals_by.items()
            for name, pair in totals.items()
        }
        for name, (a, b) in rows.items():
            lines.append(
                f"{name:<24}{cell(a)}{cell(b)}{cell(None if a is None or b is None else b - a)}"
            )
        lines.append(f"{'users_benefit':<52}{cell(self.users_benefit)}")
        if len(self.benefit_by_class) > 1:
            for name, benefit in self.benefit_by_class.items():
                lines.append(f"{f'  of class {name}':<52}{cell(benefit)}")
        by_size = sorted(self.benefit_by_origin.items(), key=lambda pair: -abs(pair[1]))
        for zone, benefit in by_size[:5]:
            lines.append(f"{f'  from zone {zone}':<52}{cell(benefit)}")
        lines += [f"warning: {note}" for note in self.notes]
        added, removed = (sum(link[side] is None for link in self.links) for side in (2, 3))
        lines.append(f"\n{added} links added and {removed} removed. The largest changes of flow:")
        for link in self.links[:15]:
            lines.append(f"{f'{link.tail}>{link.head}':<24}" + "".join(map(cell, link[2:5])))
        return "\n".join(lines)

    def write(self, path: PathLike) -> None:
        """Write every link's change as CSV."""
        write_table(path, ["from", "to", *LinkChange._fields[2:]], self.links)

    def report(self, path: PathLike, names: Sequence[str] | None = None) -> None:
        """Write one offline page that maps the changes of flow. The runs' two `names` are their folders by default."""
        if names is not None and len(values.items(names, "names", "two texts")) != 2:
            raise OptionError(
                f"names must be two, for the run before and the run after, not {names!r}"
            )
        write_text(
            path, differences.of_comparison(self, self._drawn, list(map(str, names or self._names)))
        )


def compare(
    before: Result | PathLike, after: Result | PathLike, by: str | None = None
) -> Comparison:
    """Compare two results, or the folders that they were written to.

    Links match by their ends, and parallel ones by their ids. Travel is also totalled `by` a link column.
    """
    by = values.optional(values.label, by, "by")
    sides = [
        stored.of_result(record_of(side))
        if isinstance(side, Result)
        else stored.load(side, keyword)
        for keyword, side in (("before", before), ("after", after))
    ]
    old, new = sides
    place = stored.match((old.links, old.link_ids), new.links, new.link_ids)[: len(old.flow)]
    added = sorted(set(range(len(new.flow))) - set(place))
    links = []
    lines = []
    labels = []
    streets = [maps.streets(side.labels or {}, len(side.flow)) for side in sides]
    drawn = [side.shapes.lines() if side.shapes else [None] * len(side.flow) for side in sides]
    if old.crs != new.crs and any(line is not None for line in drawn[1]):
        drawn[0] = [None] * len(old.flow)
    for i, j in [*enumerate(place), *((-1, j) for j in added)]:
        (flow_a, time_a), (flow_b, time_b) = (
            (float(side.flow[k]), float(side.time[k])) if k >= 0 else (None, None)
            for side, k in ((old, i), (new, j))
        )
        tail, head = old.ends[i] if i >= 0 else new.ends[j]
        change = (flow_b or 0.0) - (flow_a or 0.0)
        links.append(LinkChange(tail, head, flow_a, flow_b, change, time_a, time_b))
        side, k = (1, j) if j >= 0 else (0, i)
        known = sides[side].link_ids
        labels.append((known[k].strip("'\"") if known else k + 1, streets[side][k]))
        line = drawn[1][j] if j >= 0 else None
        lines.append(drawn[0][i] if line is None and i >= 0 else line)
    order = sorted(range(len(links)), key=lambda k: -abs(links[k].flow_change))
    ids, names = zip(*(labels[k] for k in order), strict=True)
    links = [links[k] for k in order]
    shapes = Shapes.of([lines[k] for k in order])
    shown = maps.MapLinks(
        [link[:2] for link in links], ids, names, shapes, new.crs or old.crs or ""
    )
    runs = [
        f"{run.network.name} {role}" if isinstance(run, Result) else os.fspath(run)
        for role, run in (("before", before), ("after", after))
    ]
    total, *parts = benefits(old.pairs, new.pairs)
    totals = {} if by is None else travel.changes(_totals(before, old, by), _totals(after, new, by))
    return Comparison(old.summary, new.summary, links, shown, runs, total, totals, *parts)  # type: ignore[arg-type]


def _totals(source: Any, side: stored.Stored, by: str) -> dict[str, Any]:
    if isinstance(source, Result):
        return source.totals(by)
    if side.travel is None or side.labels is None:
        raise InputError(
            f"{source} was written before results kept the links' columns; assign it again"
        )
    for name in side.labels:
        if caseless(name) == caseless(by):
            return travel.grouped(side.travel, side.labels[name])
    raise InputError(
        f"{source} has no link column {by!r}, only {', '.join(side.labels) or 'those of the model'}"
    )
