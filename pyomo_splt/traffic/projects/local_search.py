"""Adding, dropping and swapping choices, for the models that have no bound. A few designs are all tried."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pyomo_splt.core.arrays import Flags
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.solution import Status
from pyomo_splt.traffic.projects.record import Record

# A local search over n choices takes a few times n²/4 trials, so up to about this many it saves little.
_ALL_TRIED = 256


def search(
    record: Record,
    low: Flags,
    high: Flags,
    start: Flags,
    attempt: Callable[[list[Flags]], None],
    width: int,
    is_exact: bool,
) -> Stop:
    """Search the designs between `low` and `high`, from `start`, and return how the search ended.

    `attempt` tries and records up to `width` designs at a time. `is_exact` says that it finds each
    one's true objective, so that trying them all proves the best.
    """

    def untried(designs: Iterable[Flags]) -> Iterator[Flags]:
        for design in designs:
            if design.tobytes() not in record.tried and record.rows.hold(design):
                yield design
            else:
                record.budget.check()

    def allowed() -> Iterator[Flags]:
        return record.rows.designs(low, high, np.arange(len(low)), start, record.budget)

    def try_all(designs: Iterable[Flags]) -> None:
        new = untried(designs)
        while batch := list(itertools.islice(new, width)):
            attempt(batch)
            record.report()

    few = list(itertools.islice(allowed(), _ALL_TRIED + 1)) if is_exact else []
    is_whole = is_exact and len(few) <= _ALL_TRIED
    if is_whole:
        record.count_down(few)
        try_all(few)
        record.bound = record.value()
    else:
        # Find a design to begin from. One that cuts a pair off adds a row, which rules out others.
        while not record.ranked(1):
            first = next(untried(allowed()), None)
            if first is None:
                break
            try_all([first])
        _descend(record, low != high, try_all)

    if record.value() < math.inf and is_whole:
        return Stop(Status.CONVERGED, f"all {len(few):,} designs were tried")
    if record.value() < math.inf:
        return Stop(
            Status.LOCALLY_OPTIMAL,
            f"{len(record.tried):,} designs were tried, and no change of one or two choices improves on this one; "
            "another start may find a better design",
        )
    if is_whole or not record.ranked(1):
        return Stop(Status.INFEASIBLE, "no design satisfies the rows and carries every trip")
    return Stop(
        Status.STALLED,
        "no design was found that satisfies the rows, which does not show that there is none",
    )


def _descend(record: Record, free: Flags, try_all: Callable[[Iterable[Flags]], None]) -> None:
    """Try the best design's neighbours, until no change of one or two free choices improves it."""
    if not record.ranked(1):
        return
    while True:
        best = _leader(record)
        try_all(_neighbours(best, free, 1))
        if np.array_equal(best, _leader(record)):
            try_all(_neighbours(best, free, 2))
        if np.array_equal(best, _leader(record)):
            return


def _leader(record: Record) -> Flags:
    design, _ = record.ranked(1)[0]
    return design


def _neighbours(design: Flags, free: Flags, changes: int) -> Iterator[Flags]:
    """Yield each design that differs from this one in just so many free choices."""
    for choices in itertools.combinations(np.flatnonzero(free).tolist(), changes):
        other = design.copy()
        other[list(choices)] ^= True
        yield other
