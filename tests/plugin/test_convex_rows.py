"""Convex rows in the barrier, against closed forms and an independent solver."""

import math
import random
import signal

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import objective, reference, solve
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.expr.calculus.derivatives import differentiate

from benchmarks.network_models import merchant_nemhauser
from pyomo_splt import ModelError, analyze
from pyomo_splt.plugin.curved_model import CurvedModel
from pyomo_splt.plugin.reading.clock import Clock
from pyomo_splt.plugin.reading.conventions import TODAYS
from pyomo_splt.plugin.reading.flatten import flatten


def seeded(seed):
    """Return a model with one optimum, and with convex rows of several kinds that may bind or not."""
    rng = random.Random(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), bounds=(0, rng.choice([None, 9])), initialize=1)
    m.free = pyo.Var(initialize=0)
    m.rows = pyo.ConstraintList()
    m.rows.add(sum(m.x.values()) + m.free == 8)
    m.rows.add(sum(x**2 for x in m.x.values()) + m.free**2 <= rng.uniform(10, 30))
    for _ in range(2):
        a, b, c = rng.sample(list(m.x.values()), 3)
        m.rows.add(pyo.exp(a - b) + c <= rng.uniform(2.1, 4))
        m.rows.add(pyo.log(1 + a) + pyo.sqrt(b + 0.1) >= rng.uniform(0.5, 1.5))
        m.rows.add(a**2 + a * c + c**2 <= rng.uniform(3.1, 8))
    cost = sum(rng.uniform(-3, 3) * x for x in m.x.values()) + seed % 3 * m.x[0] ** 2
    sense = rng.choice([pyo.minimize, pyo.maximize])
    m.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def solved(model, **options):
    """Solve, and return the results with their log."""
    return SolverFactory("splt").solve(model, solver_options=options)


def test_thirty_convex_rows_take_one_barrier_solve():
    m = merchant_nemhauser(2, 6)
    results = solved(m)
    assert "relaxation" not in results.solver_log
    assert m.obj() == pytest.approx(31.25496935, rel=1e-7)
    assert m.obj() * (1 - 1e-6) <= results.objective_bound <= 31.2549694


@pytest.mark.parametrize("seed", range(6))
def test_values_and_duals_are_those_of_an_independent_solver(seed):
    peer = seeded(seed)
    optimum = reference(peer)
    m = seeded(seed)
    assert "relaxation" not in solved(m).solver_log
    assert objective(m) == pytest.approx(optimum, rel=1e-7)
    duals = [m.dual[row] for row in m.rows.values()]
    assert duals == pytest.approx([peer.dual[row] for row in peer.rows.values()], abs=1e-4)


def test_rows_that_cannot_hold_are_left_to_the_relaxations_for_a_proof():
    m = seeded(0)
    m.rows.add(m.x[0] ** 2 + m.x[1] ** 2 <= 1)
    m.rows.add(m.x[0] + m.x[1] >= 2)
    solve(m, expect="infeasible")


@pytest.mark.parametrize("bounds", [(None, None), (0, None), (0, 9)])
def test_with_no_objective_any_feasible_point_is_optimal(bounds):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds)
    m.y = pyo.Var(bounds=bounds)
    m.disc = pyo.Constraint(expr=(m.x - 2) ** 2 + (m.y - 2) ** 2 <= 1)
    m.line = pyo.Constraint(expr=m.x - m.y == 1)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert "relaxation" not in solved(m).solver_log
    assert m.disc() <= 1 + 1e-8
    assert m.line() == pytest.approx(1)
    assert list(m.dual.values()) == [0, 0]


def test_an_optimum_of_zero_does_not_use_up_the_steps():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.y = pyo.Var(bounds=(0, None))
    m.disc = pyo.Constraint(expr=(m.x - 2) ** 2 + (m.y - 2) ** 2 <= 1)
    m.cost = pyo.Objective(expr=m.x - 1)
    solved(m, iteration_limit=100)
    assert m.cost() == pytest.approx(0, abs=1e-7)


