"""The barrier's factorisation notices a zero pivot, of which QDLDL tells only on its first call."""

import numpy as np
import pytest
import scipy.sparse as sp
import typed_models
from checks import objective, reference, solve

from pyomo_splt.solvers.barrier import kkt

NO_ROWS = sp.csr_array((0, 2))
SOUND = np.array([1.0, 2.0])
# With the usual curvature of 1, the first shift is 1e-8, and cancels this exactly.
CANCELLING = np.array([-1e-8, 2.0])


@pytest.mark.parametrize("earlier", [[], [SOUND]], ids=["first factor", "update"])
def test_a_zero_pivot_gets_a_larger_shift(earlier):
    system = kkt.KktSystem(NO_ROWS)
    for diagonal in [*earlier, CANCELLING]:
        assert system.factor(diagonal, None, 1.0)
    step, _ = system.solve(np.array([1.0, 4.0]), np.zeros(0), 1.0)
    assert step == pytest.approx([1 / (1e-6 - 1e-8), 2], rel=1e-5)


@pytest.mark.parametrize("earlier", [[], [SOUND]], ids=["first factor", "update"])
def test_a_failed_factor_is_reported_and_gives_no_step(monkeypatch, earlier):
    monkeypatch.setattr(kkt, "_SHIFT_MULTIPLES", (1.0,))
    system = kkt.KktSystem(NO_ROWS)
    for diagonal in earlier:
        system.factor(diagonal, None, 1.0)
    assert not system.factor(CANCELLING, None, 1.0)
    assert system.solve(np.ones(2), np.zeros(0), 1.0)[0].tolist() == [0, 0]


def test_another_solver_finishes_a_model_that_cannot_be_factored(monkeypatch):
    def refuse(*arguments, **keywords):
        raise RuntimeError("Input matrix is not quasi-definite")

    monkeypatch.setattr(kkt.qdldl, "Solver", refuse)
    model = typed_models.fair_paths(14)
    solve(model)
    assert objective(model) == pytest.approx(reference(typed_models.fair_paths(14)), rel=1e-7)
