"""Column generation, with the master that suits the problem.

The simplex method's work grows quickly with the number of rows that bind, and the barrier's does not. So a linear
problem goes to the simplex master while few rows bind, and any other to the barrier. If the barrier stalls, the
simplex master takes its routes: to finish a linear problem, or else to settle whether the rows can be kept at all.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_splt.cluster.pool import BatchesLost
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.solution import Solution, Status, relative
from pyomo_splt.solvers.columns.interior.master import BarrierMaster
from pyomo_splt.solvers.columns.listed import ListedPaths
from pyomo_splt.solvers.columns.networks import Networks
from pyomo_splt.solvers.columns.pairs import Pairs, Pricing
from pyomo_splt.solvers.columns.path_rows import find_paths
from pyomo_splt.solvers.columns.pricing import TreePricing
from pyomo_splt.solvers.columns.progress import Found, Progress
from pyomo_splt.solvers.columns.routes import Routes
from pyomo_splt.solvers.columns.vertex.master import SimplexMaster
from pyomo_splt.solvers.columns.vertex.smoothing import smoothed
from pyomo_splt.solvers.protocol import Context, Measurement, Snapshot, Task

_FEW_ROWS = 200  # With so few binding rows the simplex method is quick, and its vertex is the plainer answer.
# With more binding rows for each arc, its basis is hardly smaller than the barrier's dense system.
_FEW_FOR_EACH_ARC = 0.25


class ColumnSolver:
    """Solves a problem with networks by generating their routes as columns of a master."""

    description = "columns: routes are generated for a master"
    default_limit: int | None = None

    def __init__(self, task: Task, context: Context) -> None:
        self.task = task
        self.context = context
        self.options = task.options
        self.pairs: Pairs
        self._pricing: Pricing
        if found := find_paths(task.problem):
            self.description = "columns: a barrier over the listed paths"
            self.pairs = self._pricing = ListedPaths(task.problem, found)
        else:
            self.pairs = Networks(task.problem)
            self._pricing = TreePricing(self.pairs, task.options, context)
        self.problem = self.pairs.problem
        self._is_listed = found is not None
        self._progress = Progress(task.problem, task.options)
        self._master: BarrierMaster | SimplexMaster | None = None
        self._given_x: Floats | None = None
        self._barrier_stop: Stop | None = None  # Why the barrier gave up, if it has.

    def start(self, start: Snapshot) -> None:
        """Give a master its first routes: the given point's, or those of a smoothed problem."""
        guess = start.point
        if guess is not None:
            self._given_x = self.pairs.x_of(guess.apart())
        elif self.problem.is_linear and isinstance(self.pairs, Networks):
            limit = self.options.time_limit
            guess = smoothed(self.problem, self.pairs, self.context, limit and limit / 4)
            self.context.budget.check()
        routes = self.pairs.routes_of(guess.apart()) if guess else None
        suits_simplex = self.problem.is_linear and not self._is_listed
        if suits_simplex and not self._are_many(self._rows_sure_to_bind()):
            self._use_simplex(routes)
        else:
            self._use_barrier(routes)

    def _rows_sure_to_bind(self) -> int:
        """Guess how many coupling rows bind whatever the flows are.

        Those are the equations, or else about one for each variable that has a cost and stands in a coupling row.
        """
        rows = self.problem.terms.table[self.problem.first_row :]
        beside = self.pairs.beside
        in_rows = np.unique(beside.totals.owners()[beside.totals.idx >= self.problem.first_row])
        equations = int(np.count_nonzero(rows[:, T.LOW] == rows[:, T.HIGH]))
        with_cost = int(np.count_nonzero(beside.cost[in_rows]))
        return max(equations, min(with_cost, len(rows)))

    def _are_many(self, binding: int) -> bool:
        """Say whether so many binding rows suit the barrier better than the simplex method."""
        return binding > max(_FEW_ROWS, _FEW_FOR_EACH_ARC * len(self.pairs.cost))

    def _use_barrier(self, routes: Routes | None) -> None:
        master = BarrierMaster(
            self.pairs, self._pricing, self._progress, self.context.budget, self.options
        )
        master.begin(routes, self._given_x)
        self._master = master

    def _use_simplex(self, routes: Routes | None) -> None:
        self._master = SimplexMaster(
            self.pairs, self._pricing, self._progress, self.context.budget, routes
        )

    def evidence(self) -> Measurement:
        """Have the master measure its point, and price the routes."""
        assert self._master is not None
        measured = self._master.evidence()
        if measured is None:
            assert self._barrier_stop is not None
            raise self._barrier_stop
        return measured

    def step(self) -> Stop | None:
        """Have the master take in the new routes, or change to the other master."""
        master = self._master
        assert master is not None
        if isinstance(master, SimplexMaster):
            if self._barrier_stop is None and self._are_many(master.binding):
                self._use_barrier(master.routes)
                return None
            return master.step()
        stop = master.step()
        if stop is None:
            return None
        if self._is_listed:
            # The solvers on the whole problem come next, and they can name the rows of a conflict.
            is_stall = stop.status == Status.STALLED
            return stop if is_stall else Stop(Status.STALLED, "the rows seem to conflict")
        if stop.status != Status.STALLED:
            return stop
        if self._progress.best is not None and not self.problem.is_linear:
            return stop
        self._barrier_stop = stop
        self._use_simplex(master.routes)
        return None

    def snapshot(self) -> Snapshot:
        """Return the best point, if there is one."""
        best = self._progress.best
        return Snapshot(Sparse.join(self.pairs.point(best.x, best.routes())) if best else None)

    def finish(self, stop: Stop) -> Solution:
        """Return the solution, with the best point unless the stop denies that there is an optimum."""
        self._pricing.drain()
        solution = replace(stop.as_solution(), algorithm="columns", subsolver="network")
        if stop.status.denies_optimum:
            return solution
        has_converged = stop.status == Status.CONVERGED
        if isinstance(self._master, BarrierMaster) and not has_converged:
            with self.context.budget.grace(False), suppress(Stop, OutOfTime):
                self._master.repair()
        if self._progress.best:
            self._conclude(solution, self._progress.best)
        return solution

    def _conclude(self, solution: Solution, best: Found) -> None:
        """Fill the solution with this point, its bound, and the duals if they are wanted and time allows."""
        solution.point = self.pairs.point(best.x, best.routes())
        solution.feasible = True
        solution.objective = best.objective
        solution.prices = best.prices[: self.task.problem.terms.size]
        if self._progress.bound > -math.inf:
            solution.bound = min(self._progress.bound, best.objective)
            solution.gap = relative(best.objective - solution.bound, best.objective)
        if not self.task.duals:
            return
        grace = self.context.budget.grace(solution.status == Status.CONVERGED)
        with grace, suppress(Stop, OutOfTime, BatchesLost):
            solution.duals = self._pricing.duals(best.prices, best.duals)
