"""Evidence from other solvers, where the blocks cannot prove what they have found.

The table in `core/fallbacks.py` says which kind of evidence is sought, and when.
"""

import math
from dataclasses import replace

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import EPSILON, Sparse, dot
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.fallbacks import Remedy, Situation, Trouble, remedy_for
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.solvers.master.state import State
from pyomo_splt.solvers.master.stopping import Assessment, Optimum, StoppingRule
from pyomo_splt.solvers.protocol import Context, Handover, Snapshot, Task
from pyomo_splt.solvers.verdicts import unsettled

_TANGENTS = 8  # Tries at a bound by a linear program.


class SecondOpinion:
    """Asks other solvers for a bound, for a proof of infeasibility, or for the optimum."""

    def __init__(self, state: State, rule: StoppingRule, context: Context) -> None:
        self.state = state
        self.rule = rule
        self.context = context
        self.first_objective = math.nan  # At the solver's first point.
        whole = state.trips.whole
        self.has_columns = whole.routed and whole.is_explicit  # Whether `columns` can be asked.
        has_only_terms = not (whole.poles or whole.joint or state.trips.vary)
        self._has_linear_tangent = self.has_columns and has_only_terms
        self._suits_newton = whole.suits_newton
        self._is_last_resort = not context.can_hand_over
        self._tangents_left = _TANGENTS
        self._newton_was_asked = False

    def refute(self) -> Stop | None:
        """Seek a proof of infeasibility by a linear program, which negative circuits do not hinder."""
        found = self._solve_tangent(Options(abs_gap=math.inf))
        if found.status == Status.INFEASIBLE:
            return Stop(found.status, found.message, coupling_weights=found.coupling_weights)
        return None

    def can_bound(self, now: Assessment) -> bool:
        """Return whether `bound` is the remedy for a gap that is no proof."""
        situation = Situation(
            suits_tangents=self._has_linear_tangent and now.convex,
            tangents_are_left=self._tangents_left > 0,
        )
        return remedy_for(Trouble.NO_BOUND, situation) is Remedy.TANGENT_BOUND

    def bound(self, now: Assessment) -> Stop | None:
        """Take for a bound the least value, under all rows, of the objective's tangent at the point.

        The sweep's own multipliers give no bound if they leave an unlimited variable the least bit
        to gain. Return the optimum if the new bound proves it.
        """
        rule = self.rule
        options = Options(rel_gap=0.1 * rule.options.rel_gap, abs_gap=rule.options.abs_gap)
        least = self._solve_tangent(options).bound
        if least is None:
            self._tangents_left = 0
        else:
            self._tangents_left -= 1
            rule.bound = max(rule.bound, least - now.rounding)
        distance, proved = rule.record(now, math.inf, False)
        if not rule.converged(now, distance):
            return None
        rule.bound = min(rule.bound, now.objective)
        return Optimum(rule, now, distance) if proved else None

    def _solve_tangent(self, options: Options) -> Solution:
        """Solve the linear program in which each term is replaced by its tangent at the totals t."""
        state = self.state
        problem = state.trips.whole
        t = state.t
        terms = problem.terms.copy()
        in_objective = problem.terms.table[:, T.KIND] != T.PENALTY
        value, slope, _ = evaluate(terms, t, True)[:, in_objective]
        terms.table[in_objective] = T.power_terms(slope).table
        constant = problem.constant + float(np.sum(value)) - dot(slope, t[in_objective])
        linear = replace(problem, terms=terms, constant=constant, poles=[], joint=None)
        start = Snapshot(Sparse.join(state.trips.joined(state.points())))
        return self.context.solve_aside("columns", Task(linear, options, start))

    def ask(self, now: Assessment, why: str) -> Stop | None:
        """Turn to another solver about a point that the blocks can neither prove nor improve."""
        situation = Situation(
            solver_is_left=self.context.can_hand_over,
            is_last_resort=self._is_last_resort,
            suits_newton=self._suits_newton,
            planners_gap=self.rule.planners,
            newton_was_asked=self._newton_was_asked,
        )
        remedy = remedy_for(Trouble.NO_PROOF, situation)
        if remedy is Remedy.ASK_FOR_HELP:
            return Handover(why)
        if remedy is Remedy.BORROW_NEWTON:
            return self._judge_by(self._solve_by_newton(), now)
        return None

    def _solve_by_newton(self) -> Solution:
        """Solve the whole problem aside. Only a joint function, for its domain, needs the blocks' point."""
        self._newton_was_asked = True
        state = self.state
        start = Snapshot()
        if state.problem.joint:
            start = Snapshot(Sparse.join(state.points()))
        options = replace(self.rule.options, iteration_limit=None, time_limit=None)
        return self.context.solve_aside("newton", Task(state.trips.whole, options, start))

    def _judge_by(self, found: Solution, now: Assessment) -> Stop | None:
        """Return the verdict on the blocks' point that another solver's solution supports, if any."""
        if found.status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.INTERRUPTED):
            return Stop(
                found.status, found.message, found.conflict, coupling_weights=found.coupling_weights
            )
        if found.by_rounding and found.status == Status.STALLED:
            return unsettled()
        if found.status != Status.CONVERGED or found.objective is None:
            return None
        rounding = 8 * found.rounding
        if abs(found.objective) <= rounding:
            # An optimum of zero has no size of its own, so the first objective lends it one.
            rounding += min(now.noise, EPSILON * abs(self.first_objective))
        self.rule.adopt(found.objective, rounding, found.bound)
        distance, _ = self.rule.record(now, math.inf, False)
        if self.rule.converged(now, distance):
            return Optimum(self.rule, now, distance)
        return None
