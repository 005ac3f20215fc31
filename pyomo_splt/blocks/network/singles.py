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
    for a in arcs:
        row_for(flows, a)


class SingleMoves:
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
        for (x, slot), first in zip(self._slots, self._first, strict=False):
            x[slot] = self.moves.box[first : first + len(slot), VALUE]


def _by_lane(flows: LaneFlows, members: Members, moves: Ints) -> tuple[Sparse, Ints]:
    """A direction over the flat rows for each lane that has room round a cycle, and that cycle."""
    arcs = Sparse(members.ptr, members.arc, members.arc).take(moves)
    _rows_for(flows, arcs.idx)
    owner = arcs.owners()
    gains = np.arange(len(owner)) - arcs.ptr[owner] >= (members.mid - members.ptr)[moves][owner]
    full = np.ones((2, len(moves), LANES), bool)
    np.logical_and.at(full, (1 * gains, owner), flows.x[flows.row[arcs.idx]] > 0)
    for side, empty in enumerate((members.mid == members.ptr, members.mid[:-1] == members.ptr[1:])):
        full[side, empty[moves], 1:] = False
    move, lane = np.nonzero(full.any(axis=0))
    found = Sparse(arcs.ptr, flows.row[arcs.idx], np.where(gains, 1.0, -1.0)).take(move)
    slots = found.idx.astype(np.int64) * LANES + lane[found.owners()]
    return found._replace(idx=slots), moves[move]
