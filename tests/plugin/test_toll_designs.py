"""The search for tolls and capacities, from awkward starts, scales and rows."""

import pyomo.environ as pyo
import pytest
from small_networks import (
    grid,
    roads,
    solve,
    tolled,
)

from pyomo_splt import SpltError, traffic
from pyomo_splt.core import budget
from pyomo_splt.traffic import estimation


def test_scaling_a_design_gives_the_same_toll_or_is_refused():
    m = tolled()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.toll] = 10
    scaling = pyo.TransformationFactory("core.scale_model")
    try:
        solve(scaled := scaling.create_using(m, rename=False))
    except SpltError:
        return
    scaling.propagate_solution(scaled, m)
    assert m.toll.value == pytest.approx(3.2, abs=1e-3)


@pytest.mark.parametrize("top", [1e6, 1e20, None])
def test_a_remote_bound_is_no_bound(top):
    solve(m := tolled(top))
    assert m.toll.value == pytest.approx(3.2, abs=1e-3)


def test_a_cap_on_flow_gets_the_least_toll_that_meets_it():
    """SLSQP leaps to a toll that empties the road, where every derivative is zero."""
    m = tolled()
    m.cap = pyo.Constraint(expr=m.roads.flow[0] <= 700)
    solve(m)
    assert m.toll.value == pytest.approx(3.832, abs=2e-3)


def test_a_search_may_take_a_capacity_to_zero():
    """Braess's network. The best capacity of the short cut is none."""
    graph = roads(
        ("a", "x", 1, 1000),
        ("x", "b", 15, 1e9),
        ("a", "y", 15, 1e9),
        ("y", "b", 1, 1000),
        ("x", "y", 1, 1000),
    )
    m = pyo.ConcreteModel()
    m.c = pyo.Var(bounds=(0, 3000), initialize=1000)
    m.roads = traffic.Equilibrium(graph, {("a", "b"): 4000}, capacity={("x", "y"): m.c})
    m.o = pyo.Objective(expr=m.roads.total_time + 100 * m.c)
    assert solve(m) == "locallyOptimal" and m.c.value < 1


def test_aggregating_a_design_variable_is_refused():
    m = tolled()
    m.same = pyo.Var(initialize=0)
    m.tie = pyo.Constraint(expr=m.same == m.toll)
    pyo.TransformationFactory("contrib.aggregate_vars").apply_to(m)
    with pytest.raises(SpltError, match="transformation.*'roads'"):
        solve(m)


def test_a_start_that_empties_the_road_is_left():
    (m := tolled()).toll.value = 9
    assert solve(m) == "locallyOptimal" and m.toll.value == pytest.approx(3.2, abs=1e-3)


def test_rows_that_repeat_one_another_do_not_stop_the_search():
    m = tolled()
    m.same = pyo.Var(initialize=0)
    m.ties = pyo.Constraint([1, 2, 3], rule=lambda m, k: k * m.same == k * m.toll)
    assert solve(m) == "locallyOptimal" and m.same.value == pytest.approx(3.2, abs=1e-3)


def test_a_second_solve_gains_no_more_than_the_message_allows():
    graph, trips = grid()
    m, links = pyo.ConcreteModel(), list(graph.edges)[::4]
    m.toll = pyo.Var(links, bounds=(0, 5))
    m.roads = traffic.Equilibrium(graph, trips, extra_cost={a: m.toll[a] for a in links})
    m.o = pyo.Objective(expr=m.roads.total_time)
    message = pyo.SolverFactory("splt").solve(m).solver.termination_message
    first, allowed = pyo.value(m.o), float(message.split("less than ")[1].split(",")[0])
    solve(m)
    assert 0 < allowed < 1e-3 * first and first - pyo.value(m.o) <= allowed


def test_an_estimate_s_time_limit_covers_all_its_solves(monkeypatch):
    """The clock advances by a second with each equilibrium, and by nothing else."""
    graph, trips = grid()
    counts = {n + 1: 1.2 * flow for n, flow in enumerate(traffic.assign(graph, trips).flow)}
    solves, solve_from = [], estimation.solve_from
    monkeypatch.setattr(estimation, "solve_from", lambda *a: solves.append(1) or solve_from(*a))
    monkeypatch.setattr(budget.time, "perf_counter", lambda: float(len(solves)))
    assert traffic.estimate_demand(graph, trips, counts).solves > 10
    found = traffic.estimate_demand(graph, trips, counts, time_limit=5)
    assert found.solves <= 6 and "cut short" in found.result.notes[-1]
