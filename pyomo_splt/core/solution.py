"""What a solve returns."""

import enum
from dataclasses import dataclass, field

from pyomo_splt.core.arrays import Floats, Ints, Sparse


class Status(enum.StrEnum):
    CONVERGED = "converged"
    STALLED = "stalled"
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    INTERRUPTED = "interrupted"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"


@dataclass(frozen=True)
class Iteration:
    """One row of the history. It describes the point that the iteration started from."""

    iteration: int
    seconds: float
    objective: float
    bound: float | None  # The best certified bound so far.
    gap: float  # Relative.
    certified: bool  # False where `gap` is an estimate.
    violation: float  # Of the coupling rows, relative.
    sigma: float
    alpha: float
    moves: int
    master_seconds: float
    block_seconds: float
    bytes: int  # Sent to workers and back.
    busy: dict[str, float]  # For each worker, its seconds on blocks since the start.


@dataclass(eq=False)
class Solution:
    status: Status
    message: str = ""
    by_rounding: bool = False  # Rounding, and not the gap, decided the status.
    conflict: tuple[int, Ints] | None = None  # An infeasible block, and rows that show it.
    point: list[Sparse] | None = None  # One vector for each block.
    feasible: bool = False
    totals: Floats | None = None
    prices: Floats | None = None  # f′(t); on a coupling row, its multiplier.
    duals: list[Floats] | None = None  # For each block's rows, where asked for.
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None  # Relative.
    iterations: int = 0
    seconds: float = 0.0
    algorithm: str = ""
    subsolver: str = ""
    workers: int = 0
    history: list[Iteration] = field(default_factory=list)
