"""How long the blocks take, estimated by solving a few of them in this process.

A sample is timed for its first solve and for one pass, and the times are scaled up by its share of
`block_work`. The sample sees only its own totals, since those would crowd a few terms if scaled up.

The caller only needs to know whether the blocks take longer than some limit. So a sample is cut
short at its share of that limit, and heavy blocks cost no more to time than light ones.
"""

import time
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.batch import Batch, suits_kernel
from pyomo_splt.blocks.kinds import resident_for
from pyomo_splt.blocks.messages import MoveRequest, Request, StepRequest
from pyomo_splt.blocks.resident import Start
from pyomo_splt.blocks.warmup import rehearse
from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.errors import OutOfTime, SubsolverError
from pyomo_splt.core.lanes import LANES
from pyomo_splt.core.problem import Problem
from pyomo_splt.core.terms import Terms, power_terms
from pyomo_splt.solvers.master.batching import deal, prices_at_zero
from pyomo_splt.solvers.master.plan import block_work

_ON_HIGHS = 3  # The blocks in a sample for HiGHS. One for the kernel is a bundle.


class BlockSeconds(NamedTuple):
    """The time that one processor needs for all the blocks."""

    first_solve: float
    one_pass: float
    is_cut_short: bool = False  # If so, the true times are longer.

    def in_all(self, passes: int) -> float:
        """Return the seconds of the first solve and so many passes."""
        return self.first_solve + passes * self.one_pass


def time_blocks(problem: Problem, subsolver: str, passes: int, limit: float) -> BlockSeconds:
    """Estimate the blocks' times, and give up once the first solve and `passes` exceed `limit` seconds."""
    work = block_work(problem, subsolver)
    on_kernel = np.array([suits_kernel(block, subsolver) for block in problem.blocks])
    terms = _without_poles(problem)
    parts = []
    for uses_kernel in np.unique(on_kernel).tolist():
        places = np.flatnonzero(on_kernel == uses_kernel)
        chosen = places[_sample(work[places], uses_kernel)]
        sample = replace(problem, terms=terms, blocks=[problem.blocks[q] for q in chosen])
        (batch,) = deal(sample, on_kernel[chosen], work[chosen], 1, districts=False).batches
        scale = float(work[places].sum() / work[chosen].sum())
        rehearse([batch])
        found = _time_batch(batch, terms, scale, passes, limit)
        if found.in_all(passes) >= limit:  # The first trial may have had kernels to load.
            found = _time_batch(batch, terms, scale, passes, limit)
        parts.append(found)
    return BlockSeconds(
        sum(part.first_solve for part in parts),
        sum(part.one_pass for part in parts),
        any(part.is_cut_short for part in parts),
    )


def _sample(work: Floats, uses_kernel: bool) -> Ints:
    """Pick blocks where the work is: a run of neighbours for the kernel, or a few far apart for HiGHS."""
    running = np.cumsum(work)
    if uses_kernel:
        middle = int(np.searchsorted(running, 0.5 * running[-1]))
        first = max(min(middle, len(work) - LANES), 0)
        return np.arange(first, min(first + LANES, len(work)))
    shares = (np.arange(_ON_HIGHS) + 0.5) / _ON_HIGHS
    return np.unique(np.searchsorted(running, shares * running[-1]))


def _without_poles(problem: Problem) -> Terms:
    """Return the terms, with zero for each that has a pole, where only a solver's margin keeps it finite."""
    terms = problem.terms.copy()
    with_pole, _ = problem.pole_ends
    terms.table[with_pole] = power_terms(np.zeros(len(with_pole))).table
    return terms


def _time_batch(
    batch: Batch, terms: Terms, scale: float, passes: int, limit: float
) -> BlockSeconds:
    """Time a sample that stands for `scale` times its own work."""
    resident = resident_for(batch)
    resident.use_terms(terms)
    prices = prices_at_zero(terms)
    allowed = limit / scale
    is_cut_short = True
    started = None  # The moment at which every block had a point.
    began = time.perf_counter()
    # A block that fails, or has no point, is left for the solve to report.
    with suppress(OutOfTime, SubsolverError):
        conflict = resident.start(Start(prices, deadline=Deadline(allowed)))
        if conflict is None:
            counted = resident.count()
            started = time.perf_counter()
            deadline = Deadline((allowed - (started - began)) / passes)
            step = StepRequest(counted.largest or 1.0, chained=True)
            resident.solve(Request(counted.totals, None, step, MoveRequest(), deadline))
            is_cut_short = False
    ended = time.perf_counter()
    if started is None:
        started = ended
    return BlockSeconds(scale * (started - began), scale * (ended - started), is_cut_short)
