"""Changes of flow between two runs, as a map and tables, and the page of a comparison."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.outputs import breakdowns, maps, page, settling
from pyomo_splt.traffic.outputs.maps import BLUE, GREY, ORANGE, MapLinks, View
from pyomo_splt.traffic.outputs.page import LISTED, LinkRow, heading, number, table
from pyomo_splt.traffic.outputs.settling import BENEFIT, Accuracy, amount

_KEY = {
    "none": GREY,
    "less flow": BLUE,
    "more flow": ORANGE,
    "link removed": "#b58ad1",
    "link added": "#111111",
}
_UNSETTLED_KEY = {"perhaps less": "#a9cbe8", "perhaps more": "#f5c79e"}
_HARDLY = 0.01  # Below this share of the largest, a change is drawn as none.
_LEAST_SIZE = 0.2  # Of a link that was added or removed, so that it shows even if it is empty.
_MOST_ALTERED = 200  # Rows in the table of added and removed links.
MEASURES = {
    "trips": "Trips assigned",
    "total_time": "Total travel time",
    "vehicle_delay": "Delay",
    "vehicle_distance": "Distance",
    "toll_revenue": "Toll revenue",
}


class Difference(NamedTuple):
    """The flows of two runs, with NaN where one lacks a link, and the estimated error of each link's change."""

    before: Floats
    after: Floats
    error: Floats

    @property
    def change(self) -> Floats:
        return np.nan_to_num(self.after) - np.nan_to_num(self.before)

    @property
    def is_settled(self) -> Flags:
        return np.abs(self.change) > self.error

    @property
    def is_hidden(self) -> Flags:
        """Flags for the changes that are large enough to draw, but are within the runs' accuracy."""
        size = np.abs(self.change)
        is_in_both = ~np.isnan(self.before + self.after)
        return is_in_both & ~self.is_settled & (size > _HARDLY * size.max())

    def views(self, title: str, unsettled_title: str) -> list[View]:
        """Return the view of the settled changes, and if it hides any changes, a view that adds them."""
        settled = self._view(title)
        hidden = self.is_hidden
        if not hidden.any():
            return [settled]
        change = self.change
        size = np.where(hidden, np.abs(change) / np.abs(change).max(), settled.size)
        kinds = np.where(hidden, len(_KEY) + (change > 0), settled.colour)
        caption = "A pale change is within the runs' accuracy, so it may be only their error."
        return [settled, View(unsettled_title, size, kinds, _KEY | _UNSETTLED_KEY, caption)]

    def _view(self, title: str) -> View:
        """Return the view that draws the settled changes on a map."""
        change = self.change
        lacked = np.isnan(self.before)
        lacks = np.isnan(self.after)
        most = float(np.abs(change).max())
        least = np.maximum(self.error, _HARDLY * most)
        # Each kind is a place in _KEY.
        kinds = np.select(
            [lacked & ~lacks, lacks & ~lacked, change > least, change < -least], [4, 3, 2, 1]
        )
        size = np.where(kinds > 0, np.abs(change) / (most or 1.0), 0.0)
        size[kinds > 2] = np.maximum(size[kinds > 2], _LEAST_SIZE)
        caption = (
            f"Width shows the change, up to {most:,.0f}. One under {_HARDLY:.0%} of that, "
            "or within the runs' accuracy on its link, is drawn as none."
        )
        return View(title, size, kinds, _KEY, caption)

    def largest(self, name: str, links: MapLinks, view: str = "") -> str:
        """Return the table of the largest changes that exceed the runs' accuracy."""
        change = self.change
        by_size = np.argsort(-np.abs(change), kind="stable")
        order = by_size[self.is_settled[by_size]][:LISTED].tolist()
        rows = [
            LinkRow(
                [i],
                (
                    links.name(i),
                    number(self.before[i]),
                    number(self.after[i]),
                    amount(change[i], "+"),
                    f"± {amount(self.error[i])}",
                ),
                view,
            )
            for i in order
        ]
        none = "<p>No link changes by more than the runs' accuracy.</p>"
        header = ("Link", "Before", "After", "Change", "Accuracy")
        return (table(name, header, *rows) if rows else none) + self._unsettled()

    def _unsettled(self) -> str:
        """Count the changes that would be drawn but for the runs' accuracy, so that none is hidden unsaid."""
        hidden = np.abs(self.change[self.is_hidden])
        if not len(hidden):
            return ""
        return (
            f"<p>On {len(hidden):,} links a change of up to {amount(hidden.max())} is within the runs' "
            "accuracy, and is left out here. The map's view with unsettled changes has them. A gap 100 times "
            "smaller makes the accuracy about 10 times finer.</p>"
        )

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

    @property
    def accuracy(self) -> Mapping[str, Accuracy]: ...

    @property
    def not_comparable(self) -> Mapping[str, list[str]]: ...


def of_comparison(
    comparison: Compared, links: MapLinks, flow_error: Floats, names: Sequence[str], by: str
) -> str:
    """Return the page of a comparison of two runs with these names. `by` is the column of its `totals_by`."""
    numbers = np.array([link[2:] for link in comparison.links], float).T
    flow_before, flow_after = numbers[:2]
    difference = Difference(flow_before, flow_after, flow_error)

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
    doubts = settling.warnings(comparison.accuracy, comparison.not_comparable, summaries.values())
    warnings += map(sentence, doubts)

    labels = ("flow before", "flow after", "change", "time before", "time after")
    figures = dict(zip(labels, numbers, strict=True))
    figures["accuracy of the change"] = flow_error
    views = difference.views("Change", "With unsettled changes")
    drawn = maps.draw(links, figures, views, remarks=_closures(*numbers[3:]))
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


def sentence(text: str) -> str:
    """Make a sentence of a note."""
    return f"{text[:1].upper()}{text[1:]}."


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
    facts = {"Users' benefit": _judged(comparison, BENEFIT, "")}
    if len(comparison.benefit_by_class) > 1:
        for name, benefit in comparison.benefit_by_class.items():
            facts[f"Of class {name}"] = number(benefit)
    for key, label in MEASURES.items():
        old = comparison.before.get(key)
        new = comparison.after.get(key)
        if old is not None and new is not None and (old or new):
            facts[label] = f"{old:,.0f} → {new:,.0f} ({_judged(comparison, key, '+')})"
    return facts


def _judged(comparison: Compared, figure: str, sign: str) -> str:
    """Format a change with its error, and with a mark if it cannot be trusted."""
    change = comparison.accuracy.get(figure)
    if change is None:
        return number(None)
    mark = settling.mark(figure, comparison.accuracy, comparison.not_comparable)
    if figure in comparison.not_comparable:
        return f"{amount(change.change, sign)}, {mark}"
    return ", ".join(filter(None, [settling.with_error(change, sign), mark]))
