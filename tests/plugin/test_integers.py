"""Integer variables beside convex terms."""

import math
import signal

import firms
import network_models
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import random_integers
from checks import kkt_residual, objective, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_splt
from pyomo_splt import ModelError, traffic
from pyomo_splt.plugin.check.optimality import Answer, LastCheck
from pyomo_splt.plugin.integers import writing_out
from pyomo_splt.plugin.reading.clock import Clock
from pyomo_splt.plugin.reading.conventions import TODAYS
from pyomo_splt.plugin.reading.flatten import flatten


def routes(big=8.0, flow_unit=1.0, cost_unit=1.0):
    """The optimum is 54 cost units, with half of the flow on each of the first two routes."""
    charge = [10, 12, 40]
    m = pyo.ConcreteModel()
    m.open = pyo.Var(range(3), within=pyo.Binary)
    m.x = pyo.Var(range(3), within=pyo.NonNegativeReals)
    m.demand = pyo.Constraint(expr=sum(m.x.values()) == 8 * flow_unit)
    m.link = pyo.Constraint(range(3), rule=lambda m, r: m.x[r] <= big * flow_unit * m.open[r])
    cost = sum(charge[r] * m.open[r] + (m.x[r] / flow_unit) ** 2 for r in range(3))
    m.obj = pyo.Objective(expr=cost_unit * cost)
    return m


def without_raising(m, **options):
    quiet = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}
    return SolverFactory("splt").solve(m, **quiet, **options)


@pytest.mark.parametrize("kind", random_integers.KINDS)
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_the_optimum_is_that_of_trying_every_choice(kind, seed):
    best = random_integers.by_trying(random_integers.build(kind, seed))
    m = random_integers.build(kind, seed)
    results = solve(m, {math.inf: "infeasible", -math.inf: "unbounded"}.get(best, "optimal"))
    if math.isfinite(best):
        assert int(m.obj.sense) * objective(m) == pytest.approx(best, rel=1e-7, abs=1e-7)
        assert results.problem.lower_bound == pytest.approx(results.problem.upper_bound, abs=1e-5)
        assert all(n.value == round(n.value) for n in m.n.values())


def test_integer_flows_on_a_pure_network():
    m = network_models.amod_mpc(4, 4, 20)
    m.move.domain = pyo.NonNegativeIntegers
    m.serve.domain = pyo.NonNegativeIntegers
    solve(m)
    assert m.obj() == pytest.approx(186)


def test_fixed_charges_agree_with_highs():
    m = network_models.fixed_charge_binary(6, 18, 6)
    theirs = SolverFactory("highs").solve(m.clone(), rel_gap=0)
    solve(m)
    assert m.obj() == pytest.approx(theirs.incumbent_objective, rel=1e-8)


@pytest.mark.parametrize(
    "units", [(1e9, 1, 1), (8, 1e-8, 1), (8, 1e6, 1), (8, 1, 1e-9), (8, 1, 1e9), (1e7, 1e-5, 1e-6)]
)
def test_units_and_a_huge_m_do_not_change_the_answer(units):
    m = routes(*units)
    solve(m)
    assert [y.value for y in m.open.values()] == [1, 1, 0]
    assert m.obj() == pytest.approx(54 * units[2], rel=1e-7)


def test_duals_are_those_with_the_integers_fixed_and_the_model_is_unchanged():
    m = routes()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert all(y.is_binary() and not y.fixed and y.bounds == (0, 1) for y in m.open.values())
    assert m.dual[m.demand] == pytest.approx(8, rel=1e-4)
    m.open.fix()
    assert kkt_residual(m) < 1e-3


def test_a_choice_at_a_pole_is_cut_off():
    """No tangent of so faint a logarithm outweighs the third route's charge."""
    m = routes()
    m.obj.expr -= 1e-3 * pyo.log(m.x[2])
    solve(m)
    assert [y.value for y in m.open.values()] == [1, 0, 1]
    assert m.obj() == pytest.approx(82 - 1e-3 * math.log(4), rel=1e-7)


