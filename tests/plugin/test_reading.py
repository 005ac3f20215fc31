"""What is read from a model, what is refused, and how the solver behaves as a guest."""

import math
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import objective, reference, solve
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.matrix_constraint import MatrixConstraint
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.repn.beta.matrix import compile_block_linear_constraints

from pyomo_splt import ModelError, analyze
from pyomo_splt.plugin.reading.clock import Clock


@declare_custom_block("Unit", new_ctype=True)
class UnitData(BlockData):
    pass


def one(bounds=(0, 10)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds)
    m.o = pyo.Objective(expr=-m.x)
    return m


def test_components_off_the_allow_list_are_refused_by_name():
    m = one()
    m.unit = Unit()  # noqa: F821
    m.unit.limit = pyo.Constraint(expr=m.x <= 1)
    with pytest.raises(ModelError, match="Unit 'unit'.*deactivate"):
        solve(m)
    m.unit.deactivate()
    assert solve(m).problem.upper_bound == -10
    m.t = ContinuousSet(bounds=(0, 1))
    m.y = pyo.Var(m.t)
    m.dy = DerivativeVar(m.y)
    with pytest.raises(ModelError, match="dy.*discretise"):
        solve(m)


def test_a_grey_box_is_refused():
    from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

    m = one()
    m.box = ExternalGreyBoxBlock()
    with pytest.raises(ModelError, match="'box'"):
        solve(m)


def test_an_external_function_is_refused_whatever_its_name():
    m = one()
    m.sqrt = pyo.ExternalFunction(lambda x: -((x - 3) ** 2))
    m.o.expr = -m.sqrt(m.x)
    with pytest.raises(ModelError, match="ExternalFunction 'sqrt'"):
        solve(m)


@pytest.mark.parametrize("bounds", [(math.nan, 10), (0, np.nan)])
def test_a_nan_bound_is_refused(bounds):
    with pytest.raises(ModelError, match="Var 'x' has a bound that is NaN"):
        solve(one(bounds))


def test_a_variable_fixed_outside_its_bounds_is_named(caplog):
    m = one()
    m.y = pyo.Var(bounds=(0, 1))
    m.y.fix(5, skip_validation=True)
    m.c = pyo.Constraint(expr=m.x <= m.y)
    assert solve(m).problem.upper_bound == -5 and "'y' is fixed at 5" in caplog.text


def test_bounds_of_1e20_are_infinite():
    m = one((0, 1e20))
    m.y = pyo.Var(bounds=(0, 1e20))
    m.c = pyo.Constraint(expr=(-1e30, m.x - m.y, 1))
    solve(m, "unbounded")
    m.y.setub(1e19)
    assert solve(m).problem.upper_bound == -1e19


@pytest.mark.parametrize("compiled", [True, False])
def test_matrix_constraints(compiled):
    m = pyo.ConcreteModel()
    m.x, m.dual = pyo.Var([0, 1]), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.o = pyo.Objective(expr=m.x[0] ** 2 + m.x[1] ** 2)
    if compiled:
        m.c = pyo.Constraint(expr=m.x[0] + m.x[1] >= 2)
        compile_block_linear_constraints(m, "A")
    else:
        m.A = MatrixConstraint([1.0, 1.0], [0, 1], [0, 2], [2.0], [None], list(m.x.values()))
    solve(m)
    assert objective(m) == pytest.approx(2) and m.dual[m.A[0]] == pytest.approx(2)


