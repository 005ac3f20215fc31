"""Solving a model whose rows are linear, from its reductions to the numbers that go back into it.

An attempt reduces the model, calls the engine, and checks the answer against the model as it was
read. If the attempt ends in trouble, the table in `core/fallbacks.py` says which attempts follow.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_splt.core.arrays import Floats, dot
from pyomo_splt.core.budget import no_time_to_factor, out_of_time
from pyomo_splt.core.errors import OutOfTime, SubsolverError
from pyomo_splt.core.fallbacks import (
    Fallback,
    Keep,
    Remedy,
    Situation,
    Trouble,
    fallbacks,
    first_fallback,
)
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.engine import solving
from pyomo_splt.engine.choice import asks_for_blocks
from pyomo_splt.plugin import recipes, verdicts
from pyomo_splt.plugin.again.start import start_from, values_from
from pyomo_splt.plugin.by_rule.auditing import audit_blocks
from pyomo_splt.plugin.by_rule.checkpoints import ByKey
from pyomo_splt.plugin.by_rule.component import unexpanded
from pyomo_splt.plugin.chain import Chain
from pyomo_splt.plugin.check.optimality import Answer, Claim, LastCheck
from pyomo_splt.plugin.checkpoints import ByName
from pyomo_splt.plugin.conflicts.explaining import explained
from pyomo_splt.plugin.flows.routing import Routing
from pyomo_splt.plugin.objective.definitions import Definitions
from pyomo_splt.plugin.outcome import Outcome
from pyomo_splt.plugin.reading.clock import no_collection
from pyomo_splt.plugin.reading.polyhedron import Infeasible
from pyomo_splt.plugin.recipes import Recipe
from pyomo_splt.plugin.structure import Structure
from pyomo_splt.plugin.tidying import tidied
from pyomo_splt.solvers.protocol import Snapshot
from pyomo_splt.solvers.verdicts import UNSETTLED

_RECIPE_BY_SUBSOLVER = {
    "auto": Recipe.BEST,
    "network": Recipe.FOR_KERNEL,
    "highs": Recipe.FOR_HIGHS,
}
_SOLVERS_ON_THE_WHOLE = ("newton", "barrier", "simplex")
_HARMLESS = 1e-9  # Sides may be read as zero if that moves the objective by at most this share.


@dataclass
class Attempts:
    """Makes attempts at one model, until an answer holds up or no fallback is left."""

    model: BlockData
    as_read: Chain
    options: Options
    warmstart: bool
    write: Callable[[str], None]
    last: Outcome | None = None  # The outcome of a similar model, to start from.
    earlier: Outcome | None = None  # The optimum of an earlier solve, before the model was edited.

    def solve(self) -> Outcome:
        """Return the outcome that is to be reported."""
        outcome = self._with_sides_as_zero(Trouble.TINY_SIDES)
        if outcome is None:
            outcome = self._attempt_with_fallbacks(self.as_read)
        has_failed = outcome.solution.status in (Status.INFEASIBLE, Status.STALLED)
        if has_failed and outcome.x is None:
            mended = self._with_sides_as_zero(Trouble.NO_POINT)
            if mended is not None:
                outcome = mended
        if outcome.solution.status == Status.UNBOUNDED:
            self._check_definitions(outcome)
        return explained(outcome, self.as_read.flat, self.write)

    # The remedies of `core/fallbacks.py`.

    def _attempt_with_fallbacks(self, linear: Chain) -> Outcome:
        """Make the first attempt, and then any that its trouble calls for."""
        if self.earlier is not None and self.last is None:
            restarted = self._restarted(linear)
            if restarted is not None:
                return restarted
        try:
            outcome = self._attempt(linear, _RECIPE_BY_SUBSOLVER[self.options.subsolver])
        except SubsolverError as error:
            fallback = first_fallback(Trouble.SUBSOLVER_FAILED, self._situation())
            if fallback is None:
                raise
            return self._carry_out(fallback, linear, str(error))
        try:
            return self._mended(linear, outcome)
        except OutOfTime:
            return _cut_short(outcome)

    def _restarted(self, linear: Chain) -> Outcome | None:
        """Make an attempt with what the earlier solve has found. Return None if it ends in trouble."""
        recipe = _RECIPE_BY_SUBSOLVER[self.options.subsolver]
        with suppress(SubsolverError):
            outcome = self._attempt(linear, recipe, earlier=self.earlier)
            if _trouble_with(outcome, linear) is None:
                return outcome
        fallback = first_fallback(Trouble.RESTART_FAILED, Situation())
        assert fallback is not None
        self.write(fallback.log)
        return None

    def _mended(self, linear: Chain, outcome: Outcome) -> Outcome:
        """Return the first fallback's outcome that is worth keeping, or else the given outcome."""
        trouble = _trouble_with(outcome, linear)
        if trouble is None:
            return outcome
        # Where the point breaks a row, a further attempt may only have to repair the point.
        start = None if outcome.solution.feasible else outcome.x
        for fallback in fallbacks(trouble, self._situation(outcome)):
            other = self._carry_out(fallback, linear, outcome.doubt, start)
            if is_kept(fallback.keep, other.solution, outcome.solution):
                return other
        return outcome

    def _situation(self, outcome: Outcome | None = None) -> Situation:
        """Gather the facts that the table asks about: the options', and those of an attempt."""
        situation = Situation(
            algorithm_is_named=self.options.algorithm != "auto",
            kernel_is_named=self.options.subsolver == "network",
            has_checkpoint=bool(self.options.checkpoint),
        )
        if outcome is None or outcome.structure is None:
            return situation
        problem = outcome.structure.problem
        return situation._replace(
            suits_newton=problem.suits_newton,
            has_joint_function=problem.joint is not None,
            has_coupling_rows=bool(problem.coupling),
            was_solved_whole=outcome.solution.algorithm in _SOLVERS_ON_THE_WHOLE,
        )

    def _carry_out(
        self, fallback: Fallback, linear: Chain, why: str, start: Floats | None = None
    ) -> Outcome:
        """Make the further attempt that a row asks for. It leaves the first attempt's checkpoint alone."""
        self.write(fallback.log.format(why=why))
        options = replace(self.options, checkpoint=None)
        again = replace(self, options=options)
        match fallback.remedy:
            case Remedy.UNREDUCED:
                return again._attempt(linear, Recipe.UNREDUCED, start)
            case Remedy.WIDEN_ROWS:
                return again._attempt(verdicts.with_rounding(linear), Recipe.UNREDUCED)
            case Remedy.JOIN_BLOCKS:
                return again._attempt(linear, Recipe.JOINED)
            case Remedy.BY_BLOCKS:
                again.options = replace(options, algorithm="bgs")
                return again._attempt(linear, _RECIPE_BY_SUBSOLVER[options.subsolver])
        raise AssertionError(f"{fallback.remedy} is no attempt at a model")

    def _with_sides_as_zero(self, trouble: Trouble) -> Outcome | None:
        """Solve with sides of next to nothing read as zero. Return None if that is no remedy."""
        in_conflict = trouble is Trouble.NO_POINT
        cleaned, shift = verdicts.without_residues(self.as_read, in_conflict)
        fallback = first_fallback(trouble, Situation(has_tiny_sides=bool(shift.any())))
        if fallback is None:
            return None
        row = cleaned.flat.constraints[shift.argmax()]
        note = fallback.log.format(side=shift.max(), row=row.name)
        self.write(note)
        outcome = self._attempt_with_fallbacks(cleaned)
        if fallback.keep is Keep.IF_HARMLESS and not _is_harmless(shift, outcome):
            return None
        solution = outcome.solution
        solution.message = f"{solution.message}; {note}" if solution.message else note
        return outcome

    # One attempt.

    def _attempt(
        self,
        linear: Chain,
        recipe: Recipe,
        values: Floats | None = None,
        earlier: Outcome | None = None,
    ) -> Outcome:
        """Reduce the model by a recipe, solve it from `values` or an `earlier` optimum, and check the answer."""
        typed = linear.typed
        options = self.options
        similar = earlier.structure if earlier else None
        try:
            structure = recipes.reduce(linear, recipe, not asks_for_blocks(options), similar)
        except Infeasible as failure:
            message = verdicts.explain(typed, failure)
            return Outcome(typed, Solution(Status.INFEASIBLE, message), suspects=failure.rows)
        if options.time_limit is not None:
            options = replace(options, time_limit=typed.clock.left)
        start = self._start(structure, values, earlier)
        solution = solving.solve(
            structure.problem,
            options,
            self.write,
            start,
            structure.wants_duals,
            first="newton" if recipe is Recipe.UNREDUCED else None,
            layout=self._checkpoint_format(structure, recipe),
        )
        if solution.message == no_time_to_factor().message:
            solution.status = Status.TIME_LIMIT  # No other solver has mended that stall.
        if solution.point is not None:
            with no_collection():
                return self._checked(linear, structure, solution)
        message, suspects = verdicts.conflict(structure, solution)
        solution.message = message
        blamed = structure.blamed(solution) if isinstance(structure, Routing) else None
        return Outcome(typed, solution, suspects=suspects, blamed=blamed, refuted=structure)

    def _checkpoint_format(self, structure: Structure, recipe: Recipe) -> ByName | None:
        """Return the format for this model's checkpoint. None stands for the engine's own, by block."""
        flat = self.as_read.flat
        if isinstance(structure, Routing) and structure.members:
            return ByKey(structure, flat)
        if not structure.by_name:
            return None
        if unexpanded(self.model):  # The blocks of its Blocks are written out.
            return ByName(structure, flat)
        return ByName(structure, flat, partial(recipes.as_0_1_2, self.model, flat.clock, recipe))

    def _start(
        self, structure: Structure, values: Floats | None, earlier: Outcome | None
    ) -> Snapshot:
        """Start from the first there is of: a similar model's outcome, `values`, a warm start, an earlier optimum."""
        if self.last is not None and self.last.x is not None:
            return structure.restart(self.last.solution, self.last.x, self.last.solved)
        if values is None and self.warmstart:
            variables = structure.chain.typed.variables
            values = np.array([variable.value for variable in variables], dtype=float)
        if earlier is None:
            return structure.start(values)
        if values is not None:
            # A warm start from the earlier optimum itself can have its basis and its multipliers too.
            known = values_from(earlier, structure.chain.typed)
            is_free = ~structure.chain.typed.fixed
            if not np.array_equal(values[is_free], known[is_free], equal_nan=True):
                return structure.start(values)
        return start_from(earlier, structure)

    def _checked(self, linear: Chain, structure: Structure, solution: Solution) -> Outcome:
        """Return the point in the typed model's variables, with the status that the last check leaves."""
        assert solution.point is not None
        typed = linear.typed
        tolerance = self.options.feasibility_tol
        x = structure.chain.point(structure.point(solution.point), up_to=linear)
        x, scale = tidied(structure.flat, structure.flow_sizes, x, tolerance)
        x = linear.point(x)
        solved = structure.solved(solution, x, tolerance)
        outcome = Outcome(typed, solution, structure, x, scale=scale, solved=solved)
        self._check_definitions(outcome)
        outcome.audits = [
            audit_blocks(pooled, found.result, self.options, solution)
            for pooled, found in zip(typed.pooled, solved[len(typed.hidden) :], strict=True)
        ]
        excused = sum(moved.shift for moved in linear.find(verdicts.MovedSides))
        check = LastCheck(typed, Answer(x, scale, excused, outcome.audits), tolerance)
        if solution.by_rounding and typed.is_whole:
            # The engine's terms may cancel more than the typed terms, and so be less accurate.
            solution.objective = check.objective

        breach = check.breach()
        doubt = breach if solution.feasible else ""  # Only a surprise calls for another attempt.
        if doubt:
            solution.feasible = False
        if breach and solution.status not in (Status.CONVERGED, Status.STALLED):
            self.write(breach)
            solution.message = f"{solution.message}, and {breach}"
        if solution.status == Status.STALLED:
            outcome.doubt = doubt
        if solution.status != Status.CONVERGED:
            return outcome
        if not doubt and structure.terms.split.forms.blurred:
            why = f"two terms' coefficients agree to 13 digits, so {UNSETTLED}"
            return withheld(outcome, why, self.write)
        if not doubt:
            doubt = objection(check, outcome, self.options)
        if doubt:
            return replace(withheld(outcome, doubt, self.write), doubt=doubt)
        return outcome

    def _check_definitions(self, outcome: Outcome) -> None:
        """Refuse a verdict that rests on setting the limits of a defined variable aside."""
        for definitions in self.as_read.find(Definitions):
            refusal = definitions.broken_limit(outcome.x, 100 * self.options.feasibility_tol)
            if refusal and outcome.solution.status.is_conclusive:
                raise refusal


