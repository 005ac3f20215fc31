"""Looking, after each step, for signs that the problem is unbounded or infeasible, or that the solve has stalled."""

import math
from collections.abc import Callable

from pyomo_splt.core.budget import Stop
from pyomo_splt.core.solution import Status
from pyomo_splt.solvers.master import start
from pyomo_splt.solvers.master.coupling import Coupling
from pyomo_splt.solvers.master.infeasibility import refute
from pyomo_splt.solvers.master.poles import Poles
from pyomo_splt.solvers.master.second_opinion import SecondOpinion
from pyomo_splt.solvers.master.stopping import Assessment
from pyomo_splt.solvers.verdicts import no_progress, unsettled

_RUNAWAY = 1e12  # A growth of x that suggests an unbounded problem.
_REFUTE_EVERY = 4  # Iterations between tries at proving the coupling rows infeasible.
_MENDING = 0.5  # A large problem is spared the try if its violation has fallen to this share.
_STUCK = 2  # Such tries that lifted prices spoil, after which a linear program decides.
# After so many iterations with no bound, generating routes is the better way to one.
_UNBOUNDED_PASSES = 50


class Monitor:
    """Watches the iterations for unboundedness, infeasibility and stalls."""

    def __init__(
        self, opinion: SecondOpinion, ask: Callable[[Assessment, str], Stop | None]
    ) -> None:
        """`ask` turns to another solver about a point."""
        self.opinion = opinion
        self.ask = ask
        self.state = opinion.state
        self.rule = opinion.rule
        self.plan = opinion.state.plan
        self._idle = 0  # Iterations since the last gain.
        self._least = math.inf  # The gap at the last gain.
        self._value = math.inf  # The Lagrangian at the last gain.
        self._violation = math.inf  # When infeasibility was last considered.
        self._stuck = 0
        self._checked_rays = False
        self._checked_rows = False

    def growth(self, now: Assessment, iterations: int) -> Stop | None:
        """Let the steps grow where the linearised problem has no minimum, and stop if x would grow for ever."""
        state = self.state
        size = state.recount()
        state.reach = max(state.reach, 10 * size)
        if not self._checked_rays:
            self._checked_rays = True
            stop = start.check_bounded(state, self.rule.feasible(now))
            if stop:
                return stop
        if size > _RUNAWAY * state.scale:
            return self.ask(now, "x is running away")
        overdue = iterations >= _UNBOUNDED_PASSES and self.opinion.has_columns
        if overdue and self.opinion.context.can_hand_over:
            return self.ask(now, "the blocks give no bound")
        return None

    def rows(
        self, now: Assessment, iterations: int, coupling: Coupling, poles: Poles
    ) -> Stop | None:
        """While no point has been feasible, try from time to time to prove that none is."""
        state = self.state
        if not (coupling.binding or len(poles.term)) or iterations % _REFUTE_EVERY:
            return None
        mending = now.violation < _MENDING * self._violation
        self._violation = now.violation
        if mending and not self.plan.always_certify:
            return None
        proof = refute(state, coupling, poles)
        is_spoilt = not mending and (state.gap.lifts or not state.gap.bounded)
        self._stuck = self._stuck + 1 if is_spoilt else 0
        may_ask = self.opinion.has_columns and not self._checked_rows
        if not proof and self._stuck == _STUCK and may_ask:
            self._checked_rows = True
            return self.opinion.refute()
        if not proof or self.plan.networks:
            return proof
        # A general block's point may be so remote that its rounding mimics a proof.
        if self._checked_rows:
            return None
        self._checked_rows = True
        second = start.check_feasible(state)
        if second and second.status == Status.INFEASIBLE:
            return proof
        return second

    def progress(
        self, now: Assessment, gap: float, margins_moved: bool, patience: int
    ) -> Stop | None:
        """Stop after ``patience`` iterations with no new low of the gap and no real change of the objective."""
        rule = self.rule
        breach = now.violation / rule.options.feasibility_tol * rule.tolerance(now)
        measure = max(gap, now.priced_violation, breach)
        changed = abs(self._value - now.lagrangian) > max(1e-3 * gap, 100 * now.rounding)
        self._idle += 1
        if margins_moved or changed or measure < 0.9 * self._least:
            self._least = math.inf if margins_moved else min(measure, self._least)
            self._value = now.lagrangian
            self._idle = 0
        if self._idle == patience // 5:
            stop = start.mend(self.state)
            if stop:
                return stop
        if self._idle <= patience:
            return None
        if gap <= now.noise + 4 * now.rounding and rule.networks and not now.violation:
            return unsettled()
        stalled = no_progress()
        return stalled if self.opinion.context.can_hand_over else self.ask(now, "") or stalled
