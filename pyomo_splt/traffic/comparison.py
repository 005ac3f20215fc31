"""What changed between two assignments."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import values
from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.files import PathLike, write_text
from pyomo_splt.traffic.analysis.benefits import benefits
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.data.names import caseless
from pyomo_splt.traffic.data.shapes import Shapes
from pyomo_splt.traffic.formats.table import write_table
from pyomo_splt.traffic.outputs import differences, maps, objections, settling, stored, travel
from pyomo_splt.traffic.outputs.page import number
from pyomo_splt.traffic.outputs.settling import BENEFIT, Accuracy
from pyomo_splt.traffic.result import Result, record_of


class LinkChange(NamedTuple):
    """One link's flow and time in two runs. A run that lacks the link has None.

    Attributes
    ----------
    tail, head : id
        The nodes that the link leaves and enters.
    flow_before, flow_after : float or None
        Its flows, in passenger-car equivalents.
    flow_change : float
        The rise in its flow. A missing link counts as having none.
    time_before, time_after : float or None
        Its travel times.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
    >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
    >>> before = traffic.assign(roads, {("home", "work"): 1000})
    >>> roads.edges["home", "bridge"]["capacity"] = 2000
    >>> after = traffic.assign(roads, {("home", "work"): 1000})
    >>> change = traffic.compare(before, after)
    >>> sorted(round(link.time_after, 1) for link in change.links)
    [4.6, 10.1]
    """

    tail: Id
    head: Id
    flow_before: float | None
    flow_after: float | None
    flow_change: float
    time_before: float | None
    time_after: float | None


@dataclass(frozen=True)
class Comparison:
    """What changed between two assignments, as `compare` returns it. Print it for a table.

    Attributes
    ----------
    before, after : dict
        The two results' summaries.
    links : list of LinkChange
        Every link of either run, with the largest change of flow first.
    users_benefit : float or None
        The rule of a half, Σ ½(trips before + after) × (cost before − after), over the pairs that both runs
        have. It is None if it cannot be known, and a note says why.
    totals_by : dict
        For each value of the column ``by``, and each measure of travel, the totals before and after.
    benefit_by_class, benefit_by_origin : dict
        The parts of ``users_benefit``, by class and by zone of origin.
    notes : list of str
        What the benefit leaves out, and why any figures cannot be compared.
    accuracy : dict of Accuracy
        For ``users_benefit`` and each total of the summaries: its change, the error that the runs' gaps
        allow, whether the change is settled, and if not the gap that would settle it.
    not_comparable : dict of list of str
        The reasons against each of those figures that differs for another cause than the scenario,
        such as dropped trips, an early stop or another rule of route choice.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
    >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
    >>> before = traffic.assign(roads, {("home", "work"): 1000})
    >>> roads.edges["home", "bridge"]["capacity"] = 2000
    >>> after = traffic.assign(roads, {("home", "work"): 1000})
    >>> change = traffic.compare(before, after)
    >>> round(change.benefit_by_origin["home"])
    1406
    """

    before: dict[str, Any]
    after: dict[str, Any]
    links: list[LinkChange]
    _drawn: maps.MapLinks | None = field(
        default=None, repr=False, compare=False
    )  # `links`, for a map.
    _names: Sequence[str] = field(default=("before", "after"), repr=False, compare=False)
    users_benefit: float | None = None
    totals_by: dict[str, dict[str, tuple[float, float]]] = field(default_factory=dict)
    benefit_by_class: dict[str, float] = field(default_factory=dict)
    benefit_by_origin: dict[Id, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _by: str = field(default="", repr=False, compare=False)  # The column of `totals_by`.
    accuracy: dict[str, Accuracy] = field(default_factory=dict)
    not_comparable: dict[str, list[str]] = field(default_factory=dict)
    _flow_error: Floats | None = field(default=None, repr=False, compare=False)  # For `links`.

    @property
    def toll_revenue_change(self) -> float | None:
        """The rise in toll revenue, in the tolls' own unit. It is None if a stored result lacks its revenue."""
        before, after = (side.get("toll_revenue") for side in (self.before, self.after))
        return None if before is None or after is None else float(after - before)

    @property
    def trips_change(self) -> float:
        """The rise in the number of trips that were assigned."""
        return float(self.after["trips"] - self.before["trips"])

    def __str__(self) -> str:
        lines = [*self._total_lines(), *self._benefit_lines()]
        doubts = settling.warnings(self.accuracy, self.not_comparable, (self.before, self.after))
        lines += [f"warning: {note}" for note in self.notes + doubts]
        added = sum(link.flow_before is None for link in self.links)
        removed = sum(link.flow_after is None for link in self.links)
        lines.append(f"\n{added} links added and {removed} removed. The largest changes of flow:")
        for link in self.links[:15]:
            name = f"{link.tail}>{link.head}"
            lines.append(
                f"{name:<24}" + _cells(link.flow_before, link.flow_after, link.flow_change)
            )
        return "\n".join(lines)

    def _total_lines(self) -> list[str]:
        """Return a table of the totals before and after."""
        names = "trips", "total_time", *travel.MEASURES, "toll_revenue", "objective", "relative_gap"
        rows = {name: (self.before.get(name), self.after.get(name)) for name in names}
        for value, totals in self.totals_by.items():
            rows |= {f"{value}: {name}": pair for name, pair in totals.items()}
        lines = [f"{'':<24}{'before':>14}{'after':>14}{'change':>14}{'error':>12}"]
        for name, (before, after) in rows.items():
            change = None if before is None or after is None else after - before
            lines.append(f"{name:<24}" + _cells(before, after, change) + self._verdict(name))
        return lines

    def _benefit_lines(self) -> list[str]:
        """Return the users' benefit: in all, by class, and for the origins where it is largest."""
        rows = [(BENEFIT, self.users_benefit)]
        if len(self.benefit_by_class) > 1:
            rows += [(f"  of class {name}", gain) for name, gain in self.benefit_by_class.items()]
        by_size = sorted(self.benefit_by_origin.items(), key=lambda pair: -abs(pair[1]))
        rows += [(f"  from zone {zone}", gain) for zone, gain in by_size[:5]]
        return [f"{label:<52}" + _cells(gain) + self._verdict(label) for label, gain in rows]

    def _verdict(self, figure: str) -> str:
        return settling.in_columns(figure, self.accuracy, self.not_comparable)

    def write(self, path: PathLike) -> None:
        """Write every link's change as CSV.

        Parameters
        ----------
        path : path
            The file to write.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> before = traffic.assign(roads, {("home", "work"): 1000})
        >>> roads.edges["home", "bridge"]["capacity"] = 2000
        >>> after = traffic.assign(roads, {("home", "work"): 1000})
        >>> change = traffic.compare(before, after)
        >>> change.write("changes.csv")
        """
        write_table(path, ["from", "to", *LinkChange._fields[2:]], self.links)

    def report(self, path: PathLike, names: Sequence[str] | None = None) -> None:
        """Write one offline HTML page that maps the changes of flow.

        Parameters
        ----------
        path : path
            The file to write.
        names : pair of str, optional
            What to call the two runs. By default they are named after their folders, or their networks.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
        >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
        >>> before = traffic.assign(roads, {("home", "work"): 1000})
        >>> roads.edges["home", "bridge"]["capacity"] = 2000
        >>> after = traffic.assign(roads, {("home", "work"): 1000})
        >>> change = traffic.compare(before, after)
        >>> change.report("changes.html", names=["today", "widened"])
        """
        if names is not None and len(values.items(names, "names", "two texts")) != 2:
            raise OptionError(
                f"names must be two, for the run before and the run after, not {names!r}"
            )
        assert self._drawn is not None and self._flow_error is not None
        runs = [str(name) for name in names or self._names]
        html = differences.of_comparison(self, self._drawn, self._flow_error, runs, self._by)
        write_text(path, html)


