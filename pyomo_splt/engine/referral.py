"""Referring a solve to the Newton route or to columns, when the blocks cannot finish it or prove that they have."""

import math
from dataclasses import replace

from pyomo_splt.core.arrays import EPSILON, Sparse
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.engine.checkpoint import Saver
from pyomo_splt.engine.history import History
from pyomo_splt.engine.log import Log
from pyomo_splt.engine.plan import Plan
from pyomo_splt.engine.stopping import Assessment, Optimum, StoppingRule, unsettled
from pyomo_splt.methods.state import State

_TANGENTS = 8  # Tries at a bound by a linear program.


class Finished(Stop):
    """The Newton route has taken over and ended the solve."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution.status, solution.message)
        self.solution = solution


class Referral:
    def __init__(
        self, state: State, plan: Plan, rule: StoppingRule, history: History, log: Log, saver: Saver
    ) -> None:
        self.state, self.plan, self.rule = state, plan, rule
        self.history, self.log, self.saver = history, log, saver
        # Traffic is networks, whose gap is always proof.
        whole = state.whole
        self._by_routes = (
            whole.routed and whole.is_explicit and not whole.poles and whole.joint is None
        )
        self._done = rule.planners or not (
            whole.suits_newton or (self._by_routes and plan.may_switch)
        )
        self._tangents = _TANGENTS

    def refute(self) -> Stop | None:
        """A proof of infeasibility, which circuits of negative slope do not hinder."""
        from pyomo_splt.engine.columns.aid import beside  # It loads SciPy, HiGHS and PIQP.

        route, point = beside(self.state, self.state.whole, Options())
        return route.refute(point)

    def bounds_by_routes(self, now: Assessment) -> bool:
        return bool(self._by_routes and self._tangents and now.convex and not self.state.demand)

    def bound(self, now: Assessment) -> Stop | None:
        """The tangent is that of the present point, which a pass may have taken on from `now`."""
        from pyomo_splt.engine.columns.aid import tangent_bound

        found = tangent_bound(self.state, self.rule.options)
        self._tangents = 0 if found is None else self._tangents - 1
        self.rule.bound = max(self.rule.bound, -math.inf if found is None else found - now.rounding)
        distance, proved = self.rule.record(now, math.inf, False)
        self.rule.bound = (
            min(self.rule.bound, now.objective)
            if self.rule.converged(now, distance)
            else self.rule.bound
        )
        return (
            Optimum(self.rule, now, distance)
            if proved and self.rule.converged(now, distance)
            else None
        )

    def refer(self, now: Assessment, why: str, iterations: int) -> Stop | None:
        """Run the route, once. `auto` takes over its answer, and a named method only its evidence.

        That evidence goes to the stopping rule, and may show that `now` is optimal.
        """
        if self._done:
            return None
        self._done, switch = True, self.plan.may_switch
        found, rounding = self._solve(why, iterations)
        if found.status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.INTERRUPTED):
            return Stop(found.status, found.message, found.conflict)
        if switch and (found.status == Status.CONVERGED or found.by_rounding):
            return Finished(found)
        if found.by_rounding and found.status == Status.STALLED:
            return unsettled()
        if found.status != Status.CONVERGED or found.objective is None:
            return None
        if abs(found.objective) <= rounding:  # A zero optimum has no size but the start's.
            rounding += min(now.noise, EPSILON * abs(self.history.rows[0].objective))
        self.rule.adopt(found.objective, rounding, found.bound)
        distance = self.rule.record(now, math.inf, False)[0]
        return Optimum(self.rule, now, distance) if self.rule.converged(now, distance) else None

    def _solve(self, why: str, iterations: int) -> tuple[Solution, float]:
        """The route's solution, and how far rounding may put another point's objective from it."""
        from pyomo_splt.engine.newton_route import NewtonRoute  # It loads SciPy and PIQP.

        state, options = self.state, self.rule.options
        limit = options.iteration_limit
        allowed = limit and max(limit - len(self.history.rows) - 1, 0)
        if self._by_routes and self.plan.may_switch:
            from pyomo_splt.engine.columns.aid import beside

            self.log.write(f"{why}, so routes are now generated for a master")
            columns, start = beside(
                state, state.whole, replace(options, iteration_limit=allowed), self.history.append
            )
            columns.iterations = iterations + 1
            return columns.solve(start, True), 0.0
        # The blocks start from vertices, which slack bounds make remote. The route's own start is
        # safer, except that only the blocks' point is known to lie in a joint function's domain.
        point = Sparse.join(state.points()) if state.problem.joint else None
        route = NewtonRoute(state.whole, options, state.budget)
        if not self.plan.may_switch:
            return route.solve(point), 8 * route.rounding
        self.log.switch(why)
        route.iterations = iterations + 1
        return route.solve(point, self.history.append, allowed, self.saver), 8 * route.rounding
