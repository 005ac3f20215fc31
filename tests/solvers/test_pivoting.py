"""An LU with pivoting cannot be interrupted, so none is begun that would end long after the time limit."""

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_splt.core.budget import Budget
from pyomo_splt.solvers.whole import active_set


def long_rows(rows, length):
    """A quasi-definite matrix in which each row of the program has `length` variables of its own."""
    a = sp.kron(sp.eye_array(rows), np.ones((1, length)))
    blocks = [[sp.eye_array(rows * length), a.T], [a, -sp.eye_array(rows)]]
    return sp.csc_array(sp.block_array(blocks))


def test_pivoting_among_long_rows_is_not_begun_late(monkeypatch):
    monkeypatch.setattr(active_set, "splu", lambda *_: pytest.fail("the factorisation began"))
    with pytest.raises(active_set._TooSlow):
        active_set._factor(long_rows(30, 1500), definite=False, budget=Budget(15))


@pytest.mark.parametrize(("length", "definite"), [(1500, True), (10, False)])
def test_cheap_factorisations_are_made(length, definite):
    matrix = long_rows(30, length)
    side = np.ones(matrix.shape[0])
    solve = active_set._factor(matrix, definite, Budget(15))
    assert matrix @ solve(side) == pytest.approx(side)
