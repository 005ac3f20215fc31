"""The one loop of every solver: measure, report, test, step; and hand over if that leads nowhere."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace

from pyomo_splt.cluster.opening import open_pool
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core.arrays import Sparse
from pyomo_splt.core.budget import Budget, Stop, by_callback, out_of_iterations, out_of_time
from pyomo_splt.core.errors import OutOfTime, SubsolverError
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.engine.checkpoint import Format, Saver
from pyomo_splt.engine.choice import SOLVERS, Candidate
from pyomo_splt.engine.history import History
from pyomo_splt.engine.log import Log
from pyomo_splt.engine.pace import Pace
from pyomo_splt.engine.unfinished import Unfinished
from pyomo_splt.solvers.protocol import Handover, Measurement, Snapshot, Solver, Task


class _Finished(Stop):
    """A later solver has ended the solve."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution.status, solution.message)
        self.solution = solution


class Loop:
    """Runs the candidate solvers in turn, and gives them the clock and the log as their `Context`."""

    def __init__(
        self,
        task: Task,
        candidates: list[Candidate],
        write: Callable[[str], None] | None = None,
        layout: Format | None = None,
        budget: Budget | None = None,
    ) -> None:
        """An auxiliary solve runs on the `budget` of the one that it serves."""
        self.task = task
        self._untried = list(candidates)
        self._is_auxiliary = budget is not None
        self.budget = budget or Budget(task.options.time_limit)
        self._log = Log(write, task.problem)
        self._saver = Saver(layout, task, self.budget)
        self._pools = list[Pool]()
        self._stack = ExitStack()
        self._iterations = 0
        self._unfinished = Unfinished(task.planners_gap)

    @property
    def can_hand_over(self) -> bool:
        return bool(self._untried)

    def open_pool(self, threads_pay: bool) -> Pool:
        """Only the first solver gets a cluster or threads. Its batches stay there while a later one tries."""
        pool = Pool()
        if not (self._pools or self._is_auxiliary):
            pool = open_pool(self.task.options, self.task.problem.name, threads_pay)
        self._stack.callback(pool.close)
        self._pools.append(pool)
        return pool

    def solve_aside(self, solver: str, task: Task) -> Solution:
        task = replace(task, options=replace(task.options, checkpoint=None, callback=None))
        return Loop(task, [Candidate(solver, "")], budget=self.budget).solve()

    def solve(self) -> Solution:
        start = self.task.start
        candidate = self._untried.pop(0)
        if saved := self._saver.load():
            start = Snapshot(*saved[:4])
            self._iterations = saved.iterations
        with self._stack:
            solver = SOLVERS[candidate.solver].create(replace(self.task, start=start), self)
            self._log.begin(solver.description, candidate.reason, (self._pools or [Pool()])[0])
            if not self._is_auxiliary:
                self.budget.restart()
            self._began = self.budget.elapsed
            self._history = History(self.budget, self.task.problem.sense)
            self._history.first = self._iterations
            with self.budget.catching_interrupts():
                solution = self._run(candidate, solver, start)
            solution.history = self._history.rows
            solution.iterations = self._iterations
            solution.seconds = self.budget.elapsed - self._began
            solution.workers = max((pool.workers for pool in self._pools), default=0)
            for pool in self._pools:
                pool.publish_end(solution)
        self._log.end(solution)
        return solution

    def _run(self, candidate: Candidate, solver: Solver, start: Snapshot) -> Solution:
        """Run one solver to its end, and any that it hands over to. Returns the best that they found."""
        stop = self._until_stopped(candidate, solver, start)
        later = stop.solution if isinstance(stop, _Finished) else None
        if later and (later.status.is_conclusive or later.by_rounding):
            return later
        solution = solver.finish(stop)
        if not (solution.status.is_conclusive or solution.by_rounding):
            best = self._unfinished.best_with(solution, candidate)
            if best.point is not solution.point:
                return best
            solution = best
        if solution.point is not None:
            self._saver.save(solver.snapshot, self._iterations, final=True)
        return solution

    def _until_stopped(self, candidate: Candidate, solver: Solver, start: Snapshot) -> Stop:
        try:
            solver.start(start)
            return self._iterate(candidate, solver)
        except OutOfTime:
            return self.budget.stop or out_of_time()
        except Stop as cut_short:
            return self._after(solver, cut_short) or cut_short

    def _iterate(self, candidate: Candidate, solver: Solver) -> Stop:
        pace = Pace(candidate, self.task.options, self.budget.elapsed)
        first = len(self._history.rows)
        while not (stop := self._limit(solver, first)):
            now = self._evidence(solver, candidate.time_share)
            asked_to_stop = self._report(now)
            if stop := self._after(solver, now.stop):
                break
            if asked_to_stop:
                return by_callback()
            self._iterations = self._history.count
            stop = solver.step()
            if not stop and pace.is_slow(now, self.budget.elapsed):
                stop = Handover("the gap is closing too slowly")
            if stop := self._after(solver, stop):
                break
            self._saver.save(solver.snapshot, self._iterations)
        return stop

    def _evidence(self, solver: Solver, time_share: float) -> Measurement:
        if time_share == 1 or not self._untried:
            return solver.evidence()
        with self.budget.allowing(time_share * self.budget.left), suppress(OutOfTime):
            return solver.evidence()
        self.budget.check()
        raise Stop(Status.STALLED, "that method has had its share of the time")

    def _limit(self, solver: Solver, first: int) -> Stop | None:
        """The solver's own default counts from its `first` row."""
        options = self.task.options
        rows = len(self._history.rows)
        limit = options.iteration_limit
        if limit is None and solver.default_limit is not None:
            limit = first + solver.default_limit
        if limit is not None and rows >= limit:
            return out_of_iterations()
        seconds = self.budget.elapsed - self._began
        if self._is_auxiliary and seconds > (options.time_limit or math.inf):
            return out_of_time()
        return self.budget.stop

    def _report(self, now: Measurement) -> bool:
        """Returns whether the callback asks to stop."""
        self._iterations = self._history.count
        row = self._history.add(now, self._pools)
        callback = self.task.options.callback
        for pool in self._pools:
            pool.publish(row)
        self._log.row(row)
        return bool(callback and callback(row))

    def _after(self, solver: Solver, stop: Stop | None) -> Stop | None:
        """If the solver has stalled or asks for help, the next one tries. Returns how this one's run ends."""
        if stop is None or stop.status != Status.STALLED or stop.by_rounding:
            return stop
        found = self._hand_over(solver, stop.message) if self._untried else None
        if found and (found.status != Status.STALLED or found.by_rounding):
            return _Finished(found)
        return None if isinstance(stop, Handover) else stop

    def _hand_over(self, solver: Solver, why: str) -> Solution:
        """What the untried solvers find. If they are cut short or fail, the earlier solver's point still stands."""
        try:
            self.budget.check()
            start = solver.snapshot() if self._untried[0].warm else Snapshot()
            return self._run_untried(start, why)
        except OutOfTime:
            return (self.budget.stop or out_of_time()).as_solution()
        except Stop as cut_short:
            return cut_short.as_solution()
        except SubsolverError as error:
            self._log.failure(str(error))
            return Solution(Status.STALLED, str(error))

    def _run_untried(self, start: Snapshot, why: str) -> Solution:
        while True:
            candidate = self._untried.pop(0)
            solver = SOLVERS[candidate.solver].create(replace(self.task, start=start), self)
            self._log.switch(why, solver.description)
            found = self._run(candidate, solver, start)
            if not (candidate.prepares and self._untried and found.point):
                return found
            if found.status == Status.CONVERGED:
                why = "that has converged"
            elif stop := self.budget.stop:
                why = stop.message  # The next solver takes no step, but measures the point's gap.
            else:
                return found
            self._unfinished.forget_point()
            assert found.prices is not None
            rows = len(found.prices) - len(self.task.problem.coupling)
            start = Snapshot(Sparse.join(found.point), found.prices[rows:])