def test_the_curves_have_the_derivatives_of_the_typed_rows():
    m = seeded(2)
    x = list(m.x.values())
    m.rows.add(pyo.log(pyo.exp(x[0] + x[1]) + 2 * pyo.exp(x[1] - x[2])) <= 9)
    m.rows.add(pyo.exp(x[3] ** 2 + (x[3] - x[4]) ** 2) + x[5] ** 2 / (x[6] + 1) <= 99)
    typed, program, signs = CurvedModel.find(flatten(m, Clock(), TODAYS, False))
    rng = np.random.default_rng(0)
    v = rng.uniform(0.5, 1.5, len(program.cost))
    for variable, value in zip(typed.variables, v, strict=False):
        variable.value = value
    count = len(typed.variables)
    _, jacobian = program.curves.tangents(v)
    slopes = (program.matrix + program.placing() @ jacobian).toarray()[:, :count]
    for row in program.curved_rows:
        expected = differentiate(typed.constraints[row].body, wrt_list=list(typed.variables))
        assert signs[row] * slopes[row] == pytest.approx(expected)

    weights = rng.uniform(0.5, 1.5, jacobian.shape[0])
    directions, bends = program.curves.weighted_hessian(v, weights)
    step = 1e-6 * rng.normal(size=len(v))
    change = program.curves.tangents(v + step)[1] - program.curves.tangents(v - step)[1]
    predicted = directions.T @ (bends * (directions @ (2 * step)))
    assert predicted == pytest.approx(weights @ change, rel=1e-6)


@pytest.mark.parametrize(("side", "steps", "seed"), [(2, 6, 1), (3, 15, 2)])
def test_the_duals_of_degenerate_rows_prove_the_value(side, steps, seed):
    """An empty link's duals are not unique, so test them by the Lagrangian's slopes, and not against a peer's."""
    m = merchant_nemhauser(side, steps, seed)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(m)
    rows = m.component_data_objects(pyo.Constraint)
    priced = sum(m.dual[row] * (row.body - row.upper) for row in rows)
    variables = [v for v in m.component_data_objects(pyo.Var) if not v.fixed]
    slopes = np.array(differentiate(m.obj.expr - priced, wrt_list=variables))
    assert max(m.dual[row] for row in m.cap.values()) <= 1e-7
    assert slopes.min() >= -1e-7
    assert slopes @ [v.value for v in variables] == pytest.approx(0, abs=1e-7 * m.obj())
    assert pyo.value(priced) == pytest.approx(0, abs=1e-7 * m.obj())


