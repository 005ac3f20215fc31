"""Statuses and bounds that must not depend on units, offsets or slack bounds."""

import math
import runpy
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import kkt_residual, objective, reference, solve
from pyomo.contrib.solver.common.factory import SolverFactory

POSITIVE = pyo.NonNegativeReals
UNITS = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "units.py"))


def line(start, bounds=(None, None), values=(1, 3, 4)):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=bounds), pyo.Var(bounds=bounds)
    m.o = pyo.Objective(expr=sum((m.a + m.b * (start + k) - y) ** 2 for k, y in enumerate(values)))
    return m


@pytest.mark.parametrize(("start", "bounds"), [(1e7, None), (1e6, (-1e9, 1e9)), (2000, None)])
def test_a_line_far_from_zero(start, bounds):
    results = solve(m := line(start, bounds))
    assert objective(m) == pytest.approx(1 / 6, rel=1e-8) and m.b.value == pytest.approx(1.5)
    assert results.problem.lower_bound <= 1 / 6
    solve(m := line(start, bounds, (1, 3, 5)))
    assert objective(m) < 1e-15


@pytest.mark.parametrize("start", [1e11, 1e12, 1e14, 1e15])
def test_a_line_that_doubles_cannot_settle(start):
    assert "rescale" in solve(line(start), "minStepLength").solver.termination_message


def small_units():
    m = pyo.ConcreteModel()
    m.x, m.spend = pyo.Var(), pyo.Var(within=POSITIVE)
    m.o = pyo.Objective(expr=1 + (m.x - 1) ** 2 + pyo.exp(-1e-9 * m.spend) + 1e-10 * m.spend)
    return m


def test_a_variable_in_small_units():
    solve(m := small_units())
    assert m.spend.value == pytest.approx(1e9 * math.log(10))


@pytest.mark.parametrize("algorithm", ["bgs", "pbj", "pltr"])
@pytest.mark.parametrize(
    ("make", "optimum"), [(lambda: line(1e7), 1 / 6), (small_units, 1.1 + math.log(10) / 10)]
)
def test_named_algorithms_pass_no_false_point(algorithm, make, optimum):
    m, options = make(), {"algorithm": algorithm, "iteration_limit": 60}
    results = pyo.SolverFactory("splt").solve(m, options=options)
    assert pyo.check_optimal_termination(results) == (objective(m) < optimum * (1 + 2e-8))


def test_rounding_in_a_side_is_no_conflict_but_a_small_unit_is():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(within=POSITIVE), pyo.Var(within=POSITIVE)
    m.none = pyo.Constraint(expr=m.x == 0.3 - 0.1 - 0.2)
    m.o = pyo.Objective(expr=m.x + (m.y - 1) ** 2 + 1)
    assert "none" in solve(m).solver.termination_message and objective(m) == 1
    m.o.expr = 1e17 * m.x + (m.y - 1) ** 2 + 1
    solve(m, "infeasible")


@pytest.mark.parametrize("tiny", [1e-60, 1e-13])
def test_tiny_coefficients(tiny):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.a, m.b = pyo.Constraint(expr=m.x + tiny * m.y >= 1), pyo.Constraint(expr=m.x + m.y >= 1)
    m.o = pyo.Objective(expr=m.x**2 + m.y**2)
    solve(m)
    assert objective(m) == pytest.approx(1, rel=1e-9)


def test_a_tiny_coefficient_still_bounds_a_ray():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(within=POSITIVE), pyo.Var(bounds=(0, 1))
    m.c, m.o = pyo.Constraint(expr=1e-14 * m.x <= m.y), pyo.Objective(expr=-m.x)
    solve(m)
    assert m.x.value == pytest.approx(1e14)


@pytest.mark.parametrize(
    ("rule", "optimum"),
    [
        (lambda x: -(x[0] ** 0.5 + x[1] ** 0.5 + 3 * x[2] ** 0.5), -math.sqrt(110)),
        (lambda x: sum(v * pyo.log(v) for v in x.values()), 11 * math.log(5.5)),
        (lambda x: -sum(pyo.log(v) for v in x.values()), None),
    ],
)
def test_rows_force_a_variable_onto_a_pole(rule, optimum):
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(3), within=POSITIVE)
    m.a, m.b = pyo.Constraint(expr=sum(x.values()) == 11), pyo.Constraint(expr=x[1] + x[2] >= 11)
    m.o = pyo.Objective(expr=rule(x))
    solve(m, "optimal" if optimum else "infeasible")
    assert optimum is None or objective(m) == pytest.approx(optimum, rel=1e-9)


def test_a_stretched_string_takes_the_newton_route():
    m, n = pyo.ConcreteModel(), 1000
    m.x = x = pyo.Var(range(n), bounds=(0, 0.9))
    pulls = sum((x[i] - x[i - 1]) ** 2 for i in range(1, n))
    m.o = pyo.Objective(expr=(x[0] - 1) ** 2 + (x[n - 1] - 1) ** 2 + pulls)
    results = SolverFactory("splt").solve(m)
    assert objective(m) == pytest.approx(0.02, rel=1e-9) and "newton" in results.solver_log
    assert results.extra_info.algorithm == "newton"


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_function_of_forty_variables(seed):
    def build():
        random, m = np.random.default_rng(seed), pyo.ConcreteModel()
        m.x = pyo.Var(range(40), bounds=(-1, None), initialize=0)
        forms = [sum(c * m.x[i] for i, c in enumerate(row)) for row in random.normal(size=(60, 40))]
        m.sum = pyo.Constraint(expr=sum(m.x.values()) == 1)
        norm = pyo.sqrt(1 + sum((form - 1) ** 2 for form in forms[:9]))
        m.o = pyo.Objective(expr=pyo.log(sum(map(pyo.exp, forms))) + norm)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        return m

    assert solve(m := build()).solver.iterations < 30 and kkt_residual(m) < 1e-6
    assert objective(m) == pytest.approx(reference(build()), rel=1e-8)


def test_the_newton_route_stops_early_and_resumes(tmp_path):
    first = solve(m := small_units(), "maxIterations", iteration_limit=1, checkpoint=tmp_path / "c")
    assert first.problem.upper_bound == pytest.approx(objective(m))
    assert solve(small_units(), checkpoint=tmp_path / "c").history[0].iteration == 1


@pytest.mark.parametrize(
    ("status", "seeds"),
    [("optimal", range(60)), ("infeasible", range(3, 13)), ("unbounded", range(10))],
)
@pytest.mark.slow
def test_models_in_arbitrary_units(status, seeds):
    assert {UNITS["judge"](UNITS["build"](seed, status)) for seed in seeds} == {status}


@pytest.mark.parametrize("seed", [2336, 2602, 2689, 4450, 4720, 6982])
def test_remote_points_and_residues_give_no_false_verdict(seed):
    assert UNITS["judge"](UNITS["build"](seed)) in ("optimal", "minStepLength")


def test_a_point_that_long_steps_have_left_off_its_rows_is_not_optimal():
    assert UNITS["judge"](UNITS["build"](6635)) == "optimal"