def roads():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], within=pyo.NonNegativeReals, initialize=2)
    m.z, m.time = pyo.Var(initialize=1), pyo.Var([1, 2], bounds=(0, None), initialize=1)
    m.trips = pyo.Constraint(expr=m.x[1] + m.x[2] == 4)
    m.rows, m.dual = pyo.ConstraintList(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def squares(m):
    return m.x[1] ** 2 + 3 * m.x[2] ** 2


def travel(m):
    return sum(m.x[a] * m.time[a] for a in m.x)


def delays(m):
    return [m.time[a] == 1 + m.x[a] ** 4 for a in m.x]


DEFINED = {
    "equality": (lambda m: [m.z == squares(m)], lambda m: m.z, 12),
    "epigraph": (lambda m: [m.z >= squares(m)], lambda m: m.z, 12),
    "scaled and turned": (lambda m: [2 * squares(m) - 2 * m.z <= 4], lambda m: 3 * m.z, 30),
    "hypograph": (lambda m: [m.z <= -squares(m)], lambda m: pyo.exp(-m.z / 12), math.e),
    "times": (delays, travel, 68),
    "times from below": (lambda m: [m.time[a] >= 1 + m.x[a] ** 4 for a in m.x], travel, 68),
    "chain": (lambda m: [m.z == travel(m), *delays(m)], lambda m: m.z, 68),
    "linear total": (lambda m: [m.z == sum(m.time.values()), *delays(m)], lambda m: m.z, 34),
    "slack limit": (lambda m: [*delays(m), m.time[1] <= 100], travel, 68),
    "revenue": (lambda m: [m.z == 10 - 4 * m.x[1]], lambda m: -m.z * m.x[1], -6.25),
    "revenue by way of another": (
        lambda m: [m.z == 10 - 2 * m.time[1], m.time[1] == 2 * m.x[1]],
        lambda m: -m.z * m.x[1],
        -6.25,
    ),
    "product on the line": (lambda m: [], lambda m: -m.x[1] * m.x[2], -4),
}


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("name", DEFINED)
def test_defined_variables_get_their_values_and_duals(name, sense):
    (rows, goal, optimum), (ours, theirs) = DEFINED[name], (roads(), roads())
    for m in (ours, theirs):
        for row in rows(m):
            m.rows.add(row)
        m.o = pyo.Objective(expr=sense * goal(m), sense=sense)
    solve(ours, rel_gap=1e-12)
    assert sense * objective(ours) == pytest.approx(optimum) == sense * reference(theirs)
    duals = [[m.dual[row] for row in (m.trips, *m.rows.values())] for m in (ours, theirs)]
    assert duals[0] == pytest.approx(duals[1], rel=1e-5, abs=1e-5)
    assert all(min(row.lslack(), row.uslack()) > -1e-9 for row in ours.rows.values())


@pytest.mark.parametrize(
    ("rows", "goal", "optimum"),
    [
        (lambda m: [squares(m) <= 20], lambda m: m.x[1], 3 - math.sqrt(2)),
        (lambda m: [m.z >= squares(m)], lambda m: (m.z - 20) ** 2, 0),
        (lambda m: [m.time[1] >= squares(m) - 20], lambda m: m.time[1], 0),
    ],
)
def test_convex_rows_that_define_nothing_are_kept(rows, goal, optimum):
    m = roads()
    row = m.rows.add(rows(m)[0])
    m.o = pyo.Objective(expr=goal(m))
    solve(m)
    assert objective(m) == pytest.approx(optimum, abs=1e-7) and row.uslack() > -1e-7


@pytest.mark.parametrize(
    ("rows", "goal", "message"),
    [
        (lambda m: [squares(m) >= 20], lambda m: m.x[1], "defines no variable"),
        (lambda m: [m.z <= squares(m)], lambda m: m.z, "may not push z"),
        (lambda m: [*delays(m), m.time[1] <= 2], travel, r"'rows\[3\]' binds"),
        (lambda m: [m.z == m.time[1] ** 2, m.time[1] == m.z**2], lambda m: m.z, "by itself"),
        (lambda m: [m.z == -squares(m)], lambda m: m.z, "not convex.*Bound its variables"),
    ],
)
def test_inexact_substitutions_are_refused_with_a_rewrite(rows, goal, message):
    m = roads()
    for row in rows(m):
        m.rows.add(row)
    m.o = pyo.Objective(expr=goal(m))
    with pytest.raises(ModelError, match=message):
        solve(m)
    assert m.x[1].value == 2


def test_a_defined_time_keeps_the_networks():
    from equilibrium import build

    m = build("steenbrink")
    m.z, goal = pyo.Var(), m.component_data_objects(pyo.Objective).__next__()
    m.define, goal.expr = pyo.Constraint(expr=m.z >= goal.expr), m.z
    assert analyze(m, quiet=True).network_blocks == 12
    solve(m)
    assert m.z.value == pytest.approx(16957.6746644)


def test_the_time_limit_holds_while_the_objective_is_read(monkeypatch):
    m = one()
    m.o.expr = (m.x - 1) ** 2
    monkeypatch.setattr("pyomo_splt.plugin.reading.clock._GRACE", 0.0)
    assert "read" in solve(m, "maxTimeLimit", time_limit=0).solver.termination_message
    assert m.x.value is None and Clock(None).left == math.inf


def test_highs_can_still_choose_its_threads():
    code = """
import pyomo.environ as pyo, pyomo_splt
m = pyo.ConcreteModel()
m.x = pyo.Var([0, 1], bounds=(0, 3))
m.c, m.o = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] >= 2), pyo.Objective(expr=m.x[0] + m.x[1])
for threads in (1, 3):
    pyo.assert_optimal_termination(pyo.SolverFactory("splt").solve(m, options={"algorithm": "bgs"}))
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m, options={"threads": threads}))
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
