"""The one loop of every solver: measure, report, test, step.

`Loop._iterate` is that loop. When a solver stalls, the table in `core/fallbacks.py` may give the
next solver a turn. The turns form a stack: the solver on top runs, and each solver below it waits
to learn what those above it find. A waiting solver then either goes on or finishes.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import dataclass, replace

from pyomo_splt.cluster.opening import open_pool
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core.arrays import Sparse
from pyomo_splt.core.budget import Budget, Stop, by_callback, out_of_iterations, out_of_time
from pyomo_splt.core.errors import OutOfTime, SubsolverError
from pyomo_splt.core.fallbacks import (
    Fallback,
    Remedy,
    Situation,
    Trouble,
    first_fallback,
    remedy_for,
)
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.engine.checkpoint import Format, Saver
from pyomo_splt.engine.choice import SOLVERS, Candidate
from pyomo_splt.engine.history import History
from pyomo_splt.engine.log import Log
from pyomo_splt.engine.pace import Pace
from pyomo_splt.engine.unfinished import Unfinished
from pyomo_splt.solvers.protocol import Handover, Measurement, Snapshot, Solver, SolverKind, Task

# The share of the time left that the later solvers get, before a paused solver goes on.
_SHARE_OF_LATER_SOLVERS = 1 / 3


class _Pause(Handover):
    """A measurement has had its share of the time. It goes on if no later solver succeeds by `until`."""

    def __init__(self, until: float) -> None:
        super().__init__("that method has had its share of the time")
        self.until = until  # In the budget's seconds.


@dataclass(eq=False)
class _Turn:
    """One solver's part in a solve."""

    candidate: Candidate
    solver: Solver
    stops: Iterator[Stop]  # Taking the next item runs the solver until it has a reason to stop.
    stop: Stop | None = None  # Why the solver is not running.
    can_go_on: bool = True  # False once an exception has cut one of its steps short.
    found_later: Solution | None = None  # What the solvers that it handed over to have found.


