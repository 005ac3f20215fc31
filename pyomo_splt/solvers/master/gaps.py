"""Passes that solve the linearised problem for its gap, and take no step."""

from collections.abc import Sequence

from pyomo_splt.blocks.messages import GapRequest, Proposal, Request
from pyomo_splt.blocks.resident import Call, Resident
from pyomo_splt.core.arrays import Floats
from pyomo_splt.solvers.master.state import PassGap, State

_UNEVEN = 2.0  # Batches may have this many times their share of a gap that is small enough.


def _ask(state: State, batches: Sequence[int], asked: GapRequest) -> list[Proposal]:
    state.budget.check()
    request = Request(state.t, asked, deadline=state.budget.deadline)
    replies = state.dispatch.from_each(batches, Call(Resident.solve, request))
    for reply in replies:
        state.gap.add(reply)
    state.budget.check()
    return replies


def measure(state: State, asked: GapRequest, unit: float | None = None) -> list[Floats]:
    """Leaves the gap in the state, and returns any duals by block.

    Given a `unit`, the objective is left out, and the prices are the last ones over that unit.
    """
    state.gap = PassGap()
    replies = _ask(state, state.batches, asked._replace(with_cost=unit is None))
    distances = [replies[batch].distances for batch in state.trips.batches]
    of_trips, bounded = state.trips.measure(distances, asked.prices, unit)
    state.gap.add(Proposal(state.t, gap=of_trips, bounded=bounded))
    return state.dispatch.in_order([reply.duals for reply in replies])


def is_within(state: State, prices: Floats, limit: float) -> bool:
    """Measure the gap, but give up as soon as it is on course to pass the limit."""
    state.gap = PassGap()
    count = len(state.batches)
    width = state.pool.processors
    for first in range(0, count, width):
        wave = state.batches[first : first + width]
        allowed = min(limit, _UNEVEN * limit * (first + len(wave)) / count)
        each = min(allowed - state.gap.total, _UNEVEN * limit / min(count, width))
        replies = _ask(state, wave, GapRequest(prices, give_up=each))
        if max(reply.gap for reply in replies) > each or state.gap.total > allowed:
            return False
    return True
