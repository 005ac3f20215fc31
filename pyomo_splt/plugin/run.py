"""One solve of a Pyomo model, from reading it to the numbers that go back into it.

A verdict that does not hold up against the model as read is not passed on. The Newton route then
tries the model without any reduction.
"""

import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_splt.blocks.highs import lp
from pyomo_splt.core.arrays import Floats, dot
from pyomo_splt.core.errors import ModelError, OutOfTime, SubsolverError
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.core.terms import power_terms
from pyomo_splt.engine import solving
from pyomo_splt.engine.stopping import TO_ROUNDING, UNSETTLED
from pyomo_splt.plugin import transfer, verdicts
from pyomo_splt.plugin.checkpoints import ByName
from pyomo_splt.plugin.flows.results import load_flows
from pyomo_splt.plugin.objective.definitions import Definitions
from pyomo_splt.plugin.reading.clock import Clock
from pyomo_splt.plugin.reading.flatten import FlatModel, flatten
from pyomo_splt.plugin.reading.polyhedron import Infeasible
from pyomo_splt.plugin.structure import Structure, find_structure

_logger = logging.getLogger("pyomo_splt")
_CONCLUSIVE = (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED)


@contextmanager
def no_collection() -> Iterator[None]:
    """Reading makes many small objects and no cycles; collecting would rescan the whole model."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def read(model: Any, clock: Clock, as_released: bool = False, in_full: bool = False) -> FlatModel:
    """The model with linear rows only."""
    with no_collection():
        flat = flatten(model, clock, as_released, in_full)
        if not flat.nonlinear:
            return flat
        definitions, hidden = Definitions(flat), flat.hidden_variables()
        for definition in (d for d in definitions.order if hidden[d.column]):
            row, variable = flat.constraints[definition.row], flat.variables[definition.column]
            raise ModelError(f"Constraint '{row.name}' is a nonlinear limit on '{variable.name}'")
        return definitions.reduced


@dataclass(eq=False)
class Outcome:
    flat: FlatModel | None  # None if the time ran out while it was read.
    solution: Solution
    structure: Structure | None = None
    x: Floats | None = None
    suspects: list[int] = field(default_factory=list)  # Rows blamed for infeasibility, unproved.
    breach: str = ""  # How the point fails the model as read.

    def load_flows(self) -> None:
        if self.structure and self.structure.routing and self.x is not None:
            load_flows(self.structure, self.solution, self.x)

    @cached_property
    def duals(self) -> tuple[Floats, Floats] | None:
        """The rows' duals and the reduced costs."""
        if self.structure is None or self.x is None or self.solution.duals is None:
            return None
        return transfer.duals(self.structure, self.solution, self.x)


def run(model: Any, options: Options, warmstart: bool, write: Callable[[str], None]) -> Outcome:
    evaluate(power_terms([0.0]), np.zeros(1), True)  # Loads numba before the clock starts.
    clock, flat = Clock(options.time_limit), None
    try:
        flat = read(model, clock)
        for note in flat.notes:
            _logger.warning(note)
            write(f"warning: {note}")
        try:
            return _Run(model, flat, options, warmstart, write).solve(flat)
        except ModelError:  # The model's own terms may be convex only together with a Flows' cost.
            if not any(hidden.weight for hidden in flat.hidden):
                raise
        flat = read(model, clock, in_full=True)
        return _Run(model, flat, options, warmstart, write).solve(flat)
    except OutOfTime:
        message = "the time limit was reached while the model was read"
        write(message)
        return Outcome(flat, Solution(Status.TIME_LIMIT, message))
    finally:
        lp.release_threads()


