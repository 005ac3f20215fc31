"""Newton's method for logit equilibrium. The unknown is the prices y, and t(y) is the loading at them.

The equation is y = f′(t(y)). With M = −dt/dy and H = f″(t), a step solves

    (I + H·M)·dy = f′(t) − y,

and is shortened until Fisk's objective falls. A loading answers smoothly only to changes of cost that are small
beside 1/θ. So while the prices miss by more than that, θ is held to a limit, which rises as they settle.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_splt.blocks.batch import is_flexible
from pyomo_splt.blocks.messages import GapRequest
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
from pyomo_splt.solvers.master import gaps
from pyomo_splt.solvers.master.plan import Plan, make_plan
from pyomo_splt.solvers.master.solver import BlockSolver
from pyomo_splt.solvers.master.stopping import Assessment
from pyomo_splt.solvers.master.trips import FixedTrips
from pyomo_splt.solvers.protocol import Context, Task

_FORCING = 0.1  # The largest share of the miss that a step's linear system may leave.
_PRODUCTS = 200  # The most products with M in one step.
_HALVINGS = 30
_GROWTH = 4.0  # The most that the limit on θ may grow in one iteration.


def _plan(problem: Problem, options: Options, pool: Pool) -> Plan:
    """Deal the blocks for logit loadings, and refuse options that ask for another method."""
    if options.algorithm != "auto" or options.subsolver == "highs" or options.accelerate:
        raise OptionError(
            "logit route choice has a method of its own; leave out 'algorithm', 'subsolver' and 'accelerate'"
        )
    plan = make_plan(problem, replace(options, algorithm="logit", subsolver="network"), pool)
    local_batches = [] if pool.workers else plan.batches
    rehearse(local_batches)
    return replace(plan, networks=True, plain=not any(map(is_flexible, problem.blocks)))


class LogitSolver(BlockSolver):
    """Finds a logit equilibrium by damped Newton steps in the prices."""

    description = "logit, subsolver network"
    needs_snapshots = False

    def __init__(self, task: Task, context: Context) -> None:
        problem = task.problem
        super().__init__(task, context, FixedTrips(problem), partial(_plan, problem, task.options))
        self._theta = max(
            block.graph.choice.theta for block in problem.networks if block.graph.choice
        )
        self._point = LoadingPoint(np.zeros(0))
        self._entropy = 0.0

    def _begin(self, from_guess: bool) -> None:
        self._measure_scale()

    def _pass(self, now: Assessment, certify: bool) -> None:
        gaps.measure(self.state, GapRequest(now.prices))

    def _descend(self, now: Assessment) -> None:
        """Raise the limit on θ as far as the prices have settled, and take one Newton step."""
        state = self.state
        is_first = not len(self._point.prices)
        if is_first:
            self._point = state.dispatch.from_each([0], Call(Loadings.point))[0]
        self._load_at(self._point)  # A batch that was lost has started elsewhere.
        limit = self._next_limit(is_first)
        if limit != self._point.limit:
            self._load_at(LoadingPoint(self._point.prices, limit))
        self._search(self._newton_step())

    def _next_limit(self, is_first: bool) -> float:
        """Return a limit on θ at which the loading answers smoothly to the prices' miss. It never falls."""
        y, limit = self._point
        at = totals_at(self.state.terms, self.state.t)
        smooth = _per_unit(at.g - y, at.t)
        if is_first:
            limit = _per_unit(y, at.t)
        else:
            smooth = min(smooth, _GROWTH * limit)
        limit = max(limit, smooth)
        return limit if limit < self._theta else math.inf

    def _load_at(self, point: LoadingPoint) -> None:
        """Load every batch at these prices, and gather the totals, the linear cost and the entropy."""
        state = self.state
        replies = state.dispatch.from_each(state.batches, Call(Loadings.load_at, point))
        counts, gains = zip(*replies, strict=True)
        state.t = np.sum([count.totals for count in counts], axis=0)
        state.linear = math.fsum(count.linear for count in counts)
        self._point = point
        self._entropy = math.fsum(gains)

    def _respond(self, rise: Floats) -> Floats:
        """Return M·rise: how far the totals fall, to first order, if the prices rise by this much."""
        self.state.budget.check()
        falls = self.state.dispatch.from_each(self.state.batches, Call(Loadings.respond, rise))
        return np.sum(falls, axis=0)

    def _newton_step(self) -> Floats:
        """Solve (I + H·M)·dy = f′(t) − y by conjugate gradients, only as exactly as is useful."""
        at = totals_at(self.state.terms, self.state.t)
        miss = at.g - self._point.prices
        weight = np.abs(at.t)
        off = dot(np.abs(miss), weight)
        size = dot(np.abs(at.g), weight) or 1.0
        # Eisenstat and Walker's rule, but no more exact than the gap that was asked for.
        goal = max(off * math.sqrt(off / size), 0.3 * self.options.rel_gap * size)

        def is_enough(left: Floats) -> bool:
            return dot(np.abs(left), weight) <= min(goal, _FORCING * off)

        return miss - price_response(self._respond, at.h, self._respond(miss), is_enough, _PRODUCTS)

    def _search(self, step: Floats) -> None:
        """Halve the step until Fisk's objective does not rise, and leave the batches loaded there."""
        state = self.state
        y, limit = self._point
        t = state.t
        linear = state.linear + self._entropy
        noise = 64 * EPSILON * (dot(np.abs(y), np.abs(t)) + abs(linear))
        for k in range(_HALVINGS):
            self._load_at(LoadingPoint(y + 0.5**k * step, limit))
            curved = rise(state.terms, t, state.t - t, 1.0, 0)
            if curved + state.linear + self._entropy - linear <= noise:
                break


def _per_unit(prices: Floats, t: Floats) -> float:
    """Return one over the mean size of these prices, weighted by the totals."""
    paid = dot(np.abs(prices), np.abs(t))
    return float(np.abs(t).sum()) / paid if paid else math.inf