def _cells(*figures: float | None) -> str:
    return "".join(f"{number(figure, '.8g'):>14}" for figure in figures)


def compare(
    before: Result | PathLike, after: Result | PathLike, by: str | None = None
) -> Comparison:
    """Compare two assignments, link by link and in total.

    Links match by their ends, and parallel ones by their ids.

    Parameters
    ----------
    before, after : Result or path
        Two results, or the folders that they were written to.
    by : str, optional
        A column of the links, by whose values travel is also totalled.

    Returns
    -------
    Comparison
        The changes of flow and time and the users' benefit, with the accuracy of each total.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
    >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
    >>> before = traffic.assign(roads, {("home", "work"): 1000})
    >>> roads.edges["home", "bridge"]["capacity"] = 2000
    >>> after = traffic.assign(roads, {("home", "work"): 1000})
    >>> change = traffic.compare(before, after)
    >>> round(change.users_benefit)
    1406
    """
    by = values.optional(values.label, by, "by")
    old = _as_stored(before, "before")
    new = _as_stored(after, "after")
    matches = _matched_links(old, new)
    changes = {match: _link_change(old, new, *match) for match in matches}
    matches.sort(key=lambda match: -abs(changes[match].flow_change))
    links = [changes[match] for match in matches]
    benefit = benefits(old.pairs, new.pairs)
    totals = {} if by is None else travel.changes(_totals(before, old, by), _totals(after, new, by))
    changed = settling.changes(old.summary, new.summary, benefit)
    objected = objections.between(old.summary, new.summary, benefit.lacks_pairs)
    return Comparison(
        old.summary,
        new.summary,
        links,
        _drawn=_map_links(old, new, matches, links),
        _names=[_run_name(before, "before"), _run_name(after, "after")],
        users_benefit=benefit.total,
        totals_by=totals,
        _by=by or "",
        benefit_by_class=benefit.by_class,
        benefit_by_origin=benefit.by_origin,
        notes=benefit.notes + [objection.note for objection in objected],
        accuracy={figure: change.judged() for figure, change in changed.items()},
        not_comparable=objections.by_figure(objected),
        _flow_error=_flow_errors(old, new, matches),
    )


