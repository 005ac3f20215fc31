"""Solving a model with convex rows g(x) ≤ b, by a sequence of relaxations with linear rows.

`convex_rows.py` has the mathematics, and builds each relaxation. This module solves one after
another, ever more accurately, until the rows hold and their multipliers have settled.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_splt.core.arrays import Floats, dot
from pyomo_splt.core.budget import out_of_time
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.fallbacks import Remedy, Situation, Trouble, remedy_for
from pyomo_splt.core.solution import Iteration, Solution, Status, relative
from pyomo_splt.plugin.attempts import Attempts, objection, withheld
from pyomo_splt.plugin.chain import Chain
from pyomo_splt.plugin.check.optimality import Answer, LastCheck
from pyomo_splt.plugin.convex_rows import ConvexRows
from pyomo_splt.plugin.objective.gradient import Differentiator
from pyomo_splt.plugin.outcome import Outcome
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.steps import define

_MOST_RELAXATIONS = 60
_FIRST_ACCURACY = 1e-3  # The gap to which the first relaxation is solved.
_AHEAD = 1e-2  # A later relaxation's gap is this share of the amount by which the rows then miss.
# It is also at most this share of the last, since the rows may miss by the root of the gap for ever.
_TIGHTER = 0.5


class Relaxations:
    """Solves the relaxations of one model, and keeps the best point and the best bound."""

    def __init__(
        self, rows: ConvexRows, attempts: Attempts, earlier: Sequence[Iteration] = ()
    ) -> None:
        """`earlier` holds the iterations that another method has already spent on the model."""
        self._rows = rows
        self._attempts = attempts
        self._typed = rows.typed
        self._options = attempts.options
        p = rows.typed.polyhedron
        values = np.array([variable.value or 0.0 for variable in rows.typed.variables], float)
        self._x = np.clip(values, p.lower, p.upper)
        self._accuracy = _FIRST_ACCURACY  # Zero once the options' own tolerances apply.
        self._bound = -np.inf
        self._best: Outcome | None = None
        self._pointless: Outcome | None = None  # Of a relaxation that has ended with no point.
        self._history: list[Iteration] = list(earlier)

    def solve(self) -> Outcome:
        """Return the outcome for the model as it was typed."""
        self._rows.cut_at_start(self._x)
        try:
            ending = self._iterate()
        except OutOfTime:
            ending = out_of_time().as_solution()
        return self._checked(self._outcome(ending))

    def _iterate(self) -> Solution:
        """Solve relaxations until one ends the sequence. Return that ending."""
        for count in range(_MOST_RELAXATIONS):
            self._attempts.write(f"{len(self._rows.rows):,} convex rows: relaxation {count}")
            found = self._solve_relaxed(self._rows.relaxed())
            is_proximal = False
            if found.solution.status == Status.UNBOUNDED:
                remedy = remedy_for(Trouble.RELAXATION_UNBOUNDED, Situation())
                is_proximal = remedy is Remedy.PROXIMAL
            elif found.solution.bound is not None:
                self._bound = max(self._bound, found.solution.bound)
            if is_proximal:
                found = self._solve_relaxed(self._rows.relaxed(proximal=self._x))
            ending = self._learn_from(found, is_proximal)
            if ending is not None:
                return ending
        return Solution(Status.STALLED, "the convex rows' multipliers did not settle")

    def _solve_relaxed(self, relaxed: FlatModel) -> Outcome:
        """Solve one relaxation to the present accuracy, within the iterations that are left."""
        options = self._options
        iterations_left = None
        if options.iteration_limit is not None:
            iterations_left = max(options.iteration_limit - len(self._history), 0)
        options = replace(
            options,
            iteration_limit=iterations_left,
            abs_gap=0.5 * options.abs_gap,
            rel_gap=max(self._accuracy, 0.5 * options.rel_gap),
            feasibility_tol=max(self._accuracy, 0.5 * options.feasibility_tol),
        )
        linear = Chain.of(relaxed).then(define)
        found = replace(self._attempts, as_read=linear, options=options).solve()
        self._history.extend(found.solution.history)
        return found

    def _learn_from(self, found: Outcome, is_proximal: bool) -> Solution | None:
        """Take a relaxation's point and multipliers. Return an ending, or None to go on."""
        if found.x is None or found.duals is None:
            self._pointless = found
            return _without_point(found.solution)
        rows = self._rows
        self._x = found.x
        self._attempts.last = found
        row_duals, reduced_costs = found.duals
        multipliers = rows.multipliers(row_duals)
        excess = rows.excess(found.x)
        typed_duals = (rows.typed_duals(row_duals), reduced_costs)
        is_violated = ~(excess <= 0)  # A row whose value is NaN counts as violated.
        size = rows.cut(found.x, is_violated | (multipliers > 0) | is_proximal)

        rows_hold = self._rows_hold(found.solution, excess, size)
        latest = _as_typed(found, self._typed, typed_duals, rows_hold)
        if rows_hold or self._best is None or not self._best.solution.feasible:
            self._best = latest

        if found.solution.status not in (Status.CONVERGED, Status.STALLED):
            return found.solution
        rounding = 1e-14 * dot(multipliers, size)
        tolerance = max(self._options.tolerance(latest.solution.objective or 0.0), rounding)
        complementarity = dot(multipliers, np.abs(np.nan_to_num(excess)))
        if rows_hold and complementarity <= tolerance and not is_proximal:
            return found.solution

        rows.update(multipliers)
        self._raise_accuracy(multipliers, excess, size)
        return None

    def _rows_hold(self, solution: Solution, excess: Floats, size: Floats) -> bool:
        """Return whether a relaxation, solved to full accuracy, has met all the model's rows."""
        options = self._options
        is_accurate = self._accuracy <= 0.5 * min(options.rel_gap, options.feasibility_tol)
        if not (is_accurate and solution.feasible):
            return False
        return bool((excess <= options.feasibility_tol * size).all())

    def _raise_accuracy(self, multipliers: Floats, excess: Floats, size: Floats) -> None:
        """Keep the relaxations' accuracy ahead of the rows' error. A priced row should bind."""
        error = np.where(multipliers > 0, np.abs(excess), excess) / np.maximum(size, 1e-300)
        worst = float(np.nan_to_num(error, nan=1.0).max(initial=0.0))
        self._accuracy = min(_TIGHTER * self._accuracy, _AHEAD * worst)
        if self._accuracy <= self._options.rel_gap:
            self._accuracy = 0.0

    def _outcome(self, ending: Solution) -> Outcome:
        """Return the best point, with the ending's status and all the relaxations' bound and history."""
        if self._best is None or ending.status == Status.INFEASIBLE:
            outcome = Outcome(self._typed, ending)
            if self._pointless is not None:
                outcome.conflict = self._rows.typed_conflict(self._pointless.conflict)
                outcome.blamed = self._pointless.blamed
        else:
            outcome = self._best
        solution = outcome.solution
        solution.status = ending.status
        solution.message = ending.message
        solution.history = self._history
        solution.iterations = len(self._history)
        if solution.objective is not None and self._bound > -np.inf:
            bound = min(self._bound, solution.objective) if solution.feasible else self._bound
            solution.bound = bound
            solution.gap = relative(abs(solution.objective - bound), solution.objective)
        return outcome

    def _checked(self, outcome: Outcome) -> Outcome:
        """Withhold `optimal` unless the last check confirms it for the model with its convex rows."""
        if outcome.solution.status != Status.CONVERGED or outcome.x is None:
            return outcome
        answer = Answer(outcome.x, outcome.scale, 0.0, outcome.audits)
        check = LastCheck(self._typed, answer, self._options.feasibility_tol)
        doubt = check.breach()
        if not doubt:
            doubt = objection(check, outcome, self._options)
        if doubt:
            return withheld(outcome, doubt, self._attempts.write)
        return outcome


def _without_point(solution: Solution) -> Solution:
    """Return how a relaxation ended, without its point and objective, which are not the model's."""
    if solution.status == Status.UNBOUNDED:
        why = "the model is unbounded within the tangents of its convex rows, and may be so itself"
        return Solution(Status.STALLED, why)
    return replace(solution, point=None, feasible=False, objective=None, bound=None, gap=None)


def _as_typed(
    found: Outcome, typed: FlatModel, duals: tuple[Floats, Floats], rows_hold: bool
) -> Outcome:
    """Return a relaxation's outcome, less the terms that were added to its objective."""
    assert found.flat is not None and found.x is not None
    values = Differentiator(typed.column, found.x)
    added = typed.sense * float(values.value(found.flat.tree) - values.value(typed.tree))
    solution = replace(
        found.solution,
        feasible=rows_hold,
        objective=(found.solution.objective or 0.0) - added,
        bound=None,
        gap=None,
    )
    return replace(found, flat=typed, solution=solution, given_duals=duals)