class Loop:
    """Runs the candidate solvers in turn, and gives them the clock and the log as their `Context`."""

    def __init__(
        self,
        task: Task,
        candidates: list[Candidate],
        write: Callable[[str], None] | None = None,
        layout: Format | None = None,
        budget: Budget | None = None,
        kinds: Mapping[str, SolverKind] = SOLVERS,
    ) -> None:
        """An auxiliary solve is given the `budget` of the solve that it serves.

        `kinds` has the solver for each name among the candidates.
        """
        self.task = task
        self.budget = budget or Budget(task.options.time_limit)
        self._is_auxiliary = budget is not None
        self._kinds = kinds
        self._untried = list(candidates)
        self._turns: list[_Turn] = []
        self._log = Log(write, task.problem)
        self._saver = Saver(layout, task, self.budget)
        self._pools: list[Pool] = []
        self._cleanup = ExitStack()
        self._iterations = 0
        self._unfinished = Unfinished(task.planners_gap)

    def solve(self) -> Solution:
        """Solve the task, from its checkpoint if there is one."""
        start = self.task.start
        saved = self._saver.load()
        if saved is not None:
            start = Snapshot(saved.point, saved.multiplier, saved.rho, saved.margin)
            self._iterations = saved.iterations
        with self._cleanup:
            first = self._next_turn(start)
            pool = self._pools[0] if self._pools else Pool()
            self._log.begin(first.solver.description, first.candidate.reason, pool)
            self._start_clock()
            with self.budget.catching_interrupts():
                solution = self._take_turns(first)
            self._add_totals(solution)
            for pool in self._pools:
                pool.publish_end(solution, self.task.problem.sense)
        self._log.end(solution)
        return solution

    def _start_clock(self) -> None:
        """Start timing. Loading the first solver's kernels and starting its cluster do not count."""
        if not self._is_auxiliary:
            self.budget.restart()
        self._began = self.budget.elapsed
        self._history = History(self.budget, self.task.problem.sense, self._iterations)

    def _add_totals(self, solution: Solution) -> None:
        """Give the solution the figures that cover all the solvers."""
        solution.history = self._history.rows
        solution.iterations = self._iterations
        solution.seconds = self.budget.elapsed - self._began
        solution.workers = max((pool.workers for pool in self._pools), default=0)

    # One solver's iterations.

    def _iterate(self, candidate: Candidate, solver: Solver, start: Snapshot) -> Iterator[Stop]:
        """Run a solver, and yield each reason to stop. A solver that is resumed goes on from there."""
        solver.start(start)
        pace = Pace(candidate, self.task.options, self.budget.elapsed)
        first_row = len(self._history.rows)
        while True:
            limit = self._reached_limit(solver, first_row)
            if limit is not None:
                yield limit

            now = self._measure(solver, candidate.time_share)
            if now is None:
                yield _Pause(self.budget.elapsed + _SHARE_OF_LATER_SOLVERS * self.budget.left)
                self._log.write(f"no other method has finished, so {candidate.solver} goes on")
                now = solver.evidence()
            stop_of_callback = self._report(now)

            if now.stop is not None:
                yield now.stop
            if stop_of_callback is not None:
                yield stop_of_callback

            self._iterations = self._history.count
            stop = solver.step()
            if stop is not None:
                yield stop
            elif pace.is_slow(now, self.budget.elapsed):
                yield Handover("the gap is closing too slowly")
            self._saver.save(solver.snapshot, self._iterations)

    def _reached_limit(self, solver: Solver, first_row: int) -> Stop | None:
        """Test the limits. A solver's default limit counts from its first row of the history."""
        options = self.task.options
        iteration_limit = options.iteration_limit
        if iteration_limit is None and solver.default_limit is not None:
            iteration_limit = first_row + solver.default_limit
        if iteration_limit is not None and len(self._history.rows) >= iteration_limit:
            return out_of_iterations()
        seconds = self.budget.elapsed - self._began
        if self._is_auxiliary and seconds > (options.time_limit or math.inf):
            return out_of_time()
        return self.budget.stop

    def _measure(self, solver: Solver, time_share: float) -> Measurement | None:
        """Get the solver's evidence. Return None if it has used its share of the time and another solver waits."""
        if time_share == 1 or not self._untried:
            return solver.evidence()
        with self.budget.allowing(time_share * self.budget.left), suppress(OutOfTime):
            return solver.evidence()
        self.budget.check()
        return None

    def _report(self, now: Measurement) -> Stop | None:
        """Add a row to the history and show it. Return a stop if the callback asks for one."""
        self._iterations = self._history.count
        row = self._history.add(now, self._pools)
        for pool in self._pools:
            pool.publish(row)
        self._log.row(row)
        callback = self.task.options.callback
        if callback is None:
            return None
        answer = callback(row)
        if isinstance(answer, Stop):  # A solve on a worker hears of Ctrl-C in this way.
            return answer
        return by_callback() if answer else None

    # The stack of turns.

    def _take_turns(self, first: _Turn) -> Solution:
        """Run the solver on top of the stack, until the solver at the bottom has finished."""
        self._turns = [first]
        while True:
            try:
                with self._time_of_top_turn():
                    solution = self._advance(self._turns[-1])
            except (OutOfTime, Stop, SubsolverError) as failure:
                if len(self._turns) == 1:
                    raise
                solution = self._given_up(failure)
            if solution is None:
                continue
            self._turns.pop()
            if not self._turns:
                return solution
            self._turns[-1].found_later = solution

    def _time_of_top_turn(self) -> AbstractContextManager[None]:
        """Limit the top turn to the moment at which a paused solver below it is to go on, if there is one."""
        ends = [turn.stop.until for turn in self._turns[:-1] if isinstance(turn.stop, _Pause)]
        if not ends:
            return nullcontext()
        return self.budget.allowing(min(ends) - self.budget.elapsed)

    def _advance(self, turn: _Turn) -> Solution | None:
        """Run, resume or finish the top turn. Return its solution once the turn is over."""
        if turn.stop is None:
            turn.stop = self._run_until_stopped(turn)
            if turn.stop.status == Status.STALLED:
                self._hand_over(turn, turn.stop)
            return None
        if self._should_resume(turn):
            turn.stop = None
            turn.found_later = None
            return None
        solution = self._finish(turn, turn.stop)
        if turn.candidate.prepares:
            successor = self._turn_after_preparation(solution)
            if successor is not None:
                self._turns[-1] = successor
                return None
        return solution

    def _run_until_stopped(self, turn: _Turn) -> Stop:
        """Iterate until the solver yields a reason to stop, or raises one."""
        try:
            return next(turn.stops)
        except OutOfTime:
            turn.can_go_on = False
            return self.budget.stop or out_of_time()
        except Stop as cut_short:
            turn.can_go_on = False
            return cut_short

    def _next_turn(self, start: Snapshot) -> _Turn:
        """Create the first of the untried solvers."""
        candidate = self._untried.pop(0)
        solver = self._kinds[candidate.solver].create(replace(self.task, start=start), self)
        return _Turn(candidate, solver, self._iterate(candidate, solver, start))

    def _finish(self, turn: _Turn, stop: Stop) -> Solution:
        """Return the best of what this solver and the solvers after it have found."""
        later = turn.found_later
        if later is not None and _is_final(later):
            return later
        if later is not None and later.status != Status.STALLED:
            stop = Stop(later.status, later.message)  # A limit has ended the whole solve.
        solution = turn.solver.finish(stop)
        if not _is_final(solution):
            best = self._unfinished.best_with(solution, turn.candidate)
            if best.point is not solution.point:
                return best
            solution = best
        if solution.point is not None:
            self._saver.save(turn.solver.snapshot, self._iterations, final=True)
        return solution

    # The remedies of `core/fallbacks.py`.

    def _hand_over(self, stalled: _Turn, stop: Stop) -> None:
        """Put the next solver on the stack, if the table gives it a turn."""
        situation = Situation(solver_is_left=self.can_hand_over, by_rounding=stop.by_rounding)
        fallback = first_fallback(Trouble.SOLVER_STALLED, situation)
        if fallback is None:
            return
        try:
            self.budget.check()
            start = stalled.solver.snapshot() if self._untried[0].warm else Snapshot()
            self._turns.append(self._switch(fallback, stop.message, start))
        except (OutOfTime, Stop, SubsolverError) as failure:
            stalled.found_later = self._given_up(failure)

    def _switch(self, fallback: Fallback, why: str, start: Snapshot) -> _Turn:
        """Create the next solver, and say in the log why it takes over."""
        turn = self._next_turn(start)
        self._log.write(fallback.log.format(why=why, solver=turn.solver.description))
        return turn

    def _given_up(self, failure: OutOfTime | Stop | SubsolverError) -> Solution:
        """Return the ending of a later solver that raised, so that the earlier point stands."""
        if isinstance(failure, OutOfTime):
            stop = self.budget.stop or out_of_time()
            return stop.as_solution()
        if isinstance(failure, Stop):
            return failure.as_solution()
        fallback = first_fallback(Trouble.LATER_SOLVER_FAILED, Situation())
        if fallback is None:
            raise failure
        self._log.write(fallback.log.format(why=failure))
        return Solution(Status.STALLED, str(failure))

    def _should_resume(self, turn: _Turn) -> bool:
        """Return whether a stopped solver goes on, since no later solver has ended the solve."""
        later = turn.found_later
        if later is not None and later.status == Status.TIME_LIMIT:
            # The later solvers may have used up only the time that a pause gave them.
            return isinstance(turn.stop, _Pause) and self.budget.stop is None
        if later is not None and (later.status != Status.STALLED or later.by_rounding):
            return False
        only_asked = turn.can_go_on and isinstance(turn.stop, Handover)
        situation = Situation(only_asked_for_help=only_asked)
        return remedy_for(Trouble.NO_HELP, situation) is Remedy.RESUME

    def _turn_after_preparation(self, prepared: Solution) -> _Turn | None:
        """Give a prepared point to the solver that must certify it, if the table says so."""
        has_converged = prepared.status == Status.CONVERGED
        spent = self.budget.stop
        situation = Situation(
            solver_is_left=self.can_hand_over,
            has_point=bool(prepared.point),
            has_converged=has_converged,
            budget_is_spent=spent is not None,
        )
        fallback = first_fallback(Trouble.ONLY_PREPARED, situation)
        if fallback is None:
            return None
        why = "that has converged"
        if spent is not None and not has_converged:
            why = spent.message
        self._unfinished.forget_point()
        assert prepared.point is not None and prepared.prices is not None
        first_row = len(prepared.prices) - len(self.task.problem.coupling)
        start = Snapshot(Sparse.join(prepared.point), prepared.prices[first_row:])
        return self._switch(fallback, why, start)

    # What the solvers may ask of their `Context`.

    @property
    def can_hand_over(self) -> bool:
        """Whether a solver is left to try."""
        return bool(self._untried)

    def open_pool(self, threads_pay: bool) -> Pool:
        """Return the processors for a solver's blocks.

        Only the first solver gets a cluster or threads, since its batches stay there while a later
        solver tries.
        """
        if self._pools or self._is_auxiliary:
            pool = Pool()
        else:
            pool = open_pool(self.task.options, self.task.problem.name, threads_pay)
        self._cleanup.callback(pool.close)
        self._pools.append(pool)
        return pool

    def solve_aside(self, solver: str, task: Task) -> Solution:
        """Solve an auxiliary problem with one solver, on this solve's clock and with no log."""
        options = replace(task.options, checkpoint=None, callback=None)
        auxiliary = replace(task, options=options)
        return Loop(auxiliary, [Candidate(solver, "")], budget=self.budget).solve()


def _is_final(solution: Solution) -> bool:
    """Return whether no solver could add anything to this solution."""
    return solution.status.is_conclusive or solution.by_rounding
