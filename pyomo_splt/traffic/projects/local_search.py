"""Adding, dropping and swapping choices, for the models that have no bound. A few designs are all tried."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pyomo_splt.core.arrays import Ints
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.solution import Status
from pyomo_splt.traffic.projects.record import Record

# A local search over n choices takes a few times n²/4 trials, so up to about this many it saves little.
_ALL_TRIED = 256


def search(
    record: Record,
    low: Ints,
    high: Ints,
    start: Ints,
    attempt: Callable[[list[Ints]], None],
    width: int,
    is_exact: bool,
) -> Stop:
    """`attempt` records so many designs at a time. `is_exact` says that it finds each one's true objective."""

    def untried(designs: Iterable[Ints]) -> Iterator[Ints]:
        for design in designs:
            if design.tobytes() not in record.tried and record.rows.hold(design):
                yield design
            else:
                record.budget.check()

    def allowed() -> Iterator[Ints]:
        return record.rows.designs(low, high, np.arange(len(low)), start, record.budget)

    def try_all(designs: Iterable[Ints]) -> None:
        new = untried(designs)
        while batch := list(itertools.islice(new, width)):
            attempt(batch)
            record.report()

    few = list(itertools.islice(allowed(), _ALL_TRIED + 1)) if is_exact else []
    if is_whole := is_exact and len(few) <= _ALL_TRIED:
        record.count_down(few)
        try_all(few)
        record.bound = record.value()
    while not (is_whole or record.ranked(1)):  # A design that cuts a pair off adds a row.
        if (first := next(untried(allowed()), None)) is None:
            break
        try_all([first])
    best = np.zeros(0, bool)
    while not is_whole and (ranked := record.ranked(1)) and not np.array_equal(best, ranked[0][0]):
        best = ranked[0][0]
        try_all(_neighbours(best, low != high, 1))
        if np.array_equal(best, record.ranked(1)[0][0]):
            try_all(_neighbours(best, low != high, 2))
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


def _neighbours(design: Ints, free: Ints, changes: int) -> Iterator[Ints]:
    for choices in itertools.combinations(np.flatnonzero(free).tolist(), changes):
        other = design.copy()
        other[list(choices)] ^= True
        yield other
