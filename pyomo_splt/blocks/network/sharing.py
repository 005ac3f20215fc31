"""A bundle's half of the move sweep, compiled: its cycles' effects and room, and sharing out a step.

A cycle's room is measured in each lane as if the other cycles stood still. A circuit can take any amount more,
which lane 0 takes.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.network import flows as F
from pyomo_splt.blocks.network.cycles import CYCLES, Cycles, PricedGraph, Scratch, effect_of
from pyomo_splt.blocks.network.flows import LaneFlows
from pyomo_splt.core import lanes as V
from pyomo_splt.core.arrays import INDEX, Floats, Ints
from pyomo_splt.core.jit import inline, kernel


class Members(NamedTuple):
    """The cycles of one graph, each as a member of an effect.

    Going by s along an effect means going by sign·s round one of its cycles.
    """

    ptr: Ints  # These three are those of `Cycles`.
    mid: Ints
    arc: Ints
    effect: Ints  # By cycle.
    sign: Floats


@kernel
def effects(net: PricedGraph, kept: Cycles, work: Scratch) -> tuple[Ints, Ints, Floats, Floats]:
    """Return the cycles' changes of the totals, as the parts of a `Sparse`, and of the linear
    cost.
    """
    cycles = kept.counts[CYCLES]
    entries = 0
    for a in kept.arc[: kept.ptr[cycles]]:
        entries += net.totals.ptr[a + 1] - net.totals.ptr[a]
    ptr = np.zeros(cycles + 1, INDEX)
    linear = np.empty(cycles)
    idx = np.empty(np.int64(entries), INDEX)
    value = np.empty(np.int64(entries))
    for k in range(cycles):
        start = np.int64(kept.ptr[k])
        mid = np.int64(kept.mid[k])
        stop = np.int64(kept.ptr[k + 1])
        count, linear[k] = effect_of(net, kept.arc, start, mid, stop, work)
        ptr[k + 1] = ptr[k] + count
        for i in range(INDEX(count)):
            idx[ptr[k] + i] = work.term[i]
            value[ptr[k] + i] = work.weight[i]
    return ptr, idx[: ptr[cycles]], value[: ptr[cycles]], linear


@inline
def _room(flows: LaneFlows, arcs: Ints, start: int, stop: int, reach: float) -> V.Lanes:
    """Return how much each lane can take off arcs[start:stop]. With no arcs, only lane 0 has room."""
    room = V.least(F.room_on(flows, arcs, start, stop), V.splat(reach))
    return room if stop > start else V.where(1, room, V.splat(0.0))


@kernel
def add_room(flows: LaneFlows, members: Members, moves: Ints, reach: float, room: Floats) -> None:
    """Add these moves' room to that of their effects: backward in row 0, and forward in row 1."""
    for cycle in moves:
        forward_row = int(members.sign[cycle] > 0.0)
        effect = members.effect[cycle]
        start = members.ptr[cycle]
        mid = members.mid[cycle]
        stop = members.ptr[cycle + 1]
        room[forward_row, effect] += V.total(_room(flows, members.arc, start, mid, reach))
        room[1 - forward_row, effect] += V.total(_room(flows, members.arc, mid, stop, reach))


@kernel
def share_out(
    flows: LaneFlows,
    members: Members,
    moves: Ints,
    wanted: Floats,
    reach: float,
    left: Floats,
    achieved: Floats,
    amounts: Floats,
) -> None:
    """Go round each move's cycle by what is `left` of its effect's step, as far as there is room.

    `left` and `achieved` are updated by effect. `amounts` sums each move's shift in each lane.
    """
    for m in range(len(moves)):
        cycle = moves[m]
        effect = members.effect[cycle]
        if left[effect] == 0.0:
            continue
        mid = members.mid[cycle]
        losing = (members.ptr[cycle], mid)
        gaining = (mid, members.ptr[cycle + 1])
        way = 1.0
        if left[effect] * members.sign[cycle] < 0.0:
            losing, gaining = gaining, losing
            way = -1.0
        room = _room(flows, members.arc, losing[0], losing[1], reach)
        dust = F.DUST * abs(wanted[effect])
        limit = V.total(room)
        if limit > 0.0:
            step = limit if limit <= abs(left[effect]) + dust else abs(left[effect])
            amount = V.mul(room, V.splat(step / limit))
            F.take_off(flows, members.arc, losing[0], losing[1], amount)
            F.put_on(flows, members.arc, gaining[0], gaining[1], amount)
            V.add_to(amounts, m, V.mul(amount, V.splat(way)))
            step *= way * members.sign[cycle]
            achieved[effect] += step
            left[effect] = left[effect] - step if abs(left[effect] - step) > dust else 0.0


@kernel
def take_back(
    flows: LaneFlows, members: Members, moves: Ints, amounts: Floats, share: float
) -> None:
    """Undo a share of these amounts. Every gain comes first, so that no flow is ever short."""
    zero = V.splat(0.0)
    for turn in range(4):
        # Turns 0 and 1 put flow back, and turns 2 and 3 take flow off. Turns 1 and 2 undo the
        # forward shifts, and turns 0 and 3 the backward ones.
        factor = V.splat(share if 0 < turn < 3 else -share)
        for m in range(len(moves)):
            cycle = moves[m]
            mid = members.mid[cycle]
            start, stop = (members.ptr[cycle], mid) if turn % 2 else (mid, members.ptr[cycle + 1])
            amount = V.most(V.mul(V.load(amounts, m), factor), zero)
            if not V.below(zero, amount):
                continue
            if turn < 2:
                F.put_on(flows, members.arc, start, stop, amount)
            else:
                F.take_off(flows, members.arc, start, stop, amount)
