"""Whether a solver's first factorisation can end in time. It cannot be interrupted, and no earlier one is a guide.

Its work is counted from the pattern, and divided by the speed of a factorisation that fits into the cache. A large
one is slower, and a solve needs several, so no solver is turned away that could have finished.
"""

import math
import timeit
from functools import cache

import numpy as np
import qdldl
import scipy.sparse as sp

from pyomo_splt.core.budget import Budget, no_time_to_factor
from pyomo_splt.solvers.whole.fill import count_work, dense_work

_SAMPLE_SIZE = 150  # A dense matrix of this size is factored in under a millisecond.


@cache
def _work_a_second() -> float:
    """Measure how many multiplications QDLDL makes in a second, at its best."""
    sample = sp.csc_matrix(np.triu(np.eye(_SAMPLE_SIZE) + 1))
    ldl = qdldl.Solver(sample, upper=True)
    seconds = min(timeit.repeat(lambda: ldl.update(sample, upper=True), number=1, repeat=3))
    return dense_work(_SAMPLE_SIZE) / seconds


def _may_be_late(size: int, seconds: float) -> bool:
    """Return whether a matrix of this size, if it were dense, would take more than so many seconds."""
    if seconds == math.inf:
        return False
    return dense_work(size) > seconds * _work_a_second()


def load_kernel(rows: sp.csr_array, budget: Budget) -> None:
    """Load the kernel that counts the work, if `check` may need it for these rows."""
    if _may_be_late(sum(rows.shape), budget.left / 2):
        count_work(sp.csr_array((1, 1)), math.inf)


def check(
    rows: sp.csr_array, budget: Budget, hessian: sp.csr_array | None = None, times: int = 1
) -> None:
    """Raise a `Stop` if the KKT matrix of these rows clearly cannot be factored so many `times` in a row.

    `hessian` is needed only if it has entries off its diagonal.
    """
    budget.check()
    seconds = budget.left_with_grace / times
    if not _may_be_late(sum(rows.shape), seconds):
        return
    off_diagonal = None
    if hessian is not None:
        upper = sp.triu(hessian, 1)
        off_diagonal = upper + upper.T
    graph = sp.csr_array(sp.block_array([[off_diagonal, rows.T], [rows, None]]))
    affordable = seconds * _work_a_second()
    if count_work(graph, affordable) > affordable:
        raise no_time_to_factor()