def _trouble_with(outcome: Outcome, linear: Chain) -> Trouble | None:
    """Name what is wrong with an attempt's outcome, if anything is."""
    if outcome.suspects and not verdicts.is_infeasible(linear.flat, outcome.suspects):
        return Trouble.CONFLICT_UNPROVED
    if outcome.doubt:
        return Trouble.LAST_CHECK_OBJECTS
    if outcome.solution.status == Status.STALLED:
        return Trouble.ATTEMPT_STALLED
    return None


def is_kept(keep: Keep, later: Solution, earlier: Solution) -> bool:
    """Return whether a fallback's solution replaces the solution that was in trouble."""
    if keep is Keep.IF_BETTER:
        is_first_feasible = later.feasible and not earlier.feasible
        return later.status == Status.CONVERGED or is_first_feasible
    if keep is Keep.IF_CONCLUSIVE:
        return later.status.is_conclusive
    return True


def _is_harmless(shift: Floats, outcome: Outcome) -> bool:
    """Return whether the rows' sides could move by `shift` and leave the optimum all but unchanged."""
    solution = outcome.solution
    if outcome.duals is not None and solution.objective is not None:
        row_duals, _ = outcome.duals
        change = dot(np.abs(np.nan_to_num(row_duals)), shift)
        allowed = _HARMLESS * abs(solution.objective)
        if allowed > 0 and change > allowed:
            return False
    return solution.status != Status.INFEASIBLE