def test_many_poles_are_not_met_one_choice_at_a_time():
    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(20), within=pyo.Binary)
    m.x = pyo.Var(range(20), bounds=(0, None))
    m.link = pyo.Constraint(range(20), rule=lambda m, i: m.x[i] <= m.y[i])
    m.obj = pyo.Objective(expr=sum(100 * m.y[i] - pyo.log(m.x[i]) for i in m.y))
    solve(m, iteration_limit=50)
    assert m.obj() == pytest.approx(2000)


def test_an_entropy_may_have_its_integer_at_zero():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(within=pyo.NonNegativeIntegers)
    m.obj = pyo.Objective(expr=m.n * pyo.log(m.n) + 2 * m.n)
    solve(m)
    assert m.obj() == pytest.approx(0)


@pytest.mark.parametrize(("centre", "least"), [(2.6, 0.16), (-7, 0), (1e4 + 0.5, 0.25)])
def test_an_integer_with_no_bounds(centre, least):
    m = pyo.ConcreteModel()
    m.n = pyo.Var(within=pyo.Integers)
    m.obj = pyo.Objective(expr=(m.n - centre) ** 2)
    solve(m)
    assert m.obj() == pytest.approx(least)


@pytest.mark.parametrize("curved", [0, 1])
def test_a_model_that_is_unbounded_in_an_integer(curved):
    m = routes()
    m.n = pyo.Var(within=pyo.NonNegativeIntegers)
    m.obj.expr = curved * m.obj.expr - m.n
    solve(m, "unbounded")


@pytest.mark.parametrize("curved", [0, 1])
def test_an_infeasible_relaxation_has_its_conflict(curved):
    m = routes(big=2.0)
    m.obj.expr = curved * m.obj.expr + m.x[0]
    results = without_raising(m)
    assert results.termination_condition.name == "provenInfeasible"
    assert "demand" in [component.name for component, _ in results.extra_info.conflict]


def press_ctrl_c(row):
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("build", ["fixed_charge_binary", "fixed_charge_congested"])
def test_a_stop_leaves_a_point_and_a_true_bound(build):
    m = getattr(network_models, build)(6, 24, 10)
    optimum = without_raising(m).incumbent_objective
    stops = [
        ("iterationLimit", {"iteration_limit": 1}),
        ("interrupted", {"callback": lambda row: True}),
        ("interrupted", {"callback": press_ctrl_c}),
    ]
    for condition, options in stops:
        results = without_raising(m, **options)
        assert results.termination_condition.name == condition
        results.solution_loader.load_solution()
        assert m.obj() == pytest.approx(results.incumbent_objective)
        assert all(y.value in (0, 1) for y in m.y.values())
        assert results.objective_bound is None or results.objective_bound <= optimum * (1 + 1e-8)
    results = without_raising(m, time_limit=0)
    assert results.termination_condition.name == "maxTimeLimit"


def test_an_error_in_the_callback_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        solve(routes(), callback=lambda row: 1 / 0)


def test_the_history_and_the_log_have_the_objectives_sign():
    m = routes()
    m.obj.set_value(-m.obj.expr)
    m.obj.sense = pyo.maximize
    results = without_raising(m)
    history = results.extra_info.history
    assert all(row.objective <= -54 + 1e-6 <= row.bound + 2e-6 for row in history)
    assert history[-1].objective == pytest.approx(-54)
    assert "outer approximation" in results.solver_log


def test_a_warm_start_is_the_first_choice():
    m = routes()
    m.open.set_values({0: 0, 1: 0, 2: 1})
    assert without_raising(m, warmstart=True, iteration_limit=0).incumbent_objective == 104


