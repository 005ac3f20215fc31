"""Whether a change between two runs exceeds their errors, and which gap would settle it.

Each run's summary has the errors of its totals, from `analysis/accuracy.py`. A change's error is their sum.
"""

import math
from collections.abc import Container, Iterable, Mapping
from typing import Any, NamedTuple

from pyomo_splt.traffic.analysis.accuracy import LEAST_GAP
from pyomo_splt.traffic.analysis.benefits import Benefits
from pyomo_splt.traffic.outputs import travel

BENEFIT = "users_benefit"
TOTALS = ("trips", "total_time", *travel.MEASURES, "toll_revenue")
# The figures that get a warning if they are not settled, as a sentence names them.
_HEADLINES = {BENEFIT: "the users' benefit", "total_time": "the change of total time"}
_MARGIN = 2  # The advised gap leaves an error this many times smaller than the change.

Summary = Mapping[str, Any]


class Accuracy(NamedTuple):
    """A change between two runs, and how far it may be from the change between their exact equilibria.

    Attributes
    ----------
    change : float
        The rise of a total, or the users' benefit.
    error : float or None
        The most by which ``change`` may be off. It is None if the runs' gaps do not tell.
    settled : bool
        Whether the change is larger than its error, so that its sign can be trusted, or is exact.
    gap_needed : float or None
        A relative gap for both runs that would settle a change of this size. It is None if the change is
        settled already, or if no gap would settle it.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
    >>> before = traffic.assign(roads, {("home", "work"): 1000})
    >>> roads.edges["home", "work"]["capacity"] = 2000
    >>> after = traffic.assign(roads, {("home", "work"): 1000})
    >>> benefit = traffic.compare(before, after).accuracy["users_benefit"]
    >>> round(benefit.change), benefit.settled
    (1406, True)
    """

    change: float
    error: float | None
    settled: bool
    gap_needed: float | None


class Change(NamedTuple):
    """A change with its error, in the form that can be added over a day's periods."""

    value: float
    error: float | None
    per_root_gap: float = (
        0.0  # If all runs had the relative gap g, the error would be √g times this.
    )

    def judged(self) -> Accuracy:
        """Set the change against its error."""
        if self.error is None:
            return Accuracy(self.value, None, False, None)
        if abs(self.value) > self.error or self.error == 0:
            return Accuracy(self.value, self.error, True, None)
        gap = (self.value / (_MARGIN * self.per_root_gap)) ** 2
        needed = float(f"1e{math.floor(math.log10(gap))}") if gap >= 10 * LEAST_GAP else None
        return Accuracy(self.value, self.error, False, needed)


def weighted_sum(parts: Iterable[tuple[Change, float]]) -> Change:
    """Add up changes, each with its weight. Their errors add up whatever the weights' signs."""
    value = 0.0
    error: float | None = 0.0
    per_root_gap = 0.0
    for change, weight in parts:
        value += weight * change.value
        per_root_gap += abs(weight) * change.per_root_gap
        if error is None or change.error is None:
            error = None
        else:
            error += abs(weight) * change.error
    return Change(value, error, per_root_gap)


def changes(before: Summary, after: Summary, benefit: Benefits) -> dict[str, Change]:
    """Return the users' benefit and the change of each total, where the two runs have them."""
    found = {}
    if benefit.total is not None:
        # The rule of a half is wrong by the errors of the costs, and by those of any trips that vary.
        parts = []
        for summary, leverage in zip((before, after), benefit.leverage, strict=True):
            parts.append((_uncertain(0.0, summary, "users_cost"), leverage))
            parts.append((_uncertain(0.0, summary, "trips"), benefit.largest_saving / 2))
        found[BENEFIT] = weighted_sum(parts)._replace(value=benefit.total)
    for name in TOTALS:
        if before.get(name) is not None and after.get(name) is not None:
            old = _uncertain(before[name], before, name)
            new = _uncertain(after[name], after, name)
            found[name] = weighted_sum([(new, 1.0), (old, -1.0)])
    return found


def _uncertain(value: float, summary: Summary, total: str) -> Change:
    """Give a value the error of one of a run's totals."""
    error = summary.get("errors", {}).get(total)
    if error is None:
        return Change(value, None)
    return Change(value, error, error / math.sqrt(max(summary["relative_gap"], LEAST_GAP)))


def amount(value: float, sign: str = "") -> str:
    """Format a figure as a whole number, or with two digits if that would hide it."""
    if abs(value) >= 10 or value == 0:
        return f"{value:{sign},.0f}"
    return f"{value:{sign}.2g}"


def with_error(accuracy: Accuracy, sign: str = "") -> str:
    """Format a change, with its error if that is known and would show beside it."""
    change = amount(accuracy.change, sign)
    shows = accuracy.error and (accuracy.error >= 0.5 or not accuracy.settled)
    return f"{change} ± {amount(accuracy.error or 0.0)}" if shows else change


def mark(figure: str, accuracy: Mapping[str, Accuracy], not_comparable: Container[str]) -> str:
    """Say in a few words why a figure cannot be trusted. A settled change gets no words."""
    if figure in not_comparable:
        return "not comparable"
    change = accuracy.get(figure)
    if change is None or change.settled:
        return ""
    if change.error is None:
        return "accuracy unknown"
    return "not settled" if change.gap_needed else "no change to speak of"


def in_columns(
    figure: str, accuracy: Mapping[str, Accuracy], not_comparable: Container[str]
) -> str:
    """Return the end of a figure's row in a table of text: its error, its mark, and any gap that it needs."""
    change = accuracy.get(figure)
    if change is None:
        return ""
    error = "-" if change.error is None else f"{change.error:.2g}"
    words = mark(figure, accuracy, not_comparable)
    if change.gap_needed and figure not in not_comparable:
        words += f": needs gap {change.gap_needed:.0e}"
    return f"{error:>12}  {words}".rstrip()


def remedy(accuracy: Accuracy) -> str:
    """Say which gap would settle a change that is within its error."""
    if accuracy.gap_needed is None:
        return "no gap would tell it from none"
    return f"a gap of {accuracy.gap_needed:.0e} would settle a change of this size"


def warnings(
    accuracy: Mapping[str, Accuracy], not_comparable: Container[str], summaries: Iterable[Summary]
) -> list[str]:
    """Warn if the users' benefit or the change of total time, between runs with these summaries, is in doubt.

    A figure that is `not_comparable` gets no warning, since no gap would mend it.
    """
    lines = []
    unknown = []
    for name, subject in _HEADLINES.items():
        figure = None if name in not_comparable else accuracy.get(name)
        if figure and figure.error is None:
            unknown.append(subject)
        elif figure and figure.error and figure.gap_needed:
            lines.append(
                f"{subject}, {amount(figure.change, '+')}, is not settled, as it may be off by "
                f"{amount(figure.error)}; {remedy(figure)}"
            )
    if unknown:
        lines.append(f"the accuracy of {' and of '.join(unknown)} is unknown, as {_why(summaries)}")
    return lines


def _why(summaries: Iterable[Summary]) -> str:
    """Say why the error of a change is unknown."""
    errors = [summary.get("errors") for summary in summaries]
    if None in errors:
        return "an earlier release solved a run; solve it anew"
    if not all(errors):
        return "a run has no gap, or a Pyomo model's own rows or terms steer it"
    return (
        "the gap does not bound the users' costs at a system optimum, or where hard capacities bind"
    )
