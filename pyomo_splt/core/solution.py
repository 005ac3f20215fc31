"""What a solve returns."""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints, Sparse


class Status(enum.StrEnum):
    """How a solve has ended."""

    CONVERGED = "converged"
    LOCALLY_OPTIMAL = "locally_optimal"  # Only of a design.
    STALLED = "stalled"
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    INTERRUPTED = "interrupted"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"

    @property
    def denies_optimum(self) -> bool:
        """Whether the problem is proved to have no optimum, so that no point is returned."""
        return self in (Status.INFEASIBLE, Status.UNBOUNDED)

    @property
    def is_conclusive(self) -> bool:
        """Whether the solve has proved an optimum, or that there is none."""
        return self == Status.CONVERGED or self.denies_optimum


def relative(distance: float, objective: float) -> float:
    """Return a distance as a share of the objective, or the distance itself if the objective is zero."""
    return distance / (abs(objective) or 1.0)


@dataclass(frozen=True)
class Iteration:
    """One row of the history. It describes the point that the iteration started from."""

    iteration: int
    seconds: float
    objective: float
    bound: float | None  # The best certified bound so far.
    gap: float  # Relative.
    certified: bool  # False where `gap` is an estimate.
    violation: float = 0.0  # Of the coupling rows, relative.
    sigma: float = 0.0
    alpha: float = 0.0
    moves: int = 0
    master_seconds: float = 0.0
    block_seconds: float = 0.0
    bytes: int = 0  # Sent to workers and back.
    busy: dict[str, float] = field(default_factory=dict)  # Each worker's seconds on blocks so far.


class Balance(NamedTuple):
    """The multipliers and the accuracy of the trips, in a problem whose demand varies."""

    origins: Floats  # By block, the multiplier of its total.
    # By block: nodes, and the multipliers of their totals.
    destinations: dict[int, tuple[Ints, Floats]]
    residual: float | None  # Σ |trips − those that the costs call for| / Σ trips.
    gap: float | None  # The trips' part of the relative gap.

    def of_pairs(self, block: int, nodes: Ints) -> Floats:
        """Return the sum of the two ends' multipliers, for a trip from the block to each of these nodes."""
        if block not in self.destinations:
            return self.origins[block] + np.zeros(len(nodes))
        known, multipliers = self.destinations[block]
        return self.origins[block] + multipliers[np.searchsorted(known, nodes)]

    def section(self, span: slice) -> "Balance":
        """Return the balance of the blocks in this span, which are numbered from zero again."""
        inside = range(span.start, span.stop)
        kept = {q - span.start: found for q, found in self.destinations.items() if q in inside}
        return self._replace(origins=self.origins[span], destinations=kept)


class Basis(NamedTuple):
    """Which variables, and which rows' slacks, are basic at a vertex of a linear problem."""

    columns: Flags  # The blocks' variables, and then the coupling rows' totals.
    rows: Flags  # The blocks' rows, and then the coupling rows.


@dataclass(eq=False)
class Solution:
    """The status, the point and the evidence with which a solve has ended."""

    status: Status
    message: str = ""
    by_rounding: bool = False  # Rounding, and not the gap, decided the status.
    conflict: tuple[int, Ints] | None = None  # An infeasible block, and rows that show it.
    # The coupling rows' weights in a proof of infeasibility. A positive one presses on the upper side.
    coupling_weights: Floats | None = None
    # One vector for each block. Treat it as a mere sequence, since `assign` on workers keeps its vectors packed.
    point: list[Sparse] | None = None
    feasible: bool = False
    totals: Floats | None = None
    prices: Floats | None = None  # f′(t); on a coupling row, its multiplier.
    duals: list[Floats] | None = None  # For each block's rows, where asked for.
    basis: Basis | None = None  # Where the simplex method has found the point.
    balance: Balance | None = None
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None  # The relative gap.
    rounding: float = 0.0  # The objective's rounding error, where the solver knows it.
    iterations: int = 0
    seconds: float = 0.0
    algorithm: str = ""
    subsolver: str = ""
    workers: int = 0
    history: list[Iteration] = field(default_factory=list)
