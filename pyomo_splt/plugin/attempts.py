"""Solving a model whose rows are linear, from its reductions to the numbers that go back into it.

A verdict that does not hold up against the model as read is not passed on. Another method then tries.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats, dot
from pyomo_splt.core.budget import out_of_time
from pyomo_splt.core.errors import OutOfTime, SubsolverError
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.engine import solving
from pyomo_splt.engine.choice import asks_for_blocks
from pyomo_splt.plugin import recipes, verdicts
from pyomo_splt.plugin.chain import Chain
from pyomo_splt.plugin.check.optimality import Answer, Claim, LastCheck
from pyomo_splt.plugin.checkpoints import ByName
from pyomo_splt.plugin.objective.definitions import Definitions
from pyomo_splt.plugin.reading.clock import no_collection
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.polyhedron import Infeasible
from pyomo_splt.plugin.recipes import Recipe
from pyomo_splt.plugin.structure import Structure
from pyomo_splt.solvers.verdicts import UNSETTLED
from pyomo_splt.traffic.components.component import Solved

_RECIPES = {
    "auto": Recipe.BEST,
    "network": Recipe.FOR_KERNEL,
    "highs": Recipe.FOR_HIGHS,
}


@dataclass(eq=False)
class Outcome:
    flat: FlatModel | None  # As typed; None if the time ran out while it was read.
    solution: Solution
    structure: Structure | None = None
    x: Floats | None = None
    suspects: list[int] = field(default_factory=list)  # Rows blamed for infeasibility, unproved.
    doubt: str = ""  # Why the last check withheld `optimal`.
    scale: Floats = field(default_factory=lambda: np.zeros(0))  # Of each variable, for that check.
    given_duals: tuple[Floats, Floats] | None = None  # Where the structure's are of a relaxation.

    @cached_property
    def flows(self) -> list[Solved]:
        """What each `Flows` keeps, once this solution is loaded."""
        if self.structure is None or self.x is None:
            return []
        return self.structure.solved_flows(self.solution, self.x)

    @property
    def has_duals(self) -> bool:
        if self.structure is None or self.x is None:
            return False
        return self.solution.duals is not None or not self.structure.wants_duals

    @cached_property
    def duals(self) -> tuple[Floats, Floats] | None:
        """The rows' duals and the reduced costs."""
        if self.structure is None or self.x is None or not self.has_duals:
            return None
        structure = self.structure
        return self.given_duals or structure.chain.duals(
            structure.multipliers(self.solution), self.x
        )


