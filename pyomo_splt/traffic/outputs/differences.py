"""Changes of flow between two runs, as a map and tables, and the page of a comparison."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.outputs import maps, page
from pyomo_splt.traffic.outputs.maps import BLUE, GREY, ORANGE, MapLinks, View
from pyomo_splt.traffic.outputs.page import LISTED, LinkRow, heading, number, table

_KEY = {
    "none": GREY,
    "less flow": BLUE,
    "more flow": ORANGE,
    "link removed": "#b58ad1",
    "link added": "#111111",
}
_HARDLY = 0.01  # Of the largest change.
_WORST_OVER_TYPICAL = 10  # Flow is least settled on the links whose time hardly rises.
_LEAST_SIZE = 0.2  # Of a link that was added or removed, so that it shows even if it is empty.
_MOST_ALTERED = 200  # Rows in the table of those links.
MEASURES = {
    "trips": "Trips assigned",
    "total_time": "Total travel time",
    "vehicle_delay": "Delay",
    "vehicle_distance": "Distance",
    "toll_revenue": "Toll revenue",
}


def flow_accuracy(flow: Floats, gap: float | None) -> float:
    """About the largest error of a link's flow, and no bound. The objective is nearly quadratic at its least, so a
    typical link's relative error is the root of the gap."""
    rounding = np.finfo(float).eps
    return _WORST_OVER_TYPICAL * math.sqrt(
        max(gap or 0.0, rounding) * float(np.mean(np.nan_to_num(flow) ** 2))
    )


class Difference(NamedTuple):
    """The flows of two runs, with NaN where one lacks a link."""

    before: Floats
    after: Floats
    accuracy: float

    @property
    def change(self) -> Floats:
        return np.nan_to_num(self.after) - np.nan_to_num(self.before)

    def view(self, title: str) -> View:
        change = self.change
        (lacked, lacks) = np.isnan([self.before, self.after])
        most = float(np.abs(change).max())
        least = max(self.accuracy, _HARDLY * most)
        kinds = np.select(
            [lacked & ~lacks, lacks & ~lacked, change > least, change < -least], [4, 3, 2, 1]
        )
        size = np.where(kinds > 0, np.abs(change) / (most or 1.0), 0.0)
        size[kinds > 2] = np.maximum(size[kinds > 2], _LEAST_SIZE)
        why = "the runs' accuracy" if least == self.accuracy else f"{_HARDLY:.0%} of that"
        caption = f"Width shows the change, up to {most:,.0f}. One under {least:,.3g}, {why}, is drawn as none."
        return View(title, size, kinds, _KEY, caption)

    def largest(self, name: str, links: MapLinks, view: str = "") -> str:
        change = self.change
        order = np.argsort(-np.abs(change), kind="stable")[:LISTED].tolist()
        rows = [
            LinkRow(
                [i],
                (
                    links.name(i),
                    number(self.before[i]),
                    number(self.after[i]),
                    f"{change[i]:+,.0f}",
                ),
                view,
            )
            for i in order
            if abs(change[i]) > self.accuracy
        ]
        none = "<p>No link changes by more than the runs' accuracy.</p>"
        return table(name, ("Link", "Before", "After", "Change"), *rows) if rows else none

    def altered(self, name: str, links: MapLinks, view: str = "") -> str:
        """The links that were added or removed, under a heading; or nothing."""
        lacked = np.isnan(self.before)
        rows = []
        chosen = np.flatnonzero(lacked != np.isnan(self.after)).tolist()
        change = np.abs(self.change)
        for i in chosen[:_MOST_ALTERED]:
            cells = (
                links.name(i),
                str(links.ids[i]),
                "added" if lacked[i] else "removed",
                number(change[i]),
            )
            rows.append(LinkRow([i], cells, view))
        more = f"<p>And {len(chosen) - len(rows):,} more.</p>" if len(chosen) > len(rows) else ""
        listing = table(name, ("Link", "Id", "Change", "Flow"), *rows)
        return heading("Links added or removed") + listing + more if rows else ""


def of_comparison(comparison: Any, links: MapLinks, names: Sequence[str]) -> str:
    sides: list[Mapping[str, Any]] = [comparison.before, comparison.after]
    numbers = np.array([link[2:] for link in comparison.links], float).T
    accuracy = sum(
        flow_accuracy(flow, side["relative_gap"])
        for flow, side in zip(numbers, sides, strict=False)
    )
    difference = Difference(numbers[0], numbers[1], accuracy)
    facts = {"Users' benefit": number(comparison.users_benefit)}
    if len(comparison.benefit_by_class) > 1:
        for name, benefit in comparison.benefit_by_class.items():
            facts[f"Of class {name}"] = number(benefit)
    for key, label in MEASURES.items():
        if any(values := [side.get(key) for side in sides]) and None not in values:
            old, new = (side[key] for side in sides)
            facts[label] = f"{old:,.0f} → {new:,.0f} ({new - old:+,.0f})"
    runs = list(zip(("Before", "After"), names, sides, strict=True))
    rows = (
        (
            role,
            name,
            page.status(side["status"]),
            page.gap(side["relative_gap"]),
            str(side["iterations"]),
        )
        for role, name, side in runs
    )
    warnings = [
        f"{role}: {name} stopped early ({page.status(side['status'])}), so changes may be its error."
        for role, name, side in runs
        if side["status"] != "converged"
    ]
    notes = [
        f"{role}: {note}" for role, _, side in runs for note in side.get("notes", ())
    ] + comparison.notes
    labels = ("flow before", "flow after", "change", "time before", "time after")
    left = maps.draw(links, dict(zip(labels, numbers, strict=True)), [difference.view("Change")])
    return page.fill(
        f"From {names[0]} to {names[1]}",
        facts,
        notes,
        heading("Differences") + left,
        heading("Largest changes")
        + difference.largest("changes", links)
        + difference.altered("altered", links),
        table("runs", ("Run", "Name", "Status", "Relative gap", "Iterations"), *rows),
        warnings,
    )
