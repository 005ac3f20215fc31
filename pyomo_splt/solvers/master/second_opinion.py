"""Evidence from other solvers, where the blocks cannot prove what they have found."""

import math
from dataclasses import replace

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import EPSILON, Floats, Sparse, dot
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.solvers.master.state import State
from pyomo_splt.solvers.master.stopping import Assessment, Optimum, StoppingRule
from pyomo_splt.solvers.protocol import Context, Handover, Snapshot, Task
from pyomo_splt.solvers.verdicts import unsettled

_TANGENTS = 8  # Tries at a bound by a linear program.


class SecondOpinion:
    def __init__(self, state: State, rule: StoppingRule, context: Context) -> None:
        self.state = state
        self.rule = rule
        self.context = context
        whole = state.trips.whole
        self.has_columns = whole.routed and whole.is_explicit
        plain = self.has_columns and not (whole.poles or whole.joint or state.trips.vary)
        self._tangents = _TANGENTS if plain else 0
        self._may_ask = whole.suits_newton and not (rule.planners or context.can_hand_over)
        self.first_objective = math.nan

    def refute(self) -> Stop | None:
        """A proof of infeasibility, which circuits of negative slope do not hinder."""
        found = self._solve_tangent(self.state.t, Options(abs_gap=math.inf))
        return Stop(found.status, found.message) if found.status == Status.INFEASIBLE else None

    def can_bound(self, now: Assessment) -> bool:
        return bool(self._tangents and now.convex)

    def bound(self, now: Assessment) -> Stop | None:
        """Take for a bound the least value, under all rows, of the objective's tangent at the present point.

        The sweep's own multipliers give no bound if they leave an unlimited variable the least bit to gain.
        """
        rule = self.rule
        options = Options(rel_gap=0.1 * rule.options.rel_gap, abs_gap=rule.options.abs_gap)
        found = self._solve_tangent(self.state.t, options).bound
        self._tangents = 0 if found is None else self._tangents - 1
        rule.bound = max(rule.bound, -math.inf if found is None else found - now.rounding)
        distance, proved = rule.record(now, math.inf, False)
        if not rule.converged(now, distance):
            return None
        rule.bound = min(rule.bound, now.objective)
        return Optimum(rule, now, distance) if proved else None

    def _solve_tangent(self, t: Floats, options: Options) -> Solution:
        state = self.state
        problem = self.state.trips.whole
        terms = problem.terms.copy()
        objective = problem.terms.table[:, T.KIND] != T.PENALTY
        f, g, _ = evaluate(terms, t, True)[:, objective]
        terms.table[objective] = T.power_terms(g).table
        constant = problem.constant + float(np.sum(f)) - dot(g, t[objective])
        linear = replace(problem, terms=terms, constant=constant, poles=[], joint=None)
        start = Snapshot(Sparse.join(state.trips.joined(state.points())))
        return self.context.solve_aside("columns", Task(linear, options, start))

    def ask(self, now: Assessment, why: str) -> Stop | None:
        """Hand over, if a solver is left. A named method keeps its point, and only borrows Newton's evidence, once."""
        if self.context.can_hand_over:
            return Handover(why)
        if not self._may_ask:
            return None
        self._may_ask, state = False, self.state
        start = Snapshot(Sparse.join(state.points()) if state.problem.joint else None)
        options = replace(self.rule.options, iteration_limit=None, time_limit=None)
        found = self.context.solve_aside("newton", Task(state.trips.whole, options, start))
        if found.status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.INTERRUPTED):
            return Stop(found.status, found.message, found.conflict)
        if found.by_rounding and found.status == Status.STALLED:
            return unsettled()
        if found.status != Status.CONVERGED or found.objective is None:
            return None
        rounding = 8 * found.rounding
        if abs(found.objective) <= rounding:  # A zero optimum has no size but the start's.
            rounding += min(now.noise, EPSILON * abs(self.first_objective))
        self.rule.adopt(found.objective, rounding, found.bound)
        distance = self.rule.record(now, math.inf, False)[0]
        return Optimum(self.rule, now, distance) if self.rule.converged(now, distance) else None
