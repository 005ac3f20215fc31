"""Programs in which flow can go round a circuit at no cost, so that the optimal face has no end."""

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import kkt_residual, objective, solve
from scipy.optimize import linprog

from pyomo_splt.engine import choice
from pyomo_splt.solvers.whole import active_set, quadratic


def test_a_small_linear_program_with_a_free_circuit_is_solved():
    cost = [
        0.2,
        0,
        4.7,
        0.3,
        0,
        0,
        1.4,
        1.2,
        2.4,
        0,
        4.7,
        0.3,
        3.9,
        0.6,
        3.1,
        0,
        0,
        0.9,
        1.2,
        0,
        2.1,
        3.2,
    ]
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(22), bounds=(0, None))
    m.rows = pyo.ConstraintList()
    for row in (
        x[5] - x[4] == 0,
        -x[6] - x[7] - x[8] == -5.942579617241815,
        x[4] - x[5] + x[6] == 0,
        -x[9] + x[10] - x[11] - x[12] + x[13] + x[20] == 0,
        x[16] - x[15] == -1.2278684161758504,
        x[11] + x[14] - x[17] + x[18] - x[19] - x[20] + x[21] == -2.574601920415086,
        x[9] - x[14] == -1.2536840038804762,
        x[1] + x[9] <= 5.506802143197554,
        x[2] + x[10] <= 1.3866923122569954,
        x[3] + x[11] <= 4.2298139127866445,
    ):
        m.rows.add(row)
    m.cost = pyo.Objective(expr=sum(c * x[j] for j, c in enumerate(cost)))
    solve(m)
    assert objective(m) == pytest.approx(1.2 * 5.942579617241815 + 3.1 * 1.2536840038804762)


def commodities(seed, count=None):
    """The arguments of `linprog` for a few commodities that share some capacities, and have free circuits."""
    random = np.random.default_rng(seed)
    nodes = random.integers(4, 8)
    count = count or random.integers(1, 4)
    ends = [random.choice(nodes, 2, replace=False) for _ in range(2 * nodes)]
    free_arcs = len(ends)
    for _ in range(2):
        circuit = random.choice(nodes, random.integers(2, 4), replace=False)
        ends += zip(circuit, np.roll(circuit, 1), strict=True)
    incidence = np.zeros((nodes, len(ends)))
    for arc, (tail, head) in enumerate(ends):
        incidence[tail, arc] = -1
        incidence[head, arc] = 1

    shape = count, len(ends)
    cost = random.uniform(0, 5, shape).round(1) * (random.random(shape) < 0.8)
    cost[:, free_arcs:] = 0
    feasible_flow = random.uniform(0, 5, shape) * (random.random(shape) < 0.3)
    balances = np.kron(np.eye(count), incidence)
    shared = np.tile(np.eye(len(ends))[:3], count)
    return {
        "c": cost.ravel(),
        "A_eq": balances,
        "b_eq": balances @ feasible_flow.ravel(),
        "A_ub": shared,
        "b_ub": shared @ feasible_flow.ravel() + random.uniform(0, 2, 3),
    }


def as_model(program):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(program["c"])), bounds=(0, None))

    def times_x(row):
        return sum(float(row[j]) * m.x[j] for j in np.flatnonzero(row))

    m.rows = pyo.ConstraintList()
    for row, side in zip(program["A_eq"], program["b_eq"], strict=True):
        if row.any():
            m.rows.add(times_x(row) == side)
    for row, side in zip(program["A_ub"], program["b_ub"], strict=True):
        m.rows.add(times_x(row) <= side)
    m.cost = pyo.Objective(expr=times_x(program["c"]))
    return m


@pytest.mark.parametrize("seed", range(40))
def test_linear_programs_with_free_circuits_have_scipys_optimum(seed):
    program = commodities(seed)
    optimum = linprog(**program).fun
    m = as_model(program)
    results = solve(m)
    assert objective(m) == pytest.approx(optimum, rel=1e-7, abs=1e-9)
    assert results.problem.lower_bound <= optimum + 1e-9


CURVES = {
    "square": lambda flow: flow**2,
    "exponential": lambda flow: pyo.exp(flow / 20),
    "entropy": lambda flow: (flow + 1) * pyo.log(flow + 1),
}


def curved_model(seed, curve):
    """Twenty commodities, with over 200 variables. The total flows on four arcs have a curved cost."""
    program = commodities(seed, count=20)
    m = as_model(program)
    arcs = len(m.x) // 20
    totals = [sum(m.x[k * arcs + arc] for k in range(20)) for arc in range(0, 8, 2)]
    m.cost.expr += sum(CURVES[curve](total) for total in totals)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("seed", range(8))
def test_curved_programs_with_free_circuits_are_solved(seed, curve):
    m = curved_model(seed, curve)
    solve(m)
    assert kkt_residual(m) < 1e-6


@pytest.mark.parametrize("cheap_pivoting", [0, np.inf], ids=["shifted", "pivoted"])
@pytest.mark.parametrize("seed", range(1, 21))
def test_newton_steps_need_no_help_with_a_free_circuit(monkeypatch, seed, cheap_pivoting):
    """Seed 0 does need help, as PIQP runs away even when damped. The test above covers it."""
    monkeypatch.setattr(choice, "RULES", [lambda _: [choice.Candidate("newton", "it is tested")]])
    monkeypatch.setattr(active_set, "_CHEAP_PIVOTING", cheap_pivoting)
    m = curved_model(seed, "square")
    results = solve(m)
    assert len(results.history) <= 2
    assert kkt_residual(m) < 1e-6


@pytest.mark.parametrize("seed", [2, 127])
def test_huge_multipliers_or_flows_prove_nothing_and_another_solver_finishes(monkeypatch, seed):
    """Undamped, PIQP leaves flows of 1e9, or multipliers of 1e15 whose rounding exceeds the objective."""
    monkeypatch.setattr(quadratic, "_DAMPING", 0.0)
    m = curved_model(seed, "square")
    solve(m)
    assert kkt_residual(m) < 1e-6