@dataclass
class Attempts:
    model: Any
    as_read: Chain
    options: Options
    warmstart: bool
    write: Callable[[str], None]
    last: Outcome | None = None  # Of a like model, to start from.

    def solve(self) -> Outcome:
        outcome = self._without_residues(in_conflict=False) or self._verified(self.as_read)
        if outcome.solution.status in (Status.INFEASIBLE, Status.STALLED) and outcome.x is None:
            outcome = self._without_residues(in_conflict=True) or outcome
        if outcome.solution.status == Status.UNBOUNDED:
            self._check_definitions(outcome)
        return outcome

    def _verified(self, linear: Chain) -> Outcome:
        options = self.options
        recipe = _RECIPES[self.options.subsolver]
        try:
            outcome = self._attempt(linear, recipe)
        except SubsolverError as error:
            if options.algorithm != "auto":
                raise
            return self._unreduced(linear, str(error))
        try:
            return self._confirmed(linear, recipe, outcome)
        except OutOfTime:
            return _cut_short(outcome)

    def _confirmed(self, linear: Chain, recipe: Recipe, outcome: Outcome) -> Outcome:
        """The outcome; or if its verdict is in doubt, what another method makes of the model."""
        options = self.options
        if outcome.suspects and not verdicts.is_infeasible(linear.flat, outcome.suspects):
            widened = verdicts.with_rounding(linear)
            return self._unreduced(widened, "the conflict may be one of rounding")
        if outcome.doubt:
            for other in self._other_methods(linear, outcome):
                better = other.solution.feasible and not outcome.solution.feasible
                if other.solution.status == Status.CONVERGED or better:
                    return other
            return outcome
        coupled = outcome.structure is not None and outcome.structure.problem.coupling
        stalled = outcome.solution.status == Status.STALLED and options.algorithm != "auto"
        if coupled and stalled and recipe is not Recipe.FOR_KERNEL and not options.checkpoint:
            self.write("the multipliers stalled, so the coupling rows join the blocks into one")
            whole = self._attempt(linear, Recipe.JOINED)
            return whole if whole.solution.status.is_conclusive else outcome
        return outcome

    def _other_methods(self, linear: Chain, doubted: Outcome) -> Iterator[Outcome]:
        assert doubted.structure is not None
        problem = doubted.structure.problem
        if problem.suits_newton:
            start = None if doubted.solution.feasible else doubted.x
            yield self._unreduced(linear, doubted.doubt, start)
        if doubted.solution.algorithm in ("newton", "barrier", "simplex") and problem.joint is None:
            self.write(f"{doubted.doubt}, so the model is solved again by blocks")
            options = replace(self.options, checkpoint=None, algorithm="bgs")
            yield replace(self, options=options)._attempt(linear, _RECIPES[options.subsolver])

    def _unreduced(self, linear: Chain, why: str, x: Floats | None = None) -> Outcome:
        self.write(f"{why}, so the model is solved again without reductions")
        again = replace(self, options=replace(self.options, checkpoint=None))
        return again._attempt(linear, Recipe.UNREDUCED, x)

    def _without_residues(self, in_conflict: bool) -> Outcome | None:
        """A solve with sides of next to nothing read as zero, if that hardly changes the optimum."""
        cleaned, moved = verdicts.without_residues(self.as_read, in_conflict)
        if not moved.any():
            return None
        name = cleaned.flat.constraints[moved.argmax()].name
        note = (
            f"sides up to {moved.max():.1e}, as in {name}, were taken for rounding and read as zero"
        )
        self.write(note)
        outcome = self._verified(cleaned)
        solution = outcome.solution
        if outcome.duals is not None and solution.objective is not None:
            worth = dot(np.abs(np.nan_to_num(outcome.duals[0])), moved)
            if worth > 1e-9 * abs(solution.objective) > 0:
                return None
        if solution.status == Status.INFEASIBLE:
            return None
        solution.message = "; ".join(filter(None, [solution.message, note]))
        return outcome

    def _check_definitions(self, outcome: Outcome) -> None:
        for reduction in self.as_read.find(Definitions):
            refusal = reduction.broken_limit(outcome.x, 100 * self.options.feasibility_tol)
            if refusal and outcome.solution.status.is_conclusive:
                raise refusal

    def _attempt(self, linear: Chain, recipe: Recipe, values: Floats | None = None) -> Outcome:
        typed = linear.typed
        options = self.options
        try:
            structure = recipes.reduce(linear, recipe, not asks_for_blocks(options))
        except Infeasible as failure:
            message = verdicts.explain(typed, failure)
            self.write(f"infeasible: {message}")
            return Outcome(typed, Solution(Status.INFEASIBLE, message), suspects=failure.rows)
        if values is None and self.warmstart:
            values = np.array([variable.value for variable in typed.variables], dtype=float)
        if options.time_limit is not None:
            options = replace(options, time_limit=typed.clock.left)
        if self.last and self.last.x is not None:
            start = structure.restart(self.last.solution, self.last.x)
        else:
            start = structure.start(values)
        earlier = partial(recipes.as_0_1_2, self.model, typed.clock, recipe)
        solution = solving.solve(
            structure.problem,
            options,
            self.write,
            start,
            structure.wants_duals,
            first="newton" if recipe is Recipe.UNREDUCED else None,
            layout=ByName(structure, self.as_read.flat, earlier) if structure.by_name else None,
        )
        if solution.point is not None:
            with no_collection():
                return self._checked(linear, structure, solution)
        solution.message, suspects = verdicts.conflict(structure, solution)
        if solution.conflict is not None:
            self.write(solution.message)
        return Outcome(typed, solution, suspects=suspects)

    def _checked(self, linear: Chain, structure: Structure, solution: Solution) -> Outcome:
        """The point in the typed model's variables, and the status that the last check leaves it."""
        assert solution.point is not None
        typed = linear.typed
        tolerance = self.options.feasibility_tol
        x = structure.chain.point(structure.point(solution.point), up_to=linear)
        x, scale = verdicts.tidied(structure, x, tolerance)
        outcome = Outcome(typed, solution, structure, x := linear.point(x), scale=scale)
        self._check_definitions(outcome)
        excused = sum(reduction.shift for reduction in linear.find(verdicts.MovedSides))
        check = LastCheck(typed, Answer(x, scale, excused), tolerance)
        # The engine's terms may cancel more than these.
        if solution.by_rounding and typed.is_whole:
            solution.objective = check.objective
        converged = solution.status == Status.CONVERGED
        why = ""
        if solution.feasible and (why := check.breach()):
            solution.feasible = False
        elif converged and structure.terms.split.forms.blurred:
            return withheld(
                outcome, f"two terms' coefficients agree to 13 digits, so {UNSETTLED}", self.write
            )
        elif converged:
            why = objection(check, outcome, self.options)
        if why and converged:
            return replace(withheld(outcome, why, self.write), doubt=why)
        return replace(outcome, doubt=why) if why and solution.status == Status.STALLED else outcome


def _cut_short(doubted: Outcome) -> Outcome:
    """The time ran out before a verdict was confirmed. The point stands, but the verdict does not."""
    stop = out_of_time()
    solution = replace(doubted.solution, status=stop.status, message=stop.message, conflict=None)
    return replace(doubted, solution=solution, suspects=[])


def objection(check: LastCheck, outcome: Outcome, options: Options) -> str:
    solution = outcome.solution
    sense = check.typed.sense
    assert outcome.duals is not None and solution.objective is not None
    tolerance = options.tolerance(solution.objective)
    duals, reduced = (sense * values for values in outcome.duals)
    results = [solved.result for solved in outcome.flows]
    why = check.objection(
        Claim(solution.objective, solution.bound, tolerance, duals, reduced, results)
    )
    return why and f"the last check failed: {why}"


def withheld(outcome: Outcome, why: str, write: Callable[[str], None]) -> Outcome:
    write(why)
    solution = replace(outcome.solution, status=Status.STALLED, message=why, bound=None, gap=None)
    return replace(outcome, solution=solution)
