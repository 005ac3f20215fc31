"""The bundles' cycles as moves of single blocks, for the descents that need each one's own bounds."""

import numpy as np

from pyomo_splt.blocks.network.flows import LaneFlows, row_for
from pyomo_splt.blocks.network.sharing import Members
from pyomo_splt.core.arrays import Floats, Ints, Sparse, indices, offsets
from pyomo_splt.core.jit import kernel
from pyomo_splt.core.lanes import LANES
from pyomo_splt.core.moves import UPPER, VALUE, Moves


@kernel
def _rows_for(flows: LaneFlows, arcs: Ints) -> None:
    """Give each of these arcs a row of flows."""
    for a in arcs:
        row_for(flows, a)


class SingleMoves:
    """A copy of the bundles' flows and cycles as `moves`, with a move for each lane of a cycle.

    A *slot* is a place in a bundle's flattened rows of flow. Each slot that a move touches is
    one variable.
    """

    def __init__(
        self, members: list[tuple[LaneFlows, Members, Ints]], effect: Sparse, linear: Floats
    ) -> None:
        self._slots: list[tuple[Floats, Ints]] = []
        directions = []
        cycles = []
        for flows, membership, moves in members:
            direction, cycle = _by_lane(flows, membership, moves)
            slot, place = np.unique(direction.idx, return_inverse=True)
            self._slots.append((flows.x.reshape(-1), slot))
            directions.append(direction._replace(idx=indices(place)))
            cycles.append((membership.effect[cycle], membership.sign[cycle]))
        self._first = offsets([len(slot) for _, slot in self._slots])
        box = np.zeros((self._first[-1], 3))
        box[:, VALUE] = np.concatenate([x[slot] for x, slot in self._slots])
        box[:, UPPER] = np.inf
        effect_of, sign = map(np.concatenate, zip(*cycles, strict=True))
        direction = Sparse.join(directions, self._first)
        self.moves = Moves(indices([]), box, direction, effect_of, sign, effect, linear)

    def write_back(self) -> None:
        """Copy the moves' variables back into the bundles' flows."""
        for (x, slot), first in zip(self._slots, self._first, strict=False):
            x[slot] = self.moves.box[first : first + len(slot), VALUE]


def _by_lane(flows: LaneFlows, members: Members, moves: Ints) -> tuple[Sparse, Ints]:
    """Return a direction over the slots for each lane with room round a cycle; and those cycles."""
    arcs = Sparse(members.ptr, members.arc, members.arc).take(moves)
    _rows_for(flows, arcs.idx)
    owner = arcs.owners()
    position = np.arange(len(owner)) - arcs.ptr[owner]
    losing_count = (members.mid - members.ptr)[moves]
    gains = position >= losing_count[owner]

    # By segment (losing, then gaining), move and lane: whether all the segment's arcs have flow.
    has_room = np.ones((2, len(moves), LANES), bool)
    np.logical_and.at(has_room, (gains.astype(int), owner), flows.x[flows.row[arcs.idx]] > 0)
    # Only lane 0 may add flow round a circuit, of which one segment is empty.
    nothing_gains = (members.mid[:-1] == members.ptr[1:])[moves]
    has_room[0, losing_count == 0, 1:] = False
    has_room[1, nothing_gains, 1:] = False

    move, lane = np.nonzero(has_room.any(axis=0))
    by_row = Sparse(arcs.ptr, flows.row[arcs.idx], np.where(gains, 1.0, -1.0)).take(move)
    slots = by_row.idx.astype(np.int64) * LANES + lane[by_row.owners()]
    return by_row._replace(idx=slots), moves[move]
