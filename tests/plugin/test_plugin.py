"""What a Pyomo user expects of any solver."""

import json
import signal
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from checks import objective, solve
from commands import program
from equilibrium import build
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

from pyomo_splt import OptionError

OPTIMUM = 85028.0717351
PYOMO = program("pyomo", "pyomo.scripting.pyomo_main")


def test_importing_is_light_and_silent():
    code = "import sys, pyomo_splt; print(*{'numba', 'dask', 'highspy'} & set(sys.modules), end='')"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout + done.stderr == ""


def test_pyomo_still_finds_all_of_scipy():
    code = "import pyomo_splt; from pyomo.common.dependencies import scipy as s; s.stats.norm"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_new_interface(capsys):
    rows = []
    results = SolverFactory("splt").solve(build(), tee=True, rel_gap=1e-11, callback=rows.append)
    assert results.solution_status == SolutionStatus.optimal
    assert (
        results.objective_bound <= results.incumbent_objective == pytest.approx(OPTIMUM, rel=1e-11)
    )
    assert results.solver_log == capsys.readouterr().out and "converged" in results.solver_log
    assert rows == results.extra_info.history and rows[-1].gap <= 1e-11
    with pytest.raises(NoOptimalSolutionError, match="iteration limit"):
        SolverFactory("splt").solve(stopped := build(), options={"iteration_limit": 1})
    assert objective(stopped) > OPTIMUM  # The error did not cost the point.


