"""Decomposition as a solver: a pass over the blocks by the chosen method, and then any move sweep."""

from dataclasses import replace
from functools import partial

from pyomo_splt.blocks.messages import GapRequest, MoveRequest
from pyomo_splt.blocks.warmup import rehearse
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.solvers.decomposition.accelerated import asynchronous
from pyomo_splt.solvers.decomposition.accelerated import bgs as accelerated_bgs
from pyomo_splt.solvers.decomposition.accelerated import pbgs as accelerated_pbgs
from pyomo_splt.solvers.decomposition.accelerated import pbj as accelerated_pbj
from pyomo_splt.solvers.decomposition.method import Method
from pyomo_splt.solvers.decomposition.steps import Steps
from pyomo_splt.solvers.decomposition.sweep.effort import (
    GENERAL,
    KERNEL,
    NETWORKS_ON_HIGHS,
    Effort,
    SweepSettings,
)
from pyomo_splt.solvers.decomposition.sweep.rounds import Sweep
from pyomo_splt.solvers.decomposition.sweep.trips import STIFF, THOROUGH, USUAL, step_trips
from pyomo_splt.solvers.decomposition.thesis import bgs, fw, ltr, pbgs, pl, pltr, rg, splt
from pyomo_splt.solvers.decomposition.warmup import compiling_ahead
from pyomo_splt.solvers.master import gaps
from pyomo_splt.solvers.master.plan import Plan, make_plan
from pyomo_splt.solvers.master.solver import BlockSolver
from pyomo_splt.solvers.master.stopping import Assessment
from pyomo_splt.solvers.master.trips import VariableTrips, trips_of
from pyomo_splt.solvers.protocol import Context, Task

# The method that each name of an algorithm stands for, when the sweep is off.
METHODS: dict[str, type[Method]] = {
    "splt": splt.Splt,
    "pbj": splt.Splt,
    "bgs": bgs.BlockGaussSeidel,
    "pbgs": pbgs.ParallelBlockGaussSeidel,
    "async": asynchronous.Asynchronous,
    "pltr": pltr.PiecewiseLinearTrustRegion,
    "ltr": ltr.LinearTrustRegion,
    "pl": pl.PiecewiseLinear,
    "fw": fw.FrankWolfe,
    "rg": rg.ReducedGradient,
}
# With the sweep on, three methods have forms of our own. The others are simply followed by the sweep.
METHODS_BEFORE_SWEEP: dict[str, type[Method]] = METHODS | {
    "pbj": accelerated_pbj.ParallelBlockJacobi,
    "bgs": accelerated_bgs.BlockGaussSeidel,
    "pbgs": accelerated_pbgs.ParallelBlockGaussSeidel,
}
_NEGLIGIBLE = 0.1  # The share of the tolerance that idle blocks, or a sweep, may leave.


def _choose_algorithm(problem: Problem, options: Options, pool: Pool) -> str:
    """Return the algorithm that the options name, or the one that "auto" means for this problem."""
    suits_joint = options.algorithm in ("auto", "pltr", "ltr") and not options.accelerate
    if problem.joint is not None and not suits_joint:
        raise OptionError(
            "the objective is no sum of terms f(c·x), so only 'pltr' and 'ltr' apply, without 'accelerate'"
        )
    if options.algorithm != "auto":
        return options.algorithm
    if problem.joint is not None:
        return "pltr"
    return "bgs" if pool.processors == 1 and not pool.workers else "pbgs"


def _plan(problem: Problem, task: Task, pool: Pool) -> Plan:
    """Plan the solve for this pool, and load the kernels that this process will need."""
    algorithm = _choose_algorithm(problem, task.options, pool)
    plan = make_plan(problem, replace(task.options, algorithm=algorithm), pool)
    local_batches = [] if pool.workers else plan.batches
    with compiling_ahead():
        rehearse(local_batches, task.start.point is not None)
    return plan


