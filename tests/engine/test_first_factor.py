"""A first factorisation that cannot end in time is not begun, and the next solver has its turn."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
import qdldl
import scipy.sparse as sp
from checks import objective, solve
from equilibrium import build

from pyomo_splt.engine import choice
from pyomo_splt.solvers.barrier import kkt
from pyomo_splt.solvers.whole import fill, first_factor, quadratic

OPTIMUM = 85028.0717351  # Of the model that `build` returns.


def random_graph(size, degree, seed):
    some = sp.triu(sp.random_array((size, size), density=degree / size, rng=seed), 1)
    return sp.csr_array(some + some.T)


def grid(side):
    path = sp.eye_array(side, k=1) + sp.eye_array(side, k=-1)
    graph = sp.csr_array(sp.kronsum(path, path))
    graph.eliminate_zeros()
    return graph


def with_hub(graph):
    spokes = np.ones((1, graph.shape[0]))
    return sp.csr_array(sp.block_array([[graph, spokes.T], [spokes, None]]))


GRAPHS = {
    "sparse": random_graph(1500, 3, 0),
    "filling": random_graph(600, 8, 1),
    "dense": random_graph(200, 200, 2),
    "grid": grid(50),
    "hub": with_hub(grid(40)),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_the_count_is_near_the_work_of_the_real_factor(name):
    graph = GRAPHS[name]
    definite = graph + sp.diags_array(graph.sum(axis=1) + 1)
    factor, _, _ = qdldl.Solver(sp.csc_matrix(definite)).factors()
    work = 0.5 * (np.diff(factor.indptr) ** 2).sum()
    assert 0.6 * work < fill.count_work(graph, math.inf) < 1.4 * work
    assert fill.count_work(graph, 0.1 * work) > 0.1 * work


def use(monkeypatch, *solvers):
    candidates = [choice.Candidate(solver, "it is tested") for solver in solvers]
    monkeypatch.setattr(choice, "RULES", [lambda task: candidates])


@pytest.fixture
def slow_machine(monkeypatch):
    def refuse(*_):
        pytest.fail("a factorisation began")

    monkeypatch.setattr(first_factor, "_work_a_second", lambda: 1.0)
    monkeypatch.setattr(kkt.KktSystem, "factor", refuse)
    monkeypatch.setattr(quadratic, "_piqp", refuse)


def test_the_next_solver_has_its_turn(monkeypatch, slow_machine):
    use(monkeypatch, "barrier", "newton", "decomposition")
    m = build()
    solve(m)
    assert objective(m) == pytest.approx(OPTIMUM, rel=1e-8)


def test_a_solver_that_asked_for_help_goes_on(monkeypatch, slow_machine):
    on_trial = choice.Candidate("decomposition", "it is tested", trial=1)
    monkeypatch.setattr(choice, "RULES", [lambda _: [on_trial, choice.Candidate("barrier", "")]])
    m = build()
    solve(m)
    assert objective(m) == pytest.approx(OPTIMUM, rel=1e-8)


@pytest.mark.parametrize("solvers", [["barrier"], ["newton"], ["newton", "barrier"]])
def test_with_no_solver_left_the_given_point_is_returned(monkeypatch, slow_machine, solvers):
    m = build()
    solve(m, "maxIterations", algorithm="fw", iteration_limit=3)
    given = objective(m)
    use(monkeypatch, *solvers)
    results = pyo.SolverFactory("splt").solve(m, warmstart=True, options={"time_limit": 200})
    assert results.solver.termination_condition == "maxTimeLimit"
    assert "too short to factor" in results.solver.termination_message
    assert results.problem.upper_bound == pytest.approx(given, rel=1e-12)


@pytest.mark.parametrize("solver", ["barrier", "newton"])
def test_a_sparse_factor_is_made_where_a_dense_one_would_be_late(monkeypatch, solver):
    monkeypatch.setattr(first_factor, "_work_a_second", lambda: 1e5)
    use(monkeypatch, solver)
    m = build()
    solve(m)
    assert objective(m) == pytest.approx(OPTIMUM, rel=1e-8)