def test_options_of_one_call_do_not_leak():
    solver = pyo.SolverFactory("splt")
    stop = solver.solve(build(), options={"iteration_limit": 1}).solver.termination_condition
    assert stop == "maxIterations"
    assert solver.solve(build(), timelimit=0).solver.termination_condition == "maxTimeLimit"
    assert pyo.check_optimal_termination(solver.solve(build()))
    solver.options["iteration_limit"] = 2
    assert solver.solve(build()).solver.iterations == 2
    assert solver.solve(build(), options={"iteration_limit": 1}).solver.iterations == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"relgap": 1}, "did you mean 'rel_gap'"),
        ({"algorithm": "bsg"}, "did you mean 'bgs'"),
        ({"rel_gap": -1}, "'rel_gap' must be a number"),
        ({"rel_gap": float("nan")}, "'rel_gap' must be a number"),
        ({"workers": 1.5}, "whole number"),
        ({"accelerate": "perhaps"}, "true or false"),
        ({"rho0": 0.9}, "less than 'rho1'"),
        ({"workers": 1, "scheduler": "tcp://127.0.0.1:1"}, "or 'scheduler'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(OptionError, match=message):
        solve(build(), **options)


def test_the_kernel_names_a_block_that_it_cannot_take():
    m = build()
    m.x[1, 2, 6, 7].setlb(1)
    with pytest.raises(OptionError, match=r"balance\[1,2,1\]"):
        solve(m, subsolver="network")


@pytest.mark.parametrize("how", ["interrupt", "callback", "limit"])
def test_an_early_stop_keeps_a_feasible_point_and_its_bound(how):
    def stop(row):
        if row.iteration == 1 and how == "interrupt":
            signal.raise_signal(signal.SIGINT)
        return row.iteration == 1 and how == "callback"

    m = build()
    expect = "maxIterations" if how == "limit" else "resourceInterrupt"
    results = solve(m, expect, callback=stop, iteration_limit=2 if how == "limit" else None)
    assert results.problem.lower_bound < OPTIMUM < objective(m) < results.history[0].objective
    assert results.problem.upper_bound == pytest.approx(objective(m))
    assert max(abs(row.lslack()) for row in m.balance.values()) < 1e-9
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_time_limit_keeps_the_best_point():
    m = build("bertsekas_gafni")
    solve(m)  # So that no kernel is loaded against the clock.
    results = solve(
        m, "maxTimeLimit", algorithm="fw", rel_gap=0, time_limit=1, iteration_limit=10**9
    )
    assert results.problem.lower_bound < 5924.3427284 < objective(m)


def test_an_unreachable_gap_is_never_called_optimal():
    results = SolverFactory("splt").solve(
        build(), rel_gap=1e-30, raise_exception_on_nonoptimal_result=False
    )
    assert results.termination_condition == TerminationCondition.minStepLength
    assert results.solution_status == SolutionStatus.feasible


def test_abs_gap():
    results = solve(build(), rel_gap=0, abs_gap=5000)
    assert 0.01 < results.problem.upper_bound - results.problem.lower_bound <= 5000


@pytest.mark.parametrize("subsolver", ["network", "highs"])
def test_infeasible_models_name_the_cause(subsolver):
    m = build("steenbrink")
    m.cut = pyo.Constraint(m.links, rule=lambda m, i, j: m.flow[i, j] <= (100 if j == 5 else 1e5))
    message = solve(m, "infeasible", subsolver=subsolver).solver.termination_message
    assert "cut[3,5]" in message and "cut[1,2]" not in message
    m.cut.deactivate()
    for i, j in m.links:
        if j in (5, 6) and i not in (5, 6):
            m.x[3, 5, i, j].fix(0)
    assert "balance[3,5," in solve(m, "infeasible", subsolver=subsolver).solver.termination_message
    assert m.x[2, 3, 1, 2].value is None


def test_crossed_bounds_are_infeasible():
    m = build()
    m.low = pyo.Constraint(expr=m.x[1, 2, 1, 5] <= -1)
    assert "low; the bounds of x[1,2,1,5]" in solve(m, "infeasible").solver.termination_message


@pytest.mark.parametrize("subsolver", ["network", "highs"])
def test_warm_start(subsolver):
    m, solver = build("steenbrink"), pyo.SolverFactory("splt", options={"subsolver": subsolver})
    cold = solver.solve(m, options={"rel_gap": 1e-12}).solver.iterations
    assert solver.solve(m, warmstart=True).solver.iterations == 0 < cold
    for i, x in enumerate(m.x.values()):
        x.value = i % 7 or None  # No flow at all: the solver has to repair it.
    assert pyo.check_optimal_termination(solver.solve(m, warmstart=True))
    assert objective(m) == pytest.approx(16957.6746644)
    assert max(abs(row.lslack()) for row in m.balance.values()) < 1e-9


def test_logfile_suffixes_and_late_loading(tmp_path):
    m, solver = build(), pyo.SolverFactory("splt")
    results = solver.solve(m, load_solutions=False, logfile=tmp_path / "log", keepfiles=True)
    assert "converged" in (tmp_path / "log").read_text("utf-8") and m.x[1, 2, 1, 5].value is None
    m.solutions.load_from(results)
    assert objective(m) == pytest.approx(OPTIMUM)
    solver.solve(m, suffixes=["dual"])
    assert m.dual[m.balance[1, 2, 2]] - m.dual[m.balance[1, 2, 1]] == pytest.approx(47.5, abs=0.5)


def test_blocks_and_deactivated_components():
    m = pyo.ConcreteModel()
    m.part = pyo.Block([1, 2, 3])
    for i, part in m.part.items():
        part.x = pyo.Var([1, 2], within=pyo.NonNegativeReals)
        part.rows = pyo.Constraint([1, 2], rule=lambda b, k, i=i: sum(b.x.values()) == i * k)
        part.rows[2].deactivate()
    m.part[3].broken = pyo.Constraint(expr=m.part[3].x[1] ** 2 == -1)
    m.part[3].deactivate()
    m.ignored = pyo.Objective(expr=-(m.part[1].x[1] ** 2))
    m.ignored.deactivate()
    m.cost = pyo.Objective(expr=sum((m.part[1].x[k] + m.part[2].x[k]) ** 2 for k in (1, 2)))
    solve(m)
    assert objective(m) == pytest.approx(4.5) and m.part[3].x[1].value is None


def test_a_model_with_nothing_free():
    m = pyo.ConcreteModel()
    solve(m)
    m.x = pyo.Var(bounds=(2, 2))
    m.cost = pyo.Objective(expr=m.x**2)
    assert solve(m).problem.upper_bound == 4 and m.x.value == 2


def test_pyomo_solve_with_an_abstract_model(tmp_path):
    (tmp_path / "m.py").write_text(
        "from pyomo.environ import *\n"
        "model = AbstractModel()\n"
        "model.need = Param()\n"
        "model.x = Var([1, 2], within=NonNegativeReals)\n"
        "model.meet = Constraint(rule=lambda m: m.x[1] + m.x[2] == m.need)\n"
        "model.cost = Objective(rule=lambda m: m.x[1] ** 2 + 3 * m.x[2] ** 2)\n"
    )
    (tmp_path / "m.dat").write_text("param need := 4;\n")
    flags = [
        "--solver-options=subsolver=highs rel_gap=1e-10",
        "--solver-suffix=dual",
        "--stream-solver",
    ]
    command = [
        *PYOMO,
        "solve",
        "--solver=splt",
        *flags,
        "--results-format=json",
        "m.py",
        "m.dat",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    solution = json.loads((tmp_path / "results.json").read_text("utf-8"))["Solution"][1]
    assert "subsolver highs" in done.stdout
    assert solution["Variable"]["x[1]"]["Value"] == pytest.approx(3)
    assert solution["Objective"]["cost"]["Value"] == pytest.approx(12)
    assert solution["Constraint"]["meet"]["Dual"] == pytest.approx(6)


def test_a_reference_does_not_repeat_its_rows():
    m = build()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.again = pyo.Reference(m.balance[1, 2, :])
    assert solve(m).problem.number_of_constraints == len(m.balance)


def test_a_bound_on_a_total_is_named_as_such():
    m = build()
    m.t = pyo.Var(m.links, bounds=(0, 10))
    m.total = pyo.Constraint(m.links, rule=lambda m, i, j: m.t[i, j] == m.flow[i, j])
    assert "the bounds of t[" in solve(m, "infeasible").solver.termination_message


def test_a_solver_can_hold_a_callback():
    rows = []
    classic, newer = pyo.SolverFactory("splt"), SolverFactory("splt")
    classic.options["callback"] = newer.config.callback = lambda row: rows.append(row)
    assert len(classic.solve(build()).history) + len(
        newer.solve(build()).extra_info.history
    ) == len(rows)
