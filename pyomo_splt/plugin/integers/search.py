"""Outer approximation (Duran and Grossmann, 1986), for convex models with integer variables.

    1. The master, in which tangents stand for the curves, gives a bound and some choices of the integers.
    2. A continuous solve with each choice fixed gives a point, and the tangents there join the master.

With the tangents at a choice's optimum, the master cannot undervalue that choice again, so the search ends. A
linear model needs one round. Tolerances, a pole or an infeasible choice can still bring a choice back. It is then
excluded from the master, and its own continuous solve bounds it.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.highs.mixed import Ending, Progress
from pyomo_splt.core.arrays import Floats, largest
from pyomo_splt.core.budget import Budget, Stop, out_of_time
from pyomo_splt.core.errors import ModelError, OutOfTime
from pyomo_splt.core.solution import Status, relative
from pyomo_splt.plugin.attempts import Attempts, withheld
from pyomo_splt.plugin.check.optimality import Answer, LastCheck
from pyomo_splt.plugin.integers import poles
from pyomo_splt.plugin.integers.continuous import Continuous, Solve
from pyomo_splt.plugin.integers.convex_model import ConvexModel
from pyomo_splt.plugin.integers.curves import JointCurve
from pyomo_splt.plugin.integers.master import Master
from pyomo_splt.plugin.integers.record import Record
from pyomo_splt.plugin.integers.writing_out import Explicit
from pyomo_splt.plugin.outcome import Outcome
from pyomo_splt.plugin.verdicts import MovedSides

ALGORITHM = "outer approximation"
_FIRST_GAP = 1e-2  # The first master of a curved model only has to find good choices.
_LINEAR_ROUNDS = 20  # The most rounds of tangents with the integers relaxed.
_WORTH_A_ROUND = 1e-4  # Those rounds end when the objective rises by a smaller share.
_MOST_WIDENINGS = 30  # Of the box around a master that is unbounded. Each doubles it.
_MOST_RETURNS = 30  # Of one choice that cannot be excluded.
_ROUNDING = 1e-12  # Of the objective, as a share of the sizes of its parts.
_CONTRADICTION = 1e-6  # A bound that passes a feasible point by this share is wrong.


@dataclass
class _Trial:
    """Holds what the continuous solve has shown about one choice."""

    bound: float
    is_settled: bool  # Whether the solve found the choice's optimum, or that it is infeasible.
    message: str
    returns: int = 0  # How often the master has come back to the choice.
    is_excluded: bool = False


class _Candidate(NamedTuple):
    """Holds a point of the master, and the model's objective there, which is infinite if unknown."""

    objective: float
    x: Floats


