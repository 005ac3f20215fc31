"""The facts behind the choice of solvers, and the lists that come of them."""

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import objective
from hypothesis import given
from hypothesis import strategies as st

from pyomo_splt.core.arrays import Sparse, floats, indices
from pyomo_splt.core.problem import Graph, NetworkBlock, Problem, Trips
from pyomo_splt.core.terms import power_terms
from pyomo_splt.engine import facts
from pyomo_splt.solvers.whole import first_factor

TERMS = 12


def random_networks(seed):
    """Blocks on three graphs, of which some have trips."""
    rng = np.random.default_rng(seed)

    def totals(count):
        return Sparse.of(np.arange(count + 1), rng.integers(TERMS, size=count), np.ones(count))

    ends = indices([0, 0, 1]), indices([1, 2, 2])
    graphs = [Graph(3, *ends, np.zeros(3), totals(3)) for _ in range(3)]
    blocks = []
    for _ in range(rng.integers(1, 6)):
        trips = Trips.none(0)._replace(node=indices([1, 2]), totals=totals(2))
        graph = graphs[rng.integers(3)]
        own_trips = trips if rng.random() < 0.5 else None
        blocks.append(NetworkBlock("", graph, 0, indices([2]), floats([1.0]), own_trips))
    return Problem(power_terms(np.ones(TERMS)), blocks)


@given(st.integers(0, 10**6))
def test_the_work_of_a_factor_agrees_with_a_count_by_block(seed):
    problem = random_networks(seed)
    touched = [set(block.totals.idx.tolist()) for block in problem.blocks]
    shared = {term for term in range(TERMS) if sum(term in own for own in touched) > 1}
    on_blocks = sum(3 * (len(own & shared) + 3**0.5) ** 2 for own in touched)
    assert facts.factor_work(problem) == pytest.approx((on_blocks + len(shared) ** 3) / 3)


def test_decomposition_follows_a_factor_that_would_be_late(monkeypatch, capsys):
    """Most variables are in one block, so the solvers on the whole problem come first."""
    monkeypatch.setattr(first_factor, "_work_a_second", lambda: 1e-3)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(300), bounds=(0, 1))
    m.y = pyo.Var(range(2), bounds=(0, 1))
    m.large = pyo.Constraint(expr=sum(m.x.values()) == 150)
    m.small = pyo.Constraint(expr=m.y[0] + 2 * m.y[1] == 1.5)
    cubes = sum(x**3 for x in m.x.values())
    m.o = pyo.Objective(expr=cubes + m.y[0] ** 3 + 2 * m.y[1] ** 3)
    results = pyo.SolverFactory("splt").solve(m, tee=True, options={"time_limit": 200})
    log = capsys.readouterr().out
    assert pyo.check_optimal_termination(results)
    assert "most variables are in one block" in log and "bgs with the move sweep" in log
    assert objective(m) == pytest.approx(303 / 8)
