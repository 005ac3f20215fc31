"""The thesis's methods as a solver: a pass over the blocks by the chosen method, and then the move sweep."""

from dataclasses import replace
from functools import partial

from pyomo_splt.blocks.messages import GapRequest, MoveRequest
from pyomo_splt.blocks.warmup import rehearse
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.problem import Problem
from pyomo_splt.solvers.decomposition.methods import (
    asynchronous,
    bgs,
    fw,
    ltr,
    pbgs,
    pbj,
    pl,
    pltr,
    rg,
)
from pyomo_splt.solvers.decomposition.methods.trust import Method
from pyomo_splt.solvers.decomposition.steps import Steps
from pyomo_splt.solvers.decomposition.sweep.effort import GENERAL, KERNEL, NETWORKS_ON_HIGHS, Effort
from pyomo_splt.solvers.decomposition.sweep.rounds import Sweep
from pyomo_splt.solvers.decomposition.sweep.trips import STIFF, THOROUGH, USUAL, step_trips
from pyomo_splt.solvers.decomposition.warmup import compiling_ahead
from pyomo_splt.solvers.master import gaps
from pyomo_splt.solvers.master.plan import Plan, make_plan
from pyomo_splt.solvers.master.solver import BlockSolver
from pyomo_splt.solvers.master.stopping import Assessment
from pyomo_splt.solvers.master.trips import VariableTrips, trips_of
from pyomo_splt.solvers.protocol import Context, Task

METHODS: dict[str, type[Method]] = {
    "pbj": pbj.ParallelBlockJacobi,
    "bgs": bgs.BlockGaussSeidel,
    "pbgs": pbgs.ParallelBlockGaussSeidel,
    "async": asynchronous.Asynchronous,
    "pltr": pltr.PiecewiseLinearTrustRegion,
    "ltr": ltr.LinearTrustRegion,
    "pl": pl.PiecewiseLinear,
    "fw": fw.FrankWolfe,
    "rg": rg.ReducedGradient,
}
_NEGLIGIBLE = 0.1  # The share of the tolerance that idle blocks, or a sweep, may leave.


def _plan(problem: Problem, task: Task, pool: Pool) -> Plan:
    options = task.options
    algorithm = task.options.algorithm
    if problem.joint and (algorithm not in ("auto", "pltr", "ltr") or options.accelerate):
        raise OptionError(
            "the objective is no sum of terms f(c·x), so only 'pltr' and 'ltr' apply, without 'accelerate'"
        )
    if algorithm == "auto" and problem.joint is not None:
        algorithm = "pltr"
    elif algorithm == "auto":
        algorithm = "bgs" if pool.processors == 1 and not pool.workers else "pbgs"
    plan = make_plan(problem, replace(options, algorithm=algorithm), pool)
    with compiling_ahead():
        rehearse([] if pool.workers else plan.batches, task.start.point is not None)
    return plan


class Decomposition(BlockSolver):
    def __init__(self, task: Task, context: Context) -> None:
        trips = trips_of(task.problem)
        super().__init__(task, context, trips, partial(_plan, trips.problem, task))
        plan = self.plan
        self.steps = Steps(self.state, task.options.eta0)
        sweep = " with the move sweep" if plan.accelerate else ""
        self.description = f"{plan.algorithm}{sweep}, subsolver {plan.subsolver}"
        self.patience *= 1 if plan.accelerate else 10
        self.sweeps_multipliers = self.coupling.binding and plan.accelerate and plan.networks
        # The multipliers of nearly dependent rows wander for a while, and then settle.
        self.patience *= 3 if self.sweeps_multipliers else 1
        on_highs = NETWORKS_ON_HIGHS if plan.networks else GENERAL
        settings = KERNEL if plan.subsolver == "network" else on_highs
        effort = Effort(plan.work, settings, self.coupling.binding)
        self.sweep = Sweep(self.steps, effort, self.coupling if self.sweeps_multipliers else None)

    def _begin(self, from_guess: bool) -> None:
        state = self.state
        if isinstance(state.trips, VariableTrips) and not (from_guess or state.trips.has_start):
            state.recount()  # The flows need a size.
            gaps.measure(state, GapRequest(state.prices(), shares=True))
            step_trips(state, USUAL, None)
        self._measure_scale()
        self.method = METHODS[self.plan.algorithm](self.steps, self.options, self.plan.accelerate)
        self.method.checked = self.plan.stiff or not self.plan.plain

    def _step_sizes(self) -> tuple[float, float]:
        return self.method.sigma, self.method.alpha

    def _pass(self, now: Assessment, certify: bool) -> None:
        """With the sweep, one pass gives both the gap at `now` and the step from it, unless the trips step first."""
        if self.plan.accelerate and not self.state.trips.vary:
            self._find_moves(now, GapRequest(now.prices) if certify else None)
        else:
            gaps.measure(self.state, GapRequest(now.prices, shares=True))

    def _find_moves(self, now: Assessment, gap: GapRequest | None) -> None:
        plan = self.plan
        blocks = len(self.state.problem.blocks)
        # Degenerate moves can block the sweep. So either the gap halves, or a block steps.
        sweepable = 0.5 * self.gap / blocks if plan.networks and not plan.always_certify else 0.0
        negligible = _NEGLIGIBLE * self.rule.tolerance(now) / blocks
        self.steps.begin_pass(
            gap, MoveRequest(self.sweep.survey, plan.stiff, negligible, sweepable)
        )
        self.method.iterate()

    def _descend(self, now: Assessment) -> None:
        state = self.state
        gap = self.gap
        if state.trips.vary:
            rerouting = self.sweep.rerouting() if self.plan.subsolver == "network" else None
            settings = THOROUGH if self.plan.work < Effort.LEAST_PASS else USUAL
            step_trips(state, STIFF if self.plan.stiff else settings, rerouting)
        if not self.plan.accelerate:
            self.steps.begin_pass(None, self.method.moves)
            self.method.iterate()
            return
        if state.trips.vary:
            self._find_moves(now, None)
            gap = max(state.gap.total, 0.0)
        floor = 0.0 if self.coupling.binding else _NEGLIGIBLE * self.rule.tolerance(now)
        self.left = self.sweep.run(gap, max(now.magnitude, self.rule.unit(now)), floor)
