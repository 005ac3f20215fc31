"""Changes of flow between two runs, as a map and tables, and the page of a comparison."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.outputs import breakdowns, maps, page
from pyomo_splt.traffic.outputs.maps import BLUE, GREY, ORANGE, MapLinks, View
from pyomo_splt.traffic.outputs.page import LISTED, LinkRow, heading, number, table

_KEY = {
    "none": GREY,
    "less flow": BLUE,
    "more flow": ORANGE,
    "link removed": "#b58ad1",
    "link added": "#111111",
}
_HARDLY = 0.01  # Below this share of the largest, a change is drawn as none.
_WORST_OVER_TYPICAL = 10  # Flow is least settled on the links whose time hardly rises.
_LEAST_SIZE = 0.2  # Of a link that was added or removed, so that it shows even if it is empty.
_MOST_ALTERED = 200  # Rows in the table of added and removed links.
MEASURES = {
    "trips": "Trips assigned",
    "total_time": "Total travel time",
    "vehicle_delay": "Delay",
    "vehicle_distance": "Distance",
    "toll_revenue": "Toll revenue",
}


def flow_accuracy(flow: Floats, gap: float | None) -> float:
    """Estimate the largest error of a link's flow. The estimate is no bound.

    The objective is nearly quadratic at its least, so a typical link's relative error is the square root of the gap.
    """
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
        """Return the view that draws the changes on a map."""
        change = self.change
        lacked = np.isnan(self.before)
        lacks = np.isnan(self.after)
        most = float(np.abs(change).max())
        least = max(self.accuracy, _HARDLY * most)
        # Each kind is a place in _KEY.
        kinds = np.select(
            [lacked & ~lacks, lacks & ~lacked, change > least, change < -least], [4, 3, 2, 1]
        )
        size = np.where(kinds > 0, np.abs(change) / (most or 1.0), 0.0)
        size[kinds > 2] = np.maximum(size[kinds > 2], _LEAST_SIZE)
        why = "the runs' accuracy" if least == self.accuracy else f"{_HARDLY:.0%} of that"
        caption = f"Width shows the change, up to {most:,.0f}. One under {least:,.3g}, {why}, is drawn as none."
        return View(title, size, kinds, _KEY, caption)

    def largest(self, name: str, links: MapLinks, view: str = "") -> str:
        """Return the table of the largest changes that exceed the runs' accuracy."""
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


class Compared(Protocol):
    """What the page shows of a Comparison. Each of `links` is a LinkChange."""

    @property
    def before(self) -> Mapping[str, Any]: ...

    @property
    def after(self) -> Mapping[str, Any]: ...

    @property
    def links(self) -> Sequence[Sequence[object]]: ...

    @property
    def users_benefit(self) -> float | None: ...

    @property
    def benefit_by_class(self) -> Mapping[str, float]: ...

    @property
    def benefit_by_origin(self) -> Mapping[Id, float]: ...

    @property
    def totals_by(self) -> Mapping[str, Mapping[str, tuple[float, float]]]: ...

    @property
    def notes(self) -> list[str]: ...


def of_comparison(comparison: Compared, links: MapLinks, names: Sequence[str], by: str) -> str:
    """Return the page of a comparison of two runs with these names. `by` is the column of its `totals_by`."""
    numbers = np.array([link[2:] for link in comparison.links], float).T
    flow_before, flow_after = numbers[:2]
    accuracy = flow_accuracy(flow_before, comparison.before["relative_gap"])
    accuracy += flow_accuracy(flow_after, comparison.after["relative_gap"])
    difference = Difference(flow_before, flow_after, accuracy)

    runs = []
    warnings = []
    notes = []
    inputs = ""
    summaries = {"Before": comparison.before, "After": comparison.after}
    for name, (role, summary) in zip(names, summaries.items(), strict=True):
        status = page.status(summary["status"])
        runs.append(
            (role, name, status, page.gap(summary["relative_gap"]), str(summary["iterations"]))
        )
        if summary["status"] != "converged":
            warnings.append(
                f"{role}: {name} stopped early ({status}), so changes may be its error."
            )
        notes += [f"{role}: {note}" for note in summary.get("notes", ())]
        inputs += page.changes(f"Changes in {name}", summary.get("changes"))

    labels = ("flow before", "flow after", "change", "time before", "time after")
    figures = dict(zip(labels, numbers, strict=True))
    drawn = maps.draw(links, figures, [difference.view("Change")], remarks=_closures(*numbers[3:]))
    changes = difference.largest("changes", links) + difference.altered("altered", links)
    changes += breakdowns.travel_changes(by, comparison.totals_by)
    changes += breakdowns.benefit_by_origin(comparison.benefit_by_origin)
    return page.fill(
        f"From {names[0]} to {names[1]}",
        _facts(comparison),
        notes + comparison.notes,
        left=heading("Differences") + drawn,
        right=heading("Largest changes") + changes,
        top=table("runs", ("Run", "Name", "Status", "Relative gap", "Iterations"), *runs) + inputs,
        warnings=warnings,
        byline=f"This comparison was {page.made_at()}.",
    )


def _closures(time_before: Floats, time_after: Floats) -> dict[int, list[str]]:
    """Return a remark for each link that is closed in either run, and so has no finite time."""
    remarks = {}
    for link in np.flatnonzero(np.isinf(time_before) | np.isinf(time_after)).tolist():
        times = {"before": time_before[link], "after": time_after[link]}
        closed = [role for role, time in times.items() if math.isinf(time)]
        remarks[link] = [f"Closed {' and '.join(closed)}"]
    return remarks


def _facts(comparison: Compared) -> dict[str, str]:
    """Return the users' benefit, and each total that both runs have and that is not zero in both."""
    facts = {"Users' benefit": number(comparison.users_benefit)}
    if len(comparison.benefit_by_class) > 1:
        for name, benefit in comparison.benefit_by_class.items():
            facts[f"Of class {name}"] = number(benefit)
    for key, label in MEASURES.items():
        old = comparison.before.get(key)
        new = comparison.after.get(key)
        if old is not None and new is not None and (old or new):
            facts[label] = f"{old:,.0f} → {new:,.0f} ({new - old:+,.0f})"
    return facts
