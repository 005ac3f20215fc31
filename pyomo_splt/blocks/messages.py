"""The subproblem that the master poses to a batch of blocks, and what comes back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pyomo_splt.core import moves
from pyomo_splt.core.arrays import Floats, Ints, Sparse, floats, indices, offsets
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.moves import Moves
from pyomo_splt.core.terms import Terms


@dataclass(frozen=True, eq=False)
class Request:
    terms: Terms  # The master leaves them out, since a `Resident` has them.
    totals: Floats
    guess: Sparse | None = None  # A starting point should keep as much of this as it can.
    prices: Floats | None = None  # Measure the gap of the problem linearised with these slopes.
    with_cost: bool = True  # Whether that linearisation includes the blocks' linear costs.
    duals: bool = False  # Return its row multipliers.
    sigma: float = 1.0  # σ of §3.1; zero gives the linear approximation.
    radius: float = 0.0  # α; zero asks for no step.
    chained: bool = False  # Each block sees the steps of those before it in the batch.
    checked: bool = True  # The master checks the step, and so needs its predicted value.
    moves: bool = False
    stiff: bool = False  # Some terms are so stiff that the sweep may need to undo a block's step.
    full_mesh: bool = False  # Solve over the whole mesh, not its two segments nearest x.
    eta0: float = 0.01
    negligible: float = 0.0  # A block whose gap is below this may stay where it is.
    sweepable: float = 0.0  # So may a network on HiGHS that has just measured a gap below this.
    deadline: Deadline = field(default_factory=Deadline)


@dataclass(eq=False)
class Proposal:
    """`point` holds the full step, and `changed` and `before` shorten it. They stay with the batch."""

    change: Floats  # Of the totals.
    point: Sparse | None = None
    changed: Ints = field(default_factory=lambda: indices([]))
    before: Floats = field(default_factory=lambda: floats([]))
    linear: float = 0.0  # The change of the linear cost.
    predicted: float = 0.0  # The subproblems' value: h^PL, or h^S for the network kernel.
    gap: float = 0.0  # −min h^L at `prices`; without prices, an estimate.
    bounded: bool = True  # False: h^L has no minimum, and `gap` is over a box around x.
    moves: Moves | None = None
    duals: list[Floats] = field(default_factory=list)
    length: float = math.inf  # ‖d‖∞, where it was measured.
    count: int = 0  # Of the moves.
    # `gap` holds only once these terms' prices have shifted so far: a vector for each block that asks.
    lifts: list[Sparse] = field(default_factory=list)

    def shorten(self, fraction: float) -> None:
        if fraction != 1.0 and self.point is not None:
            full = self.point.value[self.changed]
            self.point.value[self.changed] = self.before + fraction * (full - self.before)


def join(parts: Sequence[Proposal], change: Floats) -> Proposal:
    """One proposal for consecutive runs of blocks, whose steps together change t by `change`."""
    whole = Proposal(
        change,
        linear=math.fsum(p.linear for p in parts),
        predicted=math.fsum(p.predicted for p in parts),
        gap=math.fsum(p.gap for p in parts),
        bounded=all(p.bounded for p in parts),
        duals=[y for p in parts for y in p.duals],
        lifts=[lift for p in parts for lift in p.lifts],
    )
    points = [p.point for p in parts if p.point is not None]
    if points:
        first = offsets([len(point.idx) for point in points])
        whole.point = Sparse.join(points)
        whole.changed = np.concatenate([p.changed + first[i] for i, p in enumerate(parts)])
        whole.before = np.concatenate([p.before for p in parts])
        found = [p.moves for p in parts if p.moves is not None]
        if found:
            whole.moves = moves.join(found, len(change), first)
    return whole