@dataclass
class _Run:
    model: Any
    as_read: FlatModel
    options: Options
    warmstart: bool
    write: Callable[[str], None]

    def solve(self, flat: FlatModel) -> Outcome:
        outcome = self._without_residues(flat, in_conflict=False) or self._verified(flat)
        if outcome.solution.status in (Status.INFEASIBLE, Status.STALLED) and outcome.x is None:
            outcome = self._without_residues(flat, in_conflict=True) or outcome
        self._check_definitions(flat, outcome)
        return outcome

    @property
    def _split(self) -> str:
        return "always" if self.options.subsolver == "network" else "auto"

    def _as_released(self) -> Structure:
        return find_structure(read(self.model, self.as_read.clock, as_released=True), self._split)

    def _verified(self, flat: FlatModel) -> Outcome:
        options, split = self.options, self._split
        try:
            outcome = self._attempt(flat, split)
        except SubsolverError as error:
            if options.algorithm != "auto":
                raise
            return self._unreduced(flat, str(error))
        if outcome.suspects and not verdicts.is_infeasible(flat, outcome.suspects):
            return self._unreduced(
                verdicts.with_rounding(flat), "the conflict may be one of rounding"
            )
        if outcome.breach and outcome.solution.status == Status.STALLED:
            repaired = self._unreduced(flat, outcome.breach, outcome.x)
            return repaired if repaired.solution.feasible else outcome
        coupled = outcome.structure is not None and outcome.structure.problem.coupling
        stalled = outcome.solution.status == Status.STALLED and options.algorithm != "auto"
        if coupled and stalled and split == "auto" and not options.checkpoint:
            self.write("the multipliers stalled, so the coupling rows join the blocks into one")
            whole = self._attempt(flat, "never")
            return whole if whole.solution.status in _CONCLUSIVE else outcome
        return outcome

    def _unreduced(self, flat: FlatModel, why: str, x: Floats | None = None) -> Outcome:
        self.write(f"{why}, so the model is solved again without reductions")
        again = replace(self, options=replace(self.options, checkpoint=None))
        return again._attempt(flat, "unreduced", x)

    def _without_residues(self, flat: FlatModel, in_conflict: bool) -> Outcome | None:
        """A solve with sides of next to nothing read as zero, if that hardly changes the optimum."""
        cleaned, moved = verdicts.without_residues(flat, in_conflict)
        if not moved.any():
            return None
        name = flat.constraints[moved.argmax()].name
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

    def _check_definitions(self, flat: FlatModel, outcome: Outcome) -> None:
        solution, tolerance = outcome.solution, 100 * self.options.feasibility_tol
        if flat.rewritings and (outcome.x is not None or solution.status == Status.UNBOUNDED):
            refusal = flat.rewritings[0].broken_limit(outcome.x, tolerance)
            if refusal and solution.status in _CONCLUSIVE:
                raise refusal
            solution.feasible &= refusal is None

    def _attempt(self, flat: FlatModel, split: str, start: Floats | None = None) -> Outcome:
        try:
            with no_collection():
                structure = find_structure(flat, split, self.options.subsolver != "highs")
        except Infeasible as failure:
            message = transfer.explain(flat, failure)
            self.write(f"infeasible: {message}")
            return Outcome(flat, Solution(Status.INFEASIBLE, message), suspects=failure.rows)
        if start is None and self.warmstart:
            values = np.array([variable.value for variable in flat.variables], dtype=float)
            start = (
                np.where(np.isfinite(values), values, 0.0)
                if np.isfinite(values).any() or flat.hidden
                else None
            )
        if start is None and structure.terms.joint is not None and not flat.hidden:
            start = structure.terms.interior
        guess = None if start is None else transfer.guess(structure, start)
        options = self.options
        if options.time_limit is not None:
            options = replace(options, time_limit=flat.clock.left)
        # Fixed demand has no rows in the model, so nobody can ask for its potentials.
        rows = bool(structure.parts) or any(len(hidden.trips) for hidden in flat.hidden)
        solution = solving.solve(
            structure.problem, options, self.write, guess, duals=rows, newton=split == "unreduced",
            layout=None if flat.hidden else ByName(structure, self.as_read, self._as_released),
            multipliers=self._last_multipliers(structure),
        )  # fmt: skip
        solution.duals = solution.duals if rows else []
        if solution.point is not None:
            return self._with_point(structure, solution)
        solution.message, suspects = transfer.conflict(structure, solution)
        if solution.conflict is not None:
            self.write(solution.message)
        return Outcome(flat, solution, suspects=suspects)

    def _last_multipliers(self, structure: Structure) -> Floats | None:
        solved = [own.flows._solved for own in structure.flat.hidden if own.flows._solved]
        if not (self.warmstart and solved):
            return None
        return np.array(
            [solved[0].multipliers.get(name, 0.0) for name in structure.problem.coupling]
        )

    def _with_point(self, structure: Structure, solution: Solution) -> Outcome:
        tolerance, flat = self.options.feasibility_tol, structure.flat
        x = transfer.point(structure, solution, tolerance)
        x, worst, name = verdicts.tidied(structure, x)
        x[flat.logarithms] += 1e-300 * (x[flat.logarithms] == 0)  # So that Pyomo can take x·log(x).
        for rewriting in reversed(flat.rewritings):
            x = rewriting.point(x)
        outcome = Outcome(flat, solution, structure, x)
        # The solver's terms may cancel more than those that were typed.
        if solution.message in (TO_ROUNDING, UNSETTLED) and not flat.hidden:
            solution.objective = transfer.objective(flat, x)
        if solution.feasible and worst > max(1e-7, 100 * tolerance):
            outcome.breach = f"the final point breaks {name} by {worst:.1e}, relative"
            solution.feasible = False
            if solution.status == Status.CONVERGED:
                solution.status, solution.message = Status.STALLED, outcome.breach
        elif solution.status == Status.CONVERGED and structure.terms.split.forms.blurred:
            solution.status, solution.bound, solution.gap = Status.STALLED, None, None
            solution.message = f"two terms' coefficients agree to 13 digits, so {UNSETTLED}"
            self.write(solution.message)
        return outcome
