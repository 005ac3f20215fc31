"""Newton's method for logit equilibrium. The unknown is the prices y, and t(y) is the loading at them.

The equation is y = f′(t(y)). With M = −dt/dy and H = f″(t), a step solves

    (I + H·M)·dy = f′(t) − y,

and is shortened until Fisk's objective falls. A loading answers smoothly only to changes of cost that are small
beside 1/θ. So while the prices miss by more than that, θ is held to a limit, which rises as they settle.
"""

import math
from dataclasses import replace

import numpy as np

from pyomo_splt.blocks.batch import is_flexible
from pyomo_splt.blocks.network.loadings import LoadingPoint, Loadings
from pyomo_splt.blocks.resident import Call
from pyomo_splt.blocks.warmup import rehearse
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core.arrays import EPSILON, Floats, dot
from pyomo_splt.core.conjugate_gradients import price_response
from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.evaluate import rise, totals_at
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.solvers.master.plan import Plan, make_plan
from pyomo_splt.solvers.master.solver import BlockSolver
from pyomo_splt.solvers.master.stopping import Assessment
from pyomo_splt.solvers.master.trips import FixedTrips
from pyomo_splt.solvers.protocol import Context, Task

_FORCING = 0.1  # The largest share of the miss that a step's linear system may leave.
_PRODUCTS = 200
_HALVINGS = 30
_GROWTH = 4.0  # Of the limit on θ, in one iteration.


def _plan(problem: Problem, options: Options, pool: Pool) -> Plan:
    if options.algorithm != "auto" or options.subsolver == "highs" or options.accelerate:
        raise OptionError(
            "logit route choice has a method of its own; leave out 'algorithm', 'subsolver' and 'accelerate'"
        )
    plan = make_plan(problem, replace(options, algorithm="logit", subsolver="network"), pool)
    return replace(plan, networks=True, plain=not any(map(is_flexible, problem.blocks)))


class LogitSolver(BlockSolver):
    description = "logit, subsolver network"
    needs_snapshots = False

    def __init__(self, task: Task, context: Context) -> None:
        problem = task.problem
        plan = _plan(problem, task.options, Pool())
        rehearse(plan.batches)
        pool = context.open_pool(plan.gains_from_threads)
        if pool.processors > 1 or pool.workers:
            plan = _plan(problem, task.options, pool)
        super().__init__(task, context, FixedTrips(problem), plan, pool)
        thetas = [block.graph.choice.theta for block in problem.blocks]  # type: ignore[union-attr]
        self._theta, self._standing, self._entropy = max(thetas), LoadingPoint(np.zeros(0)), 0.0

    def _begin(self, from_guess: bool) -> None:
        self._measure_scale()

    def _pass(self, now: Assessment, certify: bool) -> None:
        self.state.measure(now.prices)

    def _descend(self, now: Assessment) -> None:
        state = self.state
        if first := not len(self._standing.prices):
            self._standing = state.dispatch.from_each([0], Call(Loadings.standing))[0]
        self._stand_at(self._standing)  # A batch that was lost has started elsewhere.
        (y, limit), at = self._standing, totals_at(state.terms, state.t)
        smooth = _per_unit(at.g - y, at.t)
        limit = (
            max(smooth, _per_unit(y, at.t)) if first else min(max(limit, smooth), _GROWTH * limit)
        )
        limit = limit if limit < self._theta else math.inf
        if limit != self._standing.limit:
            self._stand_at(LoadingPoint(y, limit))
        self._search(self._newton_step())

    def _stand_at(self, standing: LoadingPoint) -> None:
        state = self.state
        counts, gains = zip(
            *state.dispatch.from_each(state.batches, Call(Loadings.stand_at, standing)), strict=True
        )
        state.t = np.sum([count.totals for count in counts], axis=0)
        state.linear, self._standing = math.fsum(count.linear for count in counts), standing
        self._entropy = math.fsum(gains)

    def _respond(self, rise: Floats) -> Floats:
        self.state.budget.check()
        return np.sum(
            self.state.dispatch.from_each(self.state.batches, Call(Loadings.respond, rise)), axis=0
        )

    def _newton_step(self) -> Floats:
        at = totals_at(self.state.terms, self.state.t)
        miss, weight = at.g - self._standing.prices, np.abs(at.t)
        off, size = dot(np.abs(miss), weight), dot(np.abs(at.g), weight) or 1.0
        # Eisenstat and Walker's rule, but no more exact than the gap that was asked for.
        goal = min(
            _FORCING * off, max(off * math.sqrt(off / size), 0.3 * self.options.rel_gap * size)
        )
        return miss - price_response(
            self._respond,
            at.h,
            self._respond(miss),
            lambda left: dot(np.abs(left), weight) <= goal,
            _PRODUCTS,
        )

    def _search(self, step: Floats) -> None:
        state, (y, limit) = self.state, self._standing
        t, linear = state.t, state.linear + self._entropy
        noise = 64 * EPSILON * (dot(np.abs(y), np.abs(t)) + abs(linear))
        for k in range(_HALVINGS):
            self._stand_at(LoadingPoint(y + 0.5**k * step, limit))
            if (
                rise(state.terms, t, state.t - t, 1.0, 0) + state.linear + self._entropy - linear
                <= noise
            ):
                break


def _per_unit(prices: Floats, t: Floats) -> float:
    """One over the mean size of these prices, weighted by the totals."""
    paid = dot(np.abs(prices), np.abs(t))
    return float(np.abs(t).sum()) / paid if paid else math.inf
