"""A multiplier that is only rounding must not cost a block its bound."""

import numpy as np

from pyomo_splt.blocks.highs.segments import SegmentProgram
from pyomo_splt.blocks.highs.vectors import closable, room_of
from pyomo_splt.core.arrays import Sparse


def test_a_slack_does_not_gain_from_a_multiplier_of_next_to_nothing():
    # Row 0 holds a variable that costs 1, and row 1 a slack that costs nothing.
    program = SegmentProgram(Sparse.of([0, 1, 2], [0, 1], [1.0, 1.0]), 2)
    program.y[:] = 1.0, 1e-19
    x = np.array([1.0, 0.0])
    room = room_of(x, np.zeros(2), np.full(2, np.inf))
    slope = np.array([1.0, 0.0, -1.0, 0.0])
    reduced, noise, _ = program.without_dust(slope, np.minimum(room, 100.0), np.zeros(4))
    assert program.y.tolist() == [1.0, 0.0]
    assert closable(reduced, noise, room, x, np.ones(2)) == (0.0, True)
