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
from pyomo_splt.core.solution import Basis, Solution, Status


class Snapshot(NamedTuple):
    """What a solver starts from, and what it leaves to a checkpoint or to the next solver. None is unknown."""

    point: Sparse | None = None  # A vector for each block.
    multiplier: Floats | None = None  # The coupling rows' multipliers.
    rho: Floats | None = None  # The weights of the coupling rows' penalties.
    margin: Floats | None = None  # The poles' margins.
    # Whether the point only shows where a joint function is defined, and so says nothing of the optimum.
    is_domain_point: bool = False
    # How far an unfinished solver has come, if that is beyond the point. A checkpoint keeps it in the point's place.
    iterate: Sparse | None = None
    basis: Basis | None = None  # The optimal basis of a similar linear problem.


@dataclass(frozen=True, eq=False)
class Task:
    """A problem, with all that a solver needs to know of what is wanted."""

    problem: Problem
    options: Options
    start: Snapshot = Snapshot()
    duals: bool = False  # Whether the duals of the blocks' own rows are wanted.
    # Whether `rel_gap` is relative to Σ f′(t)·t, and not to the objective.
    planners_gap: bool = False


class Measurement(NamedTuple):
    """What is known of the present point, for an objective that is minimised."""

    objective: float
    bound: float = -math.inf
    gap: float = math.inf  # Relative.
    certified: bool = False  # False where the gap is only an estimate.
    violation: float = 0.0  # Of the coupling rows, relative.
    stop: Stop | None = None  # The verdict that these figures support, if any.
    sigma: float = 1.0  # The thesis's scale factor σ.
    alpha: float = math.inf  # The trust region's radius α.
    moves: int = 0  # The moves of the last sweep.


class Handover(Stop):
    """A solver's request that the next solver try. If no later solver succeeds, the one that asked goes on."""

    def __init__(self, why: str) -> None:
        super().__init__(Status.STALLED, why)


class Context(Protocol):
    """What the loop offers a solver."""

    budget: Budget

    @property
    def can_hand_over(self) -> bool:
        """Whether a solver is left to try."""

    def open_pool(self, threads_pay: bool) -> Pool:
        """Return the processors that the options ask for. The loop closes them."""

    def solve_aside(self, solver: str, task: Task) -> Solution:
        """Solve an auxiliary problem in this process, on the same clock, with no log and no history."""


class Solver(Protocol):
    """The five methods through which the loop runs a solver."""

    description: str  # For the log.
    default_limit: int | None  # On iterations, where the user set none.

    def start(self, start: Snapshot) -> None:
        """Find a first point, from as much of the snapshot as is known."""

    def evidence(self) -> Measurement:
        """Measure the present point, and say which verdict the figures support."""

    def step(self) -> Stop | None:
        """Move to the next point. Return a reason to stop, if the step has found one."""

    def snapshot(self) -> Snapshot:
        """Return the present point; or after `finish`, the point that `finish` returned."""

    def finish(self, stop: Stop) -> Solution:
        """Return the best point with its figures, and the status of `stop` unless the point proves optimal."""


class SolverKind(Protocol):
    """A solver's package. Its `__init__` loads nothing slow, so that asking costs nothing."""

    def accepts(self, task: Task) -> bool:
        """Return whether this kind of solver can solve the task."""

    def create(self, task: Task, context: Context) -> Solver:
        """Make a solver. Load kernels and start clusters here: for the first solver, the clock has not started."""
