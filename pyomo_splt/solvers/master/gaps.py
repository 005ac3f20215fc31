"""Passes that solve the linearised problem for its gap, and take no step."""

from collections.abc import Sequence

from pyomo_splt.blocks.messages import GapRequest, Proposal, Request
from pyomo_splt.blocks.resident import Call, Resident
from pyomo_splt.core.arrays import Floats
from pyomo_splt.solvers.master.state import PassGap, State

_UNEVEN = 2.0  # Batches may have this many times their share of a gap that is small enough.


def _ask(state: State, batches: Sequence[int], asked: GapRequest) -> list[Proposal]:
    """Have these batches solve their linearised problems, and add their gaps to the state's."""
    state.budget.check()
    request = Request(state.t, asked, deadline=state.budget.deadline)
    replies = state.dispatch.from_each(batches, Call(Resident.solve, request))
    for reply in replies:
        state.gap.add(reply)
    state.budget.check()
    return replies


def measure(state: State, asked: GapRequest, unit: float | None = None) -> list[Floats]:
    """Measure the gap of every block and of the trips. Leave it in the state, and return any duals by block.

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
        wave = state.batches[first : first + width]  # These batches work at the same time.
        allowed_so_far = min(limit, _UNEVEN * limit * (first + len(wave)) / count)
        allowed_each = min(allowed_so_far - state.gap.total, _UNEVEN * limit / min(count, width))
        replies = _ask(state, wave, GapRequest(prices, give_up=allowed_each))
        if max(reply.gap for reply in replies) > allowed_each or state.gap.total > allowed_so_far:
            return False
    return True
