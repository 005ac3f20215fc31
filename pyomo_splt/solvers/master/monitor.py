"""Looking, after each step, for signs that the problem is unbounded or infeasible, or that the solve has stalled."""

import math
from collections.abc import Callable

from pyomo_splt.core.budget import Stop
from pyomo_splt.core.solution import Status
from pyomo_splt.solvers.master import start
from pyomo_splt.solvers.master.coupling import Coupling
from pyomo_splt.solvers.master.infeasibility import refute
from pyomo_splt.solvers.master.plan import Plan
from pyomo_splt.solvers.master.poles import Poles
from pyomo_splt.solvers.master.progress import Progress
from pyomo_splt.solvers.master.second_opinion import SecondOpinion
from pyomo_splt.solvers.master.stopping import Assessment
from pyomo_splt.solvers.verdicts import unsettled

_RUNAWAY = 1e12  # A growth of x that suggests an unbounded problem.
_REFUTE_EVERY = 4  # Iterations between tries at proving the coupling rows infeasible.
_MENDING = 0.5  # A large problem is spared the try if its violation has fallen to this share.
_STUCK = 2  # Such tries that lifted prices spoil, after which a linear program decides.
# After so many iterations with no bound, generating routes is the better way to one.
_UNBOUNDED_PASSES = 50


class Monitor:
    def __init__(
        self, plan: Plan, opinion: SecondOpinion, ask: Callable[[Assessment, str], Stop | None]
    ) -> None:
        """`ask` turns to another solver about a point."""
        self.state = opinion.state
        self.rule = opinion.rule
        self.plan = plan
        self.opinion = opinion
        self.ask = ask
        self._progress = Progress()
        self._violation = math.inf  # When infeasibility was last considered.
        self._stuck = 0
        self._checked_rays = self._checked_rows = False

    def growth(self, now: Assessment, iterations: int) -> Stop | None:
        """For a point whose linearised problem has no minimum. Steps may then grow, and so may x for ever."""
        state = self.state
        size = state.recount()
        state.reach = max(state.reach, 10 * size)
        if not self._checked_rays:
            self._checked_rays = True
            if stop := start.check_bounded(state, self.rule.feasible(now)):
                return stop
        if size > _RUNAWAY * state.scale:
            return self.ask(now, "x is running away")
        overdue = iterations >= _UNBOUNDED_PASSES and self.opinion.has_columns
        return (
            self.ask(now, "the blocks give no bound")
            if overdue and self.opinion.context.can_hand_over
            else None
        )

    def rows(
        self, now: Assessment, iterations: int, coupling: Coupling, poles: Poles
    ) -> Stop | None:
        """While no point has been feasible, try from time to time to prove that none is."""
        state = self.state
        if not (coupling.binding or len(poles.term)) or iterations % _REFUTE_EVERY:
            return None
        mending, self._violation = now.violation < _MENDING * self._violation, now.violation
        if mending and not self.plan.always_certify:
            return None
        proof = refute(state, coupling, poles)
        self._stuck = self._stuck + 1 if not mending and (state.lifts or not state.bounded) else 0
        if (
            not proof
            and self._stuck == _STUCK
            and self.opinion.has_columns
            and not self._checked_rows
        ):
            self._checked_rows = True
            return self.opinion.refute()
        if not proof or self.plan.networks:
            return proof
        # A general block's point may be so remote that its rounding mimics a proof.
        checked, self._checked_rows = self._checked_rows, True
        second = None if checked else start.check_feasible(state)
        return proof if second and second.status == Status.INFEASIBLE else second

    def progress(
        self, now: Assessment, gap: float, margins_moved: bool, patience: int
    ) -> Stop | None:
        """So many iterations without a gain count as a stall."""
        progress, rule = self._progress, self.rule
        breach = now.violation / rule.options.feasibility_tol * rule.tolerance(now)
        progress.note(now, gap, max(now.priced_violation, breach), margins_moved)
        if progress.idle == patience // 5 and (stop := start.mend(self.state)):
            return stop
        if progress.idle <= patience:
            return None
        if gap <= now.noise + 4 * now.rounding and rule.networks and not now.violation:
            return unsettled()
        stalled = Stop(Status.STALLED, "no further progress was possible")
        return stalled if self.opinion.context.can_hand_over else self.ask(now, "") or stalled
