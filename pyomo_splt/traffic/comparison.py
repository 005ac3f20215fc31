"""What changed between two assignments."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.files import PathLike, write_text
from pyomo_splt.traffic.formats.table import write_table
from pyomo_splt.traffic.outputs import report as reports
from pyomo_splt.traffic.outputs import stored
from pyomo_splt.traffic.outputs.pairs import Pairs
from pyomo_splt.traffic.result import Result
from pyomo_splt.traffic.shapes import Shapes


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
    _shapes: Any = field(default=None, repr=False, compare=False)  # Of those links.
    _crs: str = field(default="", repr=False, compare=False)
    # Σ ½(trips before + after) × (cost before − after), over the pairs that both have. None for an old file.
    users_benefit: float | None = None

    @property
    def trips_change(self) -> float:
        return float(self.after["trips"] - self.before["trips"])

    def __str__(self) -> str:
        def cell(value: Any) -> str:
            return f"{'-' if value is None else format(value, '.8g'):>14}"

        lines = [f"{'':<24}{'before':>14}{'after':>14}{'change':>14}"]
        for name in ("trips", "total_time", "objective", "relative_gap"):
            a, b = self.before[name], self.after[name]
            lines.append(f"{name:<24}{cell(a)}{cell(b)}{cell(None if None in (a, b) else b - a)}")
        lines.append(f"{'users_benefit':<52}{cell(self.users_benefit)}")
        added, removed = (sum(link[side] is None for link in self.links) for side in (2, 3))
        lines.append(f"\n{added} links added and {removed} removed. The largest changes of flow:")
        for link in self.links[:15]:
            lines.append(f"{f'{link.tail}>{link.head}':<24}" + "".join(map(cell, link[2:5])))
        return "\n".join(lines)

    def write(self, path: PathLike) -> None:
        """Write every link's change as CSV."""
        rows = (["" if cell is None else cell for cell in link] for link in self.links)
        write_table(path, ["from", "to", *LinkChange._fields[2:]], rows)

    def report(self, path: PathLike) -> None:
        """Write one offline page that maps the changes of flow."""
        write_text(
            path,
            reports.difference_page(self.before, self.after, self.links, self._shapes, self._crs),
        )


def compare(before: Result | PathLike, after: Result | PathLike) -> Comparison:
    """Compare two results, or the folders that they were written to.

    Links match by their ends, and parallel ones by their ids.
    """
    sides = [
        side._stored() if isinstance(side, Result) else stored.load(side)
        for side in (before, after)
    ]
    old, new = sides
    place = stored.match(old, new.links, new.link_ids)[: len(old.flow)]
    added = sorted(set(range(len(new.flow))) - set(place))
    links, lines = [], []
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
        line = drawn[1][j] if j >= 0 else None
        lines.append(drawn[0][i] if line is None and i >= 0 else line)
    order = sorted(range(len(links)), key=lambda k: -abs(links[k].flow_change))
    shapes, crs = Shapes.of([lines[k] for k in order]), new.crs or old.crs or ""
    return Comparison(
        old.summary,
        new.summary,
        [links[k] for k in order],
        shapes,
        crs,
        _benefit(old.pairs, new.pairs),
    )


def _benefit(old: Pairs | None, new: Pairs | None) -> float | None:
    """By the rule of a half, in units of cost."""
    if old is None or new is None:
        return None
    saved = new.matched(old, old.cost) - new.cost
    return float(np.nansum(0.5 * (new.matched(old, old.trips) + new.trips) * saved))
