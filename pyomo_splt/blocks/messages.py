"""The subproblem that the master poses to a batch of blocks, and what comes back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo_splt.core.arrays import Floats, Ints, Sparse
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.evaluate import Totals
from pyomo_splt.core.moves import Moves


class GapRequest(NamedTuple):
    """Measure the gap of the problem linearised with these slopes."""

    prices: Floats
    with_cost: bool = True  # Whether that linearisation includes the blocks' linear costs.
    give_up: float = math.inf  # A pass that takes no step may end once its gap is past this.
    shares: bool = False  # Get ready for a step in the trips.
    duals: bool = False  # Return the multipliers of the blocks' rows.


class StepRequest(NamedTuple):
    """Solve each block's subproblem, and keep its step until the master has decided on it."""

    radius: float  # The trust region's size, α of §3.1.
    sigma: float = 1.0  # The scaling factor σ. Zero gives the linear approximation.
    chained: bool = False  # Each block sees the steps of those before it in the batch.
    in_team: bool = False  # Each block also sees the steps of the team's other batches.
    checked: bool = True  # The master checks the step, and so needs its predicted value.
    full_mesh: bool = False  # Solve over the whole mesh, not its two segments nearest x.
    eta0: float = 0.01  # The least acceptable η-ratio, η₀ of §5.3.


class MoveRequest(NamedTuple):
    """Keep the moves that the step has found, for a descent along all of them."""

    # Take an unchecked step at once, and add a survey with these arguments.
    survey: tuple[float, bool] | None = None
    stiff: bool = False  # Some terms are so stiff that the sweep may need to undo a block's step.
    negligible: float = 0.0  # A block whose gap is below this may stay where it is.
    # A network on HiGHS may stay where it is if it has just measured a gap below this.
    sweepable: float = 0.0


class Request(NamedTuple):
    """One visit to each block of a batch at these totals, to do the parts that are given."""

    totals: Floats
    gap: GapRequest | None = None
    step: StepRequest | None = None
    moves: MoveRequest | None = None
    deadline: Deadline = Deadline()


@dataclass(eq=False)
class Proposal:
    """A batch's reply to a `Request`. Each block adds its own figures."""

    change: Floats  # Of the totals.
    linear: float = 0.0  # The change of the linear cost.
    predicted: float = 0.0  # The subproblems' value: h^PL, or h^S for the network kernel.
    gap: float = 0.0  # −min h^L at `prices`; without prices, an estimate.
    bounded: bool = True  # False: h^L has no minimum, and `gap` is over a box around x.
    duals: list[Floats] = field(default_factory=list)
    distances: list[Floats] = field(default_factory=list)  # To the `chosen` nodes, by bundle.
    length: float = math.inf  # ‖d‖∞, where it was measured.
    count: int = 0  # Of the moves.
    # `gap` holds only once these terms' prices have shifted so far: a vector for each block that asks.
    lifts: list[Sparse] = field(default_factory=list)
    # A `mover.Survey`. That module imports this one, so the type cannot be named here.
    survey: Any = None  # The moves' effects, if `MoveRequest.survey` asked for them.


# Called after each block, with the totals and the batch's change so far, to bring in other threads' steps.
KeepUp = Callable[[Totals, Floats], None]


class Stride(NamedTuple):
    """A step of blocks on HiGHS, with what is needed to shorten the step."""

    point: Sparse  # Where the whole step leads.
    changed: Ints  # The places in `point.value` that the step changes.
    before: Floats  # The values at those places before the step.
    moves: Moves | None
