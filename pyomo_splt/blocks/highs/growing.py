"""A linear program that gains rows and columns, and is solved again from its last basis."""

from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.highs.lp import LpAnswer, Outcome, check, run
from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.errors import SubsolverError

_SETTINGS: dict[str, Any] = {
    "output_flag": False,
    "solver": "simplex",
    "simplex_strategy": 4,  # Primal, since new columns leave the last basis feasible.
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_VERDICTS = (
    Outcome.kOptimal,
    Outcome.kInfeasible,
    Outcome.kUnbounded,
    Outcome.kUnboundedOrInfeasible,
)


class Growing:
    def __init__(self) -> None:
        self._highs = highspy.Highs()
        for name, value in _SETTINGS.items():
            check(self._highs.setOptionValue(name, value), f"set {name}")

    def add_rows(self, lower: Floats, upper: Floats, entries: sp.csr_array | None = None) -> None:
        entries = sp.csr_array((len(lower), 1)) if entries is None else entries
        check(self._highs.addRows(len(lower), lower, upper, *_parts(entries)), "add rows")

    def add_columns(
        self, cost: Floats, lower: Floats, upper: Floats, entries: sp.csr_array
    ) -> None:
        """`entries` has a row for each column."""
        check(self._highs.addCols(len(cost), cost, lower, upper, *_parts(entries)), "add columns")

    def set_costs(self, cost: Floats) -> None:
        every = np.arange(len(cost), dtype=np.int32)
        check(self._highs.changeColsCost(len(cost), every, cost), "change costs")

    def set_upper(self, columns: Ints, upper: float) -> None:
        ends = np.zeros(len(columns)), np.full(len(columns), upper)
        check(
            self._highs.changeColsBounds(len(columns), columns.astype(np.int32), *ends),
            "change bounds",
        )

    def solve(self, deadline: Deadline) -> LpAnswer:
        highs, none = self._highs, np.zeros(0)
        for _ in range(2):
            if (outcome := run(highs, deadline)) == Outcome.kOptimal:
                found = highs.getSolution()
                return LpAnswer(outcome, np.array(found.col_value), np.array(found.row_dual), none)
            if outcome in _VERDICTS:
                return LpAnswer(outcome, none, none, none)
            highs.clearSolver()
        raise SubsolverError(
            f"HiGHS ended the master program as {highs.modelStatusToString(outcome)}"
        )


def _parts(entries: sp.csr_array) -> tuple[int, Ints, Ints, Floats]:
    return (
        entries.nnz,
        entries.indptr[:-1].astype(np.int32),
        entries.indices.astype(np.int32),
        entries.data,
    )