class Decomposition(BlockSolver):
    """Moves the point by a step in any variable trips, a pass of the method, and any sweep."""

    def __init__(self, task: Task, context: Context) -> None:
        trips = trips_of(task.problem)
        super().__init__(task, context, trips, partial(_plan, trips.problem, task))
        plan = self.plan
        self.steps = Steps(self.state, task.options.eta0)
        with_sweep = " with the move sweep" if plan.accelerate else ""
        self.description = f"{plan.algorithm}{with_sweep}, subsolver {plan.subsolver}"
        self.sweeps_multipliers = self.coupling.binding and plan.accelerate and plan.networks
        if not plan.accelerate:
            self.patience *= 10  # Without the sweep, the gap falls far more slowly.
        if self.sweeps_multipliers:
            # The multipliers of nearly dependent rows wander for a while, and then settle.
            self.patience *= 3
        effort = Effort(plan.work, self._sweep_settings(), self.coupling.binding)
        self.sweep = Sweep(self.steps, effort, self.coupling if self.sweeps_multipliers else None)

    def _sweep_settings(self) -> SweepSettings:
        if self.plan.subsolver == "network":
            return KERNEL
        return NETWORKS_ON_HIGHS if self.plan.networks else GENERAL

    def _begin(self, from_guess: bool) -> None:
        """Set the method up, now that each block has a point."""
        state = self.state
        if isinstance(state.trips, VariableTrips) and not (from_guess or state.trips.has_start):
            # The first radius comes from the size of the flows, so the trips need a first step.
            state.recount()
            gaps.measure(state, GapRequest(state.prices(), shares=True))
            step_trips(state, USUAL, None)
        self._measure_scale()
        name = self.plan.algorithm
        if self.plan.accelerate:
            self.method = METHODS_BEFORE_SWEEP[name](self.steps, self.options, state.reach)
        else:
            self.method = METHODS[name](self.steps, self.options, state.scale)

    def _step_sizes(self) -> tuple[float, float]:
        return self.method.sigma, self.method.alpha

    def _pass(self, now: Assessment, certify: bool) -> None:
        """Find the gap at `now`. With the sweep and fixed trips, the same pass also steps the blocks."""
        if self.plan.accelerate and not self.state.trips.vary:
            self._find_moves(now, GapRequest(now.prices) if certify else None)
        else:
            gaps.measure(self.state, GapRequest(now.prices, shares=True))

    def _find_moves(self, now: Assessment, gap: GapRequest | None) -> None:
        """Run one iteration of the method, in which the blocks keep their moves for the sweep."""
        plan = self.plan
        blocks = len(self.state.problem.blocks)
        negligible = _NEGLIGIBLE * self.rule.tolerance(now) / blocks
        sweepable = 0.0
        if plan.networks and not plan.always_certify:
            # Degenerate moves can block the sweep. So either the gap halves, or some block steps.
            sweepable = 0.5 * self.gap / blocks
        moves = MoveRequest(self.sweep.survey, plan.stiff, negligible, sweepable)
        self.steps.begin_pass(gap, moves)
        self.method.iterate()

    def _descend(self, now: Assessment) -> None:
        """Do the parts of the iteration that `_pass` has not done."""
        if self.state.trips.vary:
            self._step_trips()
        if self.plan.accelerate:
            self._run_sweep(now)
        else:
            self.steps.begin_pass(None, self.method.moves)
            self.method.iterate()

    def _step_trips(self) -> None:
        """Step the variable trips, with the settings that suit the problem."""
        rerouting = self.sweep.rerouting() if self.plan.subsolver == "network" else None
        if self.plan.stiff:
            settings = STIFF
        elif self.plan.work < Effort.LEAST_PASS:
            settings = THOROUGH
        else:
            settings = USUAL
        step_trips(self.state, settings, rerouting)

    def _run_sweep(self, now: Assessment) -> None:
        """Minimise over the blocks' moves. If the trips have just stepped, find the moves first."""
        gap = self.gap
        if self.state.trips.vary:
            self._find_moves(now, None)
            gap = max(self.state.gap.total, 0.0)
        floor = 0.0 if self.coupling.binding else _NEGLIGIBLE * self.rule.tolerance(now)
        magnitude = max(now.magnitude, self.rule.unit(now))
        self.left = self.sweep.run(gap, magnitude, floor)
