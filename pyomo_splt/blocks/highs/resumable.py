"""A linear program whose solve can be cut short, and then goes on from the basis that it had reached."""

import highspy

from pyomo_splt.blocks.highs.lp import (
    LpAnswer,
    Outcome,
    Program,
    check,
    new_solver,
    pass_model,
    run,
    set_basis,
    set_time_limit,
    with_basis,
)
from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.solution import Basis

_Presolve = highspy.HighsPresolveStatus


class Resumable:
    """Keeps HiGHS's state between the calls of `solve`.

    A run of HiGHS that is cut short forgets the basis of the program that its presolve has made. So presolve is
    called apart, and the reduced program has a solver of its own.
    """

    def __init__(self, program: Program, start: Floats | Basis | None = None) -> None:
        """Given a `start`, which is a basis or a feasible point, HiGHS does without presolve."""
        settings = "presolved"
        if start is not None:
            settings = "again" if isinstance(start, Basis) else "primal"
        self._original = new_solver(settings)
        self._reduced: highspy.Highs | None = None
        self._awaits_presolve = start is None
        self._is_from_basis = isinstance(start, Basis)
        pass_model(self._original, program)
        if isinstance(start, Basis):
            set_basis(self._original, start.columns, start.rows, alien=True)
        elif start is not None:
            solution = highspy.HighsSolution()
            solution.col_value = start.tolist()
            check(self._original.setSolution(solution), "take the starting point")

    def solve(self, deadline: Deadline) -> LpAnswer:
        """Solve the program, or raise `OutOfTime`. The answer has no ray."""
        if self._awaits_presolve:
            self._presolve(deadline)
        if self._reduced is not None:
            outcome = run(self._reduced, deadline)
            if outcome == Outcome.kInfeasible:  # The caller seeks its own proof.
                return LpAnswer(outcome)
            if outcome == Outcome.kOptimal:
                self._postsolve(self._reduced, deadline)
            self._reduced = None
        # After postsolve this run starts at the optimum. Otherwise it gives the verdict on the program as posed.
        outcome = run(self._original, deadline)
        if self._is_from_basis and outcome == Outcome.kOptimal:
            outcome = self._factor_anew(deadline)
        return with_basis(self._original, outcome)

    def _factor_anew(self, deadline: Deadline) -> Outcome:
        """Work the solution out from the final basis alone, as postsolve does.

        The pivots leave rounding in the multipliers, and a bound cannot be proved from those.
        """
        basis = self._original.getBasis()
        self._original.clearSolver()
        check(self._original.setBasis(basis), "take its own basis")
        return run(self._original, deadline)

    def _presolve(self, deadline: Deadline) -> None:
        """Give the reduced program a solver, if presolve leaves one."""
        original = self._original
        set_time_limit(original, deadline)
        original.presolve()
        status = original.getModelPresolveStatus()
        if status == _Presolve.kTimeout:
            raise OutOfTime
        self._awaits_presolve = False
        if status == _Presolve.kReduced:
            self._reduced = new_solver("dual")
            _, negligible = original.getOptionValue("small_matrix_value")
            check(
                self._reduced.setOptionValue("small_matrix_value", negligible),
                "set what is negligible",
            )
            check(self._reduced.passModel(original.getPresolvedLp()), "take the reduced model")
        elif status == _Presolve.kNotReduced:
            check(original.setOptionValue("presolve", "off"), "set presolve")

    def _postsolve(self, reduced: highspy.Highs, deadline: Deadline) -> None:
        """Turn the reduced program's optimal basis into one of the original. If that fails, forget it."""
        set_time_limit(self._original, deadline)
        status = self._original.postsolve(reduced.getSolution(), reduced.getBasis())
        if status == highspy.HighsStatus.kError:
            self._original.clearSolver()