class Search:
    """Runs the rounds, and keeps the best point and the bound. Figures are those of a minimisation."""

    def __init__(
        self, attempts: Attempts, solve: Solve, explicit: Explicit, model: ConvexModel
    ) -> None:
        self._attempts = attempts
        self._typed = attempts.as_read.typed
        self._options = attempts.options
        self._explicit = explicit
        self._model = model
        self._master = Master(model)
        self._budget = Budget(self._typed.clock.left)
        self._continuous = Continuous(attempts, solve, self._budget)
        self._record = Record(self._typed.sense, self._options, self._budget, attempts.write)
        self._centre = np.clip(0.0, model.p.lower, model.p.upper)  # Of the first tangents.
        self._relaxation: Outcome | None = None
        self._trials: dict[bytes, _Trial] = {}  # By the bytes of the choice.
        self._best: Outcome | None = None
        self._objective = math.inf
        self._size = 0.0  # Of the objective's parts at the best point.
        self._open_bound = -math.inf  # It holds for every choice that is not excluded.
        self._resolution = 0.0  # That of the master which gave the bound.
        self._widenings = 0

    def solve(self) -> Outcome:
        """Return the outcome for the model as it was typed."""
        self._record.begin(self._model)
        stop = self._budget.run(self._search)
        outcome = self._outcome(stop)
        outcome.solution.algorithm = ALGORITHM
        outcome.solution.subsolver = "highs"
        self._record.end(outcome.solution)
        return outcome

    # The rounds.

    def _search(self) -> Stop:
        is_curved = bool(self._model.curves)
        if is_curved:
            self._place_first_tangents()
        if self._attempts.warmstart:
            self._try_given_values()
        least_gap = _FIRST_GAP if is_curved else 0.0
        while True:
            self._check_limits()
            self._round(least_gap)
            if self._is_closed(min(self._open_bound, self._unsettled_bound())):
                return Stop(Status.CONVERGED)
            if self._is_closed(self._open_bound) or self._open_bound == math.inf:
                return self._without_choices()
            least_gap = 0.0

    def _check_limits(self) -> None:
        self._budget.check()
        if self._record.stop:
            raise self._record.stop

    def _place_first_tangents(self) -> None:
        """Put tangents around the relaxation's optimum, and then wherever the relaxed master goes."""
        relaxation = self._relax()
        if relaxation is not None and relaxation.x is not None:
            self._centre = self._explicit.point(relaxation.x, self._centre)
            if relaxation.solution.bound is not None:
                self._open_bound = relaxation.solution.bound
        self._master.start(self._centre)
        if relaxation is not None and relaxation.solution.status == Status.UNBOUNDED:
            raise self._without_bound()
        reached = -math.inf
        for _ in range(_LINEAR_ROUNDS):
            self._budget.check()
            found = self._master.relaxed_point(self._budget.deadline)
            if found.values is None or not self._master.refine(found.values):
                break
            if found.objective - reached <= _WORTH_A_ROUND * abs(found.objective):
                break
            reached = found.objective

    def _relax(self) -> Outcome | None:
        """Solve the relaxation, once. Stop if it is infeasible, and return None if it is refused."""
        if self._relaxation is None:
            try:
                self._relaxation = self._continuous.relaxed()
            except ModelError:  # A bound on a defined variable may bind here, and for no choice.
                return None
        if self._relaxation.solution.status == Status.INFEASIBLE:
            raise Stop(Status.INFEASIBLE)
        return self._relaxation

    def _try_given_values(self) -> None:
        """Begin with the choice that the variables hold, if they hold one."""
        integers = self._model.integers
        variables = self._model.typed.variables
        given = np.array([variables[column].value for column in integers], float)
        if np.isnan(given).any():
            name = variables[integers[np.isnan(given).argmax()]].name
            self._attempts.write(f"no warm start, since the integer Var '{name}' has no value")
            return
        x = self._centre.copy()
        x[integers] = given
        self._try(np.clip(x, self._model.p.lower, self._model.p.upper))

    def _round(self, least_gap: float) -> None:
        """Solve the master, to no less than this relative gap, and try the choices that it finds."""
        master = self._master
        share = 0.5 if self._model.curves else 1.0
        gaps = max(share * self._options.rel_gap, least_gap), share * self._options.abs_gap
        start = None
        if self._best is not None and self._best.x is not None:
            start = self._best.x[self._typed.integers]
        found: list[_Candidate] = []
        resolution = master.resolution
        ending, last = master.solve(gaps, self._budget.deadline, start, self._watcher(found))

        if ending is Ending.NO_BOUND:
            self._widen()
            return
        if ending is Ending.FAILED and not master.tighten():
            raise Stop(Status.STALLED, "HiGHS could not solve the mixed-integer program")
        is_finer = ending is Ending.SOLVED and resolution < self._resolution
        if last.bound >= self._open_bound or is_finer:
            self._open_bound = last.bound
            self._resolution = resolution
        if last.values is not None:
            is_exact = ending is Ending.SOLVED and not least_gap
            self._take(last.values, may_exclude=is_exact)
        for candidate in sorted(found, key=lambda each: each.objective):
            is_stopped = self._budget.stop or self._record.stop
            if candidate.objective < self._objective - self._tolerance:
                self._take(candidate.x, may_exclude=False)
            elif self._model.curves and not is_stopped and not self._is_closed(self._bound()):
                self._try(candidate.x)
        self._record.add(self._objective, self._bound())
        if ending is Ending.STOPPED:
            raise self._budget.stop or self._record.stop or out_of_time()

    def _watcher(self, found: list[_Candidate]) -> Callable[[Progress], bool]:
        """Return the function that notes each better point of the master while HiGHS runs."""

        def watch(now: Progress) -> bool:
            assert now.values is not None
            objective = now.objective
            if self._model.curves:  # The tangents undervalue the point.
                objective = self._continuous.objective_at(now.values)
            found.append(_Candidate(objective, now.values))
            best = min(self._objective, *(candidate.objective for candidate in found))
            self._record.add(best, self._bound(now.bound))
            return self._record.stop is not None

        return watch

    def _choice(self, x: Floats) -> Floats:
        return np.rint(x[self._model.integers]) + 0.0  # Adding zero turns −0 into 0.

    def _take(self, x: Floats, may_exclude: bool) -> None:
        """Learn from the master's last point. If its choice is an old one, see that it does not return."""
        choice = self._choice(x)
        trial = self._trials.get(choice.tobytes())
        if trial is None:
            # The best point must not be lost to a limit, so this solve may go a little past it.
            budget = self._budget
            with budget.grace(False) if budget.stop else budget.allowing(budget.left_with_grace):
                self._try(x)
            return
        has_new_tangents = self._master.refine(x) > 0
        if not may_exclude or self._is_closed(self._bound()):
            return
        trial.returns += 1
        obstacle = self._master.exclusions.obstacle(choice)
        lacks_only_resolution = self._open_bound >= self._objective - self._tolerance
        is_finer_now = self._master.resolution < self._resolution
        if lacks_only_resolution and (is_finer_now or self._master.tighten()):
            return
        if obstacle is None and not trial.is_excluded:
            self._exclude(choice, trial)
        elif not (self._master.tighten() or has_new_tangents) or trial.returns > _MOST_RETURNS:
            why = "HiGHS's tolerances let a choice of the integers return"
            if obstacle is not None:
                why += f"; give Var '{self._model.typed.variables[obstacle].name}' both bounds"
            raise Stop(Status.STALLED, why)

    def _try(self, x: Floats) -> None:
        """Solve with the integers as they are at a point of the master, unless that was done before."""
        choice = self._choice(x)
        if choice.tobytes() in self._trials:
            return
        outcome = self._continuous.fixed(choice)
        solution = outcome.solution
        if solution.status == Status.UNBOUNDED:
            raise Stop(Status.UNBOUNDED, "the model is unbounded for a choice of its integers")
        is_infeasible = solution.status == Status.INFEASIBLE
        bound = math.inf if is_infeasible else -math.inf
        if solution.bound is not None and not is_infeasible:
            bound = solution.bound
        elif solution.status == Status.CONVERGED and solution.objective is not None:
            bound = solution.objective - self._options.tolerance(solution.objective)
        trial = _Trial(bound, solution.status.is_conclusive, solution.message)
        self._trials[choice.tobytes()] = trial

        if outcome.x is not None:
            self._master.refine(self._explicit.point(outcome.x, x))
            self._keep_if_better(outcome, x)
        self._master.refine(x)
        if not trial.is_settled:
            self._keep_if_better(self._continuous.as_it_is(x), x)
        if is_infeasible and self._master.exclusions.is_one_row(choice):
            self._exclude(choice, trial)
        if not solution.feasible:
            self._exclude_poles(choice, x)

    def _exclude_poles(self, choice: Floats, x: Floats) -> None:
        """Exclude all the choices that hold a term at a pole for the same reason as this one."""
        exclusions = self._master.exclusions
        with suppress(OutOfTime):
            for is_blamed in poles.causes(self._model, choice, x, self._budget.deadline):
                partial = np.where(is_blamed, choice, np.nan)
                if exclusions.obstacle(partial) is None:
                    exclusions.add(partial)

    def _keep_if_better(self, outcome: Outcome | None, master_x: Floats) -> None:
        if outcome is None or outcome.x is None or not outcome.solution.feasible:
            return
        objective = outcome.solution.objective
        if objective is not None and objective < self._objective:
            self._best = outcome
            self._objective = objective
            self._size = self._model.objective.size(self._explicit.point(outcome.x, master_x))
            self._master.expect(objective)

    def _exclude(self, choice: Floats, trial: _Trial) -> None:
        trial.bound = max(trial.bound, self._open_bound)
        trial.is_excluded = True
        self._master.exclusions.add(choice)

    # A master with no optimum.

    def _widen(self) -> None:
        """Add tangents further out, since those so far leave the master unbounded."""
        self._widenings += 1
        if not self._model.curves or self._widenings > _MOST_WIDENINGS:
            raise self._without_bound()
        radius = max(largest(self._centre), 1.0) * 2.0**self._widenings
        x = self._master.point_near(self._centre, radius, self._budget.deadline)
        if x is not None:
            self._master.refine(x)
            self._try(x)

    def _without_bound(self) -> Stop:
        """Return the verdict on a model whose master has no bound.

        With linear rows and terms f(c·x), the rays of the relaxation are those of the integer points too.
        """
        relaxation = self._relax()
        while self._best is None:
            self._check_limits()
            ending, x = self._master.any_point(self._budget.deadline)
            if ending is Ending.INFEASIBLE:
                return self._without_choices()
            if x is None:
                break
            self._take(x, may_exclude=True)
            self._record.add(self._objective, -math.inf)
        self._budget.check()
        has_joint = any(isinstance(curves, JointCurve) for curves in self._model.curves)
        has_ray = relaxation is not None and relaxation.solution.status == Status.UNBOUNDED
        if has_ray and self._best is not None and not (self._model.rows or has_joint):
            return Stop(
                Status.UNBOUNDED, "the relaxation is unbounded, and an integer point exists"
            )
        why = "the tangents give no bound, and the model may be unbounded; bound its variables"
        return Stop(Status.STALLED, why)

    def _without_choices(self) -> Stop:
        """Return the verdict when no choice that is left can be better than the best."""
        for trial in self._trials.values():
            if not trial.is_settled and not self._is_closed(trial.bound):
                why = f"the solve for one choice of the integers did not finish: {trial.message}"
                return self._budget.stop or Stop(Status.STALLED, why)
        self._relax()
        why = "no choice of whole values for the integer variables is feasible"
        return Stop(Status.INFEASIBLE, why)

    # The evidence.

    @property
    def _tolerance(self) -> float:
        """The distance from the optimum that the options allow, or else rounding."""
        rounding = _ROUNDING * self._size + self._master.rounding
        objective = 0.0 if self._best is None else self._objective
        return max(self._options.tolerance(objective), rounding)

    def _is_closed(self, bound: float) -> bool:
        """Return whether a bound shows that the best point is optimal."""
        if self._best is None:
            return False
        is_resolved = self._resolution <= self._tolerance or bound == math.inf
        return is_resolved and bound >= self._objective - self._tolerance

    def _bound(self, running: float = -math.inf) -> float:
        """Return the bound over all choices. `running` is that of a master which has not ended."""
        excluded = (trial.bound for trial in self._trials.values() if trial.is_excluded)
        return min(max(self._open_bound, running), min(excluded, default=math.inf))

    def _unsettled_bound(self) -> float:
        """Return the bound over the excluded choices whose own solves did not finish."""
        trials = self._trials.values()
        bounds = (trial.bound for trial in trials if trial.is_excluded and not trial.is_settled)
        return min(bounds, default=math.inf)

    def _outcome(self, stop: Stop) -> Outcome:
        """Return the best point, with the search's status and bound."""
        relaxation = self._relaxation
        if relaxation is not None and relaxation.solution.status == Status.INFEASIBLE:
            return relaxation  # It names the rows that conflict.
        if stop.status.denies_optimum:
            return Outcome(self._typed, stop.as_solution())
        bound = self._bound()
        best = self._best
        if best is None:
            solution = replace(stop.as_solution(), bound=bound if math.isfinite(bound) else None)
            return Outcome(self._typed, solution)

        solution = replace(best.solution, status=stop.status, message=stop.message)
        solution.bound = None
        solution.gap = None
        if bound > -math.inf:
            solution.bound = min(bound, self._objective)
            solution.gap = relative(self._objective - solution.bound, self._objective)
        duals = best.duals if best.solution.status == Status.CONVERGED else None
        outcome = replace(
            best, flat=self._typed, solution=solution, structure=None, given_duals=duals
        )
        return self._checked(outcome, bound)

    def _checked(self, outcome: Outcome, bound: float) -> Outcome:
        """Withhold the status and the bound, unless the point holds up and the bound lies below it."""
        assert outcome.x is not None
        assert self._best is not None
        structure = self._best.structure
        moved = structure.chain.find(MovedSides) if structure else []
        excused = sum(sides.shift[: len(self._typed.constraints)] for sides in moved)
        answer = Answer(outcome.x, outcome.scale, excused, outcome.audits)
        doubt = LastCheck(self._typed, answer, self._options.feasibility_tol).breach()
        if doubt:
            outcome.solution.feasible = False
        elif bound > self._objective + _CONTRADICTION * self._size + 10 * self._tolerance:
            doubt = "HiGHS's bound is past the objective of a feasible point"
        if doubt:
            return withheld(outcome, f"the last check failed: {doubt}", self._attempts.write)
        return outcome
