"""What a run or a day gains over another, how accurate that is, and whether the two can be compared at all."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.traffic.analysis.benefits import benefits
from pyomo_splt.traffic.formats import pairs
from pyomo_splt.traffic.formats.pairs import Pairs
from pyomo_splt.traffic.outputs import objections, settling
from pyomo_splt.traffic.outputs.objections import Objection
from pyomo_splt.traffic.outputs.settling import BENEFIT, Accuracy, Change, Summary
from pyomo_splt.traffic.studies.records import FinishedRun

_ROUNDING = 1e-9


class Appraisal(NamedTuple):
    """A run or a day, set against its reference. Both mappings are by figure: a total, or the users' benefit."""

    changes: dict[str, Change]  # If the benefit cannot be known, it is missing and a note says why.
    not_comparable: dict[str, list[str]]  # With the reasons.
    notes: list[str]

    @property
    def benefit(self) -> float | None:
        return self.changes[BENEFIT].value if BENEFIT in self.changes else None

    @property
    def is_comparable(self) -> bool:
        """Whether the users' benefit is that of the scenario's own changes."""
        return BENEFIT not in self.not_comparable

    @property
    def accuracy(self) -> dict[str, Accuracy]:
        return {figure: change.judged() for figure, change in self.changes.items()}

    def entry(self) -> dict[str, Any]:
        """Return the appraisal as study.json has it."""
        return {
            "accuracy": {figure: judged._asdict() for figure, judged in self.accuracy.items()},
            "not_comparable": self.not_comparable,
        }


class _Side(NamedTuple):
    """One of two runs that are compared."""

    pairs: Pairs
    listed: Pairs | None  # With the trips as they were given. None if an old record lacks them.
    summary: Summary

    @property
    def dropped(self) -> float:
        """The listed trips that have no route."""
        return float(self.summary["dropped_trips"])

    @staticmethod
    def of(run: FinishedRun) -> "_Side":
        record = run.record()
        solved = pairs.of_folder(run.folder)
        listed: Pairs | None = solved
        if record.header["balance"]:  # A demand model has changed the trips.
            given = record.arrays.get("listed")
            listed = None if given is None else solved._replace(trips=given)
        return _Side(solved, listed, record.summary)


def of_run(before: FinishedRun, after: FinishedRun) -> Appraisal:
    """Set the run `after` against the run `before`."""
    old = _Side.of(before)
    new = _Side.of(after)
    gain = benefits(old.pairs, new.pairs)
    found = objections.between(old.summary, new.summary, gain.lacks_pairs) + _other_trips(old, new)
    return Appraisal(
        settling.changes(old.summary, new.summary, gain),
        objections.by_figure(found),
        gain.notes + [objection.note for objection in found],
    )


def of_day(periods: Mapping[str, Appraisal], weights: Mapping[str, float]) -> Appraisal:
    """Add up the periods' appraisals. The day has a figure only if every period has it."""
    changes = {}
    not_comparable = {}
    for figure in objections.EVERY_FIGURE:
        if all(figure in period.changes for period in periods.values()):
            parts = ((period.changes[figure], weights[name]) for name, period in periods.items())
            changes[figure] = settling.weighted_sum(parts)
        reasons = {name: period.not_comparable.get(figure, []) for name, period in periods.items()}
        if any(reasons.values()):
            not_comparable[figure] = by_period(reasons)
    return Appraisal(changes, not_comparable, [])


def by_period(said: Mapping[str, list[str]]) -> list[str]:
    """Give each line once, with the periods in which it holds unless it holds in all."""
    periods_of: dict[str, list[str]] = {}
    for period, lines in said.items():
        for line in dict.fromkeys(lines):
            periods_of.setdefault(line, []).append(period)
    return [
        line if len(periods) == len(said) else f"in {', '.join(periods)}, {line}"
        for line, periods in periods_of.items()
    ]


def _other_trips(old: _Side, new: _Side) -> list[Objection]:
    """Object if the two runs were given different trips."""
    if old.listed is None or new.listed is None:
        return []
    before = old.listed
    after = new.listed
    if len(before.classes) == len(after.classes) == 1:  # A lone class may have another name.
        before = before._replace(classes=after.classes)
    total_before = float(before.trips.sum()) + old.dropped
    total_after = float(after.trips.sum()) + new.dropped
    if (
        math.isclose(total_before, total_after, rel_tol=_ROUNDING)
        and _are_also_in(before, after, new.dropped)
        and _are_also_in(after, before, old.dropped)
    ):
        return []
    reason = (
        f"the listed trips differ ({total_before:,.6g} before and {total_after:,.6g} after); "
        "compare scenarios that have the same trips"
    )
    return [Objection(reason, objections.BUT_TRIPS)]


def _are_also_in(some: Pairs, others: Pairs, dropped: float) -> bool:
    """Whether the other run has these trips, except for as many as it has dropped."""
    theirs = some.matched(others, others.trips)
    is_lacking = np.isnan(theirs)
    if some.trips[is_lacking].sum() > dropped * (1 + _ROUNDING):
        return False
    return bool(np.allclose(some.trips[~is_lacking], theirs[~is_lacking], rtol=_ROUNDING, atol=0))
