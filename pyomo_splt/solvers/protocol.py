"""What a solver must offer the loop, and what the loop offers it.

The loop calls `start`, then `evidence` and `step` in turn, and at last `finish`. It owns the clock, the limits, Ctrl-C,
the history, the log and the checkpoint. The first three calls may raise a `Stop` or `OutOfTime` from any depth.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.budget import Budget, Stop
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.core.solution import Solution, Status


class Snapshot(NamedTuple):
    """What a solver starts from, and what it leaves to a checkpoint or to the next solver. None is unknown."""

    point: Sparse | None = None  # A vector for each block.
    multiplier: Floats | None = None  # Of the coupling rows,
    rho: Floats | None = None  # and their penalties' weights.
    margin: Floats | None = None  # Of the poles.


@dataclass(frozen=True, eq=False)
class Task:
    problem: Problem
    options: Options
    start: Snapshot = Snapshot()
    duals: bool = False  # Whether those of the blocks' rows are wanted.
    # Whether `rel_gap` is relative to Σ f′(t)·t, and not to the objective.
    planners_gap: bool = False


class Measurement(NamedTuple):
    """What is known of the present point, for an objective that is minimised."""

    objective: float
    bound: float = -math.inf
    gap: float = math.inf  # Relative.
    certified: bool = False
    violation: float = 0.0
    stop: Stop | None = None  # The verdict that these figures support, if any.
    sigma: float = 1.0
    alpha: float = math.inf
    moves: int = 0


class Handover(Stop):
    """A solver asks that the next one try. If that fails too, this one goes on."""

    def __init__(self, why: str) -> None:
        super().__init__(Status.STALLED, why)


class Context(Protocol):
    budget: Budget

    @property
    def can_hand_over(self) -> bool:
        """Whether a solver is left to try."""

    def open_pool(self, threads_pay: bool) -> Pool:
        """The processors that the options ask for. The loop closes them."""

    def solve_aside(self, solver: str, task: Task) -> Solution:
        """Solve an auxiliary problem in this process, on the same clock, with no log and no history."""


class Solver(Protocol):
    description: str  # For the log.
    default_limit: int | None  # On iterations, where the user set none.

    def start(self, start: Snapshot) -> None: ...

    def evidence(self) -> Measurement: ...

    def step(self) -> Stop | None: ...

    def snapshot(self) -> Snapshot:
        """The present point; or after `finish`, the one that it returned."""

    def finish(self, stop: Stop) -> Solution:
        """The best point with its figures. The status is that of `stop`, unless the point proves to be optimal."""


class SolverKind(Protocol):
    """A solver's package. Its `__init__` loads nothing slow, so that asking costs nothing."""

    def accepts(self, task: Task) -> bool: ...

    def create(self, task: Task, context: Context) -> Solver:
        """For the first solver the clock has not started, so this is where kernels load and clusters start."""
