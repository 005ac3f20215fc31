"""The users' benefit of one run over another, and whether the two runs can be compared at all."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pyomo_splt.traffic.analysis.benefits import benefits
from pyomo_splt.traffic.formats import pairs
from pyomo_splt.traffic.formats.pairs import Pairs
from pyomo_splt.traffic.studies.records import FinishedRun

_ROUNDING = 1e-9


class RunBenefit(NamedTuple):
    """A run's benefit over its reference. If it cannot be known, `total` is None and a note says why."""

    total: float | None
    notes: list[str]
    is_comparable: bool


class _Side(NamedTuple):
    """One of two runs that are compared."""

    pairs: Pairs
    listed: Pairs | None  # With the trips as they were given. None if an old record lacks them.
    dropped: float  # The listed trips that have no route.

    @staticmethod
    def of(run: FinishedRun) -> "_Side":
        record = run.record()
        solved = pairs.of_folder(run.folder)
        listed: Pairs | None = solved
        if record.header["balance"]:  # A demand model has changed the trips.
            given = record.arrays.get("listed")
            listed = None if given is None else solved._replace(trips=given)
        return _Side(solved, listed, record.summary["dropped_trips"])


def of_run(before: FinishedRun, after: FinishedRun) -> RunBenefit:
    """Return the benefit of the run `after` over the run `before`."""
    old = _Side.of(before)
    new = _Side.of(after)
    gain = benefits(old.pairs, new.pairs)
    objections = _objections(old, new)
    return RunBenefit(gain.total, gain.notes + objections, not objections)


def of_day(weighted: Iterable[tuple[float | None, float]]) -> float | None:
    """Add up the periods' benefits, each with its weight. The sum is None if any benefit is."""
    total = 0.0
    for benefit, weight in weighted:
        if benefit is None:
            return None
        total += weight * benefit
    return total


def _objections(old: _Side, new: _Side) -> list[str]:
    """Say why the benefit is not comparable, if the two runs were given different trips."""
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
    return [
        f"the benefit is not comparable, as the listed trips differ ({total_before:,.6g} before "
        f"and {total_after:,.6g} after); compare scenarios that have the same trips"
    ]


def _are_also_in(some: Pairs, others: Pairs, dropped: float) -> bool:
    """Whether the other run has these trips, except for as many as it has dropped."""
    theirs = some.matched(others, others.trips)
    is_lacking = np.isnan(theirs)
    if some.trips[is_lacking].sum() > dropped * (1 + _ROUNDING):
        return False
    return bool(np.allclose(some.trips[~is_lacking], theirs[~is_lacking], rtol=_ROUNDING, atol=0))