def test_a_pole_within_the_bounds_is_never_crossed():
    """Below zero, 1/x would meet the row and let the objective fall to -5."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-5, 5))
    m.y = pyo.Var(bounds=(0, 1))
    m.positive = pyo.Constraint(expr=m.x - m.y >= 0.1)
    m.row = pyo.Constraint(expr=1 / m.x + m.y**2 <= 2)
    m.cost = pyo.Objective(expr=m.x)
    assert "sequence of relaxations: 1" in str(analyze(m, quiet=True))
    assert "curvature of" not in solved(m).solver_log
    assert m.x.value == pytest.approx(0.5, rel=1e-5)


def press_ctrl_c_in_third_row(row):
    if row.iteration == 2:
        signal.raise_signal(signal.SIGINT)


def unfinished(model, **options):
    """Solve, and return results that need not be optimal."""
    return SolverFactory("splt").solve(
        model,
        solver_options=options,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )


@pytest.mark.parametrize(
    ("options", "ending", "steps"),
    [
        ({"iteration_limit": 3}, "iterationLimit", 3),
        ({"callback": lambda row: row.iteration == 2}, "interrupted", 2),
        ({"callback": press_ctrl_c_in_third_row}, "interrupted", 3),
    ],
)
def test_the_barrier_stops_when_it_is_asked_to(options, ending, steps):
    results = unfinished(seeded(1), **options)
    assert results.termination_condition.name == ending
    assert len(results.extra_info.history) == 3
    assert f"after {steps} iterations" in results.solver_log


def test_a_limit_just_before_the_end_leaves_a_point_and_a_bound():
    rows = len(solved(merchant_nemhauser(2, 6)).extra_info.history)
    results = unfinished(merchant_nemhauser(2, 6), iteration_limit=rows - 2)
    assert results.termination_condition.name == "iterationLimit"
    assert results.incumbent_objective == pytest.approx(31.25496935, rel=1e-6)
    assert results.objective_bound <= 31.2549694


def test_analyze_names_the_barrier_where_the_solve_uses_it():
    m = merchant_nemhauser(2, 6)
    found = analyze(m, quiet=True)
    [(solver, reason)] = found.solvers
    assert (solver, found.convex_rows, found.blocks, found.coupling) == ("barrier", 30, 1, ())
    assert "relaxation" not in str(found)
    assert "HiGHS" not in str(found)
    assert f"curvature of 30 convex rows, on 1 thread(s), since {reason}" in solved(m).solver_log


def test_analyze_accepts_a_norm_that_only_the_barrier_takes():
    """The nearest point of the unit disc round (3, 4) is at a distance of 4."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.y = pyo.Var()
    m.disc = pyo.Constraint(expr=(m.x - 3) ** 2 + (m.y - 4) ** 2 <= 1)
    m.distance = pyo.Objective(expr=pyo.sqrt(m.x**2 + m.y**2))
    found = analyze(m, quiet=True)
    assert (found.terms, found.joint_variables, found.convexity) == (0, 2, "proved")
    solved(m)
    assert m.distance() == pytest.approx(4)


def test_analyze_finds_linear_rows_that_conflict_beside_convex_rows():
    m = seeded(0)
    m.negative = pyo.Constraint(expr=m.x[0] <= -1)
    with pytest.raises(ModelError, match="infeasible.*negative"):
        analyze(m, quiet=True)


def test_rows_whose_variables_all_tend_to_zero_need_no_relaxation():
    optimum = reference(merchant_nemhauser(3, 40, 2))
    m = merchant_nemhauser(3, 40, 2)
    assert "relaxation" not in solved(m).solver_log
    assert m.obj() == pytest.approx(optimum, rel=1e-8)


def test_links_whose_exit_function_has_gone_flat_need_no_relaxation():
    """Rounding leaves slightly wrong reduced costs on unbounded flows. The value is POUNCE's."""
    m = merchant_nemhauser(5, 40)
    results = solved(m, iteration_limit=150)
    assert "relaxation" not in results.solver_log
    assert m.obj() == pytest.approx(21137.993, rel=1e-7)
    assert m.obj() * (1 - 1e-8) <= results.objective_bound <= m.obj() * (1 + 1e-12)


def test_a_log_sum_exp_row_in_free_variables():
    """At the optimum, each exp(x) is its weight's share of exp(6)."""
    weights = [0.1, 0.3, 0.6]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    m.row = pyo.Constraint(expr=pyo.log(sum(pyo.exp(x) for x in m.x.values())) <= 6)
    m.gain = pyo.Objective(expr=sum(w * m.x[i] for i, w in enumerate(weights)), sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert "relaxation" not in solved(m).solver_log
    assert [x.value for x in m.x.values()] == pytest.approx([6 + math.log(w) for w in weights])
    assert m.dual[m.row] == pytest.approx(1)


def test_a_variable_whose_bounds_meet_has_its_slope_as_its_reduced_cost():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.held = pyo.Var(bounds=(3, 3))
    m.disc = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= 2)
    m.o = pyo.Objective(expr=m.x[0] + m.x[1] + m.held**2)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert m.rc[m.held] == pytest.approx(6)
