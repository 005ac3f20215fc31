"""A linear program that gains rows and columns, and is solved again from its last basis."""

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.highs.lp import LpAnswer, Outcome, check, new_solver, run
from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.errors import SubsolverError

UNBOUNDED = Outcome.kUnbounded, Outcome.kUnboundedOrInfeasible


class Growing:
    """The master program of column generation, which starts with no rows and no columns."""

    def __init__(self) -> None:
        self._highs = new_solver("growing")

    def add_rows(self, lower: Floats, upper: Floats, entries: sp.csr_array | None = None) -> None:
        """Add rows with these sides. Without `entries` the rows are empty."""
        if entries is None:
            entries = sp.csr_array((len(lower), 1))
        check(self._highs.addRows(len(lower), lower, upper, *_parts(entries)), "add rows")

    def add_columns(
        self, cost: Floats, lower: Floats, upper: Floats, entries: sp.csr_array
    ) -> None:
        """Add columns. `entries` has a row for each new column."""
        check(self._highs.addCols(len(cost), cost, lower, upper, *_parts(entries)), "add columns")

    def set_costs(self, cost: Floats) -> None:
        every = np.arange(len(cost), dtype=np.int32)
        check(self._highs.changeColsCost(len(cost), every, cost), "change costs")

    def set_upper(self, columns: Ints, upper: float) -> None:
        """Bound these columns between zero and `upper`."""
        ends = np.zeros(len(columns)), np.full(len(columns), upper)
        status = self._highs.changeColsBounds(len(columns), columns.astype(np.int32), *ends)
        check(status, "change bounds")

    def solve(self, deadline: Deadline) -> LpAnswer:
        """Solve from the last basis, and once more from no basis if that is inconclusive."""
        if not self._highs.getNumCol():
            return self._without_columns()
        for _ in range(2):
            outcome = run(self._highs, deadline)
            if outcome in (Outcome.kOptimal, Outcome.kInfeasible, *UNBOUNDED):
                return LpAnswer.of(self._highs, outcome)
            self._highs.clearSolver()
        ending = self._highs.modelStatusToString(outcome)
        raise SubsolverError(f"HiGHS ended the master program as {ending}")

    def _without_columns(self) -> LpAnswer:
        """Answer for a program with no columns, which HiGHS does not solve. Its rows are zero."""
        program = self._highs.getLp()
        lower = np.array(program.row_lower_)
        upper = np.array(program.row_upper_)
        if (lower > 0).any() or (upper < 0).any():
            return LpAnswer(Outcome.kInfeasible)
        return LpAnswer(Outcome.kOptimal, multipliers=np.zeros(len(lower)))


def _parts(entries: sp.csr_array) -> tuple[int, Ints, Ints, Floats]:
    """Return a matrix as highspy takes it: the count, starts, indices and values of its entries."""
    starts = entries.indptr[:-1].astype(np.int32)
    places = entries.indices.astype(np.int32)
    return entries.nnz, starts, places, entries.data
