"""One solve of a Pyomo model, from reading it to the numbers that go back into it."""

import gc
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.core.terms import power_terms
from pyomo_splt.engine import solving
from pyomo_splt.plugin import transfer
from pyomo_splt.plugin.reading.flatten import FlatModel, flatten
from pyomo_splt.plugin.reading.polyhedron import Infeasible
from pyomo_splt.plugin.structure import Structure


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


@dataclass(eq=False)
class Outcome:
    flat: FlatModel
    solution: Solution
    structure: Structure | None = None
    x: Floats | None = None

    @cached_property
    def duals(self) -> tuple[Floats, Floats] | None:
        """The rows' duals and the reduced costs."""
        if self.structure is None or self.x is None or self.solution.duals is None:
            return None
        return transfer.duals(self.structure, self.solution, self.x)


def run(model: Any, options: Options, warmstart: bool, write: Callable[[str], None]) -> Outcome:
    evaluate(power_terms([0.0]), np.zeros(1), True)  # Loads numba before the clock starts.
    began = time.perf_counter()
    with no_collection():
        flat = flatten(model)
    split = "always" if options.subsolver == "network" else "auto"
    outcome = _solve(flat, split, options, warmstart, write, began)
    solution = outcome.solution
    coupled = outcome.structure is not None and outcome.structure.problem.coupling
    if coupled and solution.status == Status.STALLED and split == "auto" and not options.checkpoint:
        write("the multipliers stalled, so the coupling rows join the blocks into one")
        whole = _solve(flat, "never", options, warmstart, write, began)
        if whole.solution.status in (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED):
            return whole
    return outcome


def _solve(
    flat: FlatModel,
    split: str,
    options: Options,
    warmstart: bool,
    write: Callable[[str], None],
    began: float,
) -> Outcome:
    try:
        with no_collection():
            structure = Structure(flat, split)
    except Infeasible as failure:
        message = transfer.explain(flat, failure)
        write(f"infeasible: {message}")
        return Outcome(flat, Solution(Status.INFEASIBLE, message))
    guess = None
    if structure.terms.joint is not None:
        guess = transfer.guess(structure, structure.terms.interior)
    if warmstart:
        values = np.array([variable.value for variable in flat.variables], dtype=float)
        if np.isfinite(values).any():
            guess = transfer.guess(structure, np.where(np.isfinite(values), values, 0.0))
    if options.time_limit is not None:
        options = replace(
            options, time_limit=max(options.time_limit - (time.perf_counter() - began), 0.0)
        )
    solution = solving.solve(structure.problem, options, write, guess, duals=True)
    if solution.point is None:
        solution.message = transfer.conflict(structure, solution)
        if solution.conflict is not None:
            write(solution.message)
        return Outcome(flat, solution)
    x = transfer.point(structure, solution, options.feasibility_tol)
    breach, where = flat.polyhedron.breach(x)  # Against the model as read, not as reduced.
    if solution.feasible and breach > max(1e-7, 100 * options.feasibility_tol):
        name = flat.constraints[where].name if where >= 0 else flat.variables[-1 - where].name
        solution.status, solution.feasible = Status.STALLED, False
        solution.message = f"the final point breaks {name} by {breach:.1e}, relative"
        write(solution.message)
    return Outcome(flat, solution, structure, x)