def test_idle_options_get_a_note(tmp_path):
    log = without_raising(routes(), checkpoint=tmp_path / "saved.npz", workers=2).solver_log
    assert "keeps no checkpoint" in log and "on no workers" in log
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("values", [[0, 2, 4], [0, 1, 5], [0.5, 1.5]])
def test_a_domain_with_steps_or_gaps_is_refused(values):
    m = routes()
    m.allowed = pyo.Set(initialize=values)
    m.x[1].domain = m.allowed
    with pytest.raises(ModelError, match=r"Var 'x\[1\]' has the domain allowed"):
        solve(m)


@pytest.mark.parametrize("check", [solve, pyomo_splt.analyze])
def test_what_gives_no_bound_is_refused(check):
    m = routes()
    m.obj.expr += m.open[0] * m.x[0]
    with pytest.raises(ModelError, match="convex"):
        check(m)
    m = routes()
    m.n = pyo.Var(within=pyo.Integers)
    m.square = pyo.Constraint(expr=m.n == m.x[0] ** 2)
    with pytest.raises(ModelError, match="'square' ties the integer Var 'n'"):
        check(m)


def test_analyze_counts_the_integers():
    m = routes()
    m.open[2].fix(0)
    found = pyomo_splt.analyze(m, quiet=True)
    assert found.integers == 2 and found.solvers[0][0] == "outer approximation"
    assert "integer variables: 2" in str(found)


def test_the_last_check_sees_a_fraction():
    typed = flatten(routes(), Clock(), TODAYS, False)
    values = {"x[0]": 4, "x[1]": 4, "open[0]": 1, "open[1]": 0.5}
    x = np.array([values.get(variable.name, 0.0) for variable in typed.variables])
    assert "open[1] is 0.5" in LastCheck(typed, Answer(x, x, 0.0), 1e-9).breach()


def in_whole_lorries(block, name):
    shares = firms.firm(block, name)
    block.lorries = pyo.Var(within=pyo.NonNegativeIntegers)
    block.full = pyo.Constraint(expr=block.x["north"] == 2 * block.lorries)
    return shares


def test_integers_in_blocks():
    """Eight of the twelve loads go north, since ten would need more than the firms' pairs."""
    m = firms.model(in_whole_lorries)
    assert pyomo_splt.analyze(m, quiet=True).integers == 3
    solve(m)
    assert m.goal() == pytest.approx(8**2 + 3 * 4**2)


def with_flows():
    links = {
        "from_node_id": [0, 0, 1, 0, 2],
        "to_node_id": [3, 1, 3, 2, 3],
        "free_flow_time": [6, 2, 2, 1, 2],
        "capacity": [4, 4, 4, 3, 3],
    }
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(pd.DataFrame(links), {(0, 3): 9.0})
    m.n = pyo.Var([1, 3], within=pyo.Binary)
    m.built = pyo.Constraint([1, 3], rule=lambda m, a: m.roads.flow[a] <= 9 * m.n[a])
    m.obj = pyo.Objective(expr=m.roads.cost + 8 * m.n[1] + 16 * m.n[3])
    return m


def test_integers_over_flows():
    m = with_flows()
    solve(m)
    assert m.obj() == pytest.approx(random_integers.by_trying(with_flows()), rel=1e-7)
    assert m.roads.result().flow[1] == pytest.approx(m.roads.flow[1].value)
    assert m.roads.component("x") is None


def test_large_flows_and_blocks_are_refused(monkeypatch):
    monkeypatch.setattr(writing_out, "MOST_WRITTEN_OUT", 3)
    with pytest.raises(ModelError, match="Flows 'roads' must be written out"):
        solve(with_flows())
    with pytest.raises(ModelError, match="Blocks 'firms' must be written out"):
        solve(firms.model(in_whole_lorries))


def test_one_solver_follows_a_change_of_domain():
    m = routes()
    solver = pyo.SolverFactory("splt")
    for domain in (pyo.UnitInterval, pyo.Binary, pyo.UnitInterval, pyo.Binary):
        m.open.domain = domain
        fresh = without_raising(m).incumbent_objective
        solver.solve(m)
        assert m.obj() == pytest.approx(fresh, rel=1e-7)
        assert (fresh == pytest.approx(54)) == (domain is pyo.Binary)