def _cut_short(doubted: Outcome) -> Outcome:
    """Keep the point but drop the verdict, since the time ran out before it was confirmed."""
    stop = out_of_time()
    message = f"{stop.message}, and {doubted.doubt}" if doubted.doubt else stop.message
    solution = replace(doubted.solution, status=stop.status, message=message, conflict=None)
    return replace(doubted, solution=solution, suspects=[])


def objection(check: LastCheck, outcome: Outcome, options: Options) -> str:
    """Return why the last check denies that the outcome is optimal, or "" if it agrees."""
    solution = outcome.solution
    assert outcome.duals is not None and solution.objective is not None
    row_duals, reduced_costs = outcome.duals
    sense = check.typed.sense
    claim = Claim(
        solution.objective,
        solution.bound,
        options.tolerance(solution.objective),
        sense * row_duals,
        sense * reduced_costs,
        [solved.result for solved in outcome.solved[: len(check.typed.hidden)]],
    )
    why = check.objection(claim)
    return f"the last check failed: {why}" if why else ""


def withheld(outcome: Outcome, why: str, write: Callable[[str], None]) -> Outcome:
    """Return the outcome as stalled and with no bound, and log why it is not called optimal."""
    write(why)
    solution = replace(outcome.solution, status=Status.STALLED, message=why, bound=None, gap=None)
    return replace(outcome, solution=solution)