def _as_stored(run: Result | PathLike, keyword: str) -> stored.Stored:
    if isinstance(run, Result):
        return stored.of_result(record_of(run))
    return stored.load(run, keyword)


def with_names(comparison: Comparison, names: Sequence[str]) -> Comparison:
    """Return the comparison with other default names for its two runs."""
    return replace(comparison, _names=names)


def _run_name(run: Result | PathLike, role: str) -> str:
    return f"{run.network.name} {role}" if isinstance(run, Result) else os.fspath(run)


def _matched_links(old: stored.Stored, new: stored.Stored) -> list[tuple[int, int]]:
    """Return each link's position in the old run and in the new one, with -1 where a run lacks the link."""
    place = stored.match((old.links, old.link_ids), new.links, new.link_ids)[: len(old.flow)]
    added = sorted(set(range(len(new.flow))) - set(place))
    return list(enumerate(place)) + [(-1, j) for j in added]


def _link_change(old: stored.Stored, new: stored.Stored, i: int, j: int) -> LinkChange:
    """Compare link `i` of the old run with link `j` of the new one."""
    flow_before, time_before = _flow_and_time(old, i)
    flow_after, time_after = _flow_and_time(new, j)
    tail, head = old.ends[i] if i >= 0 else new.ends[j]
    change = (flow_after or 0.0) - (flow_before or 0.0)
    return LinkChange(tail, head, flow_before, flow_after, change, time_before, time_after)


def _flow_and_time(run: stored.Stored, link: int) -> tuple[float | None, float | None]:
    if link < 0:
        return None, None
    return float(run.flow[link]), float(run.time[link])


def _flow_errors(old: stored.Stored, new: stored.Stored, matches: list[tuple[int, int]]) -> Floats:
    """Estimate the error of each matched link's change. The two runs' errors are taken to be independent."""
    of_runs = []
    for run, places in zip((old, new), np.transpose(matches), strict=True):
        errors = stored.flow_errors(run.flow, run.flow_error, run.summary)
        of_runs.append(np.where(places < 0, 0.0, errors[places]))
    return np.asarray(np.hypot(*of_runs))


def _map_links(
    old: stored.Stored, new: stored.Stored, matches: list[tuple[int, int]], links: list[LinkChange]
) -> maps.MapLinks:
    """Give each matched link its id, street and line from the new run, or failing that from the old one."""
    old_streets = maps.streets(old.labels or {}, len(old.flow))
    new_streets = maps.streets(new.labels or {}, len(new.flow))
    old_lines = old.shapes.lines() if old.shapes else [None] * len(old.flow)
    new_lines = new.shapes.lines() if new.shapes else [None] * len(new.flow)
    if old.crs != new.crs and any(line is not None for line in new_lines):
        old_lines = [None] * len(old.flow)  # One map cannot mix two reference systems.

    ids = []
    streets = []
    lines = []
    for i, j in matches:
        if j >= 0:
            ids.append(_shown_id(new, j))
            streets.append(new_streets[j])
            line = new_lines[j]
        else:
            ids.append(_shown_id(old, i))
            streets.append(old_streets[i])
            line = None
        if line is None and i >= 0:
            line = old_lines[i]
        lines.append(line)
    ends = [(link.tail, link.head) for link in links]
    has_ids = bool(old.link_ids and new.link_ids)
    return maps.MapLinks(ends, ids, streets, Shapes.of(lines), new.crs or old.crs or "", has_ids)


def _shown_id(run: stored.Stored, link: int) -> str | int:
    """Return a link's id without the quotes that it is stored in, or its row number if it has no id."""
    return run.link_ids[link].strip("'\"") if run.link_ids else link + 1


def _totals(source: Result | PathLike, side: stored.Stored, by: str) -> dict[str, travel.Totals]:
    """Total a run's travel for each value of the link column `by`."""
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
