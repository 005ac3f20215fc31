"""A status is true, however unevenly the costs are scaled."""

import math

import pyomo.environ as pyo
import pytest
from small_networks import grid, roads, solve

from pyomo_splt import traffic


@pytest.mark.parametrize("no_service", [99999, 1e13, 1e18, 1e20, 1e30])
def test_a_huge_other_cost_does_not_hide_the_route_gap(no_service):
    """Skims mark "no service" like this. Everyone then drives, at the plain equilibrium."""
    graph, trips = grid()
    result = traffic.assign(
        graph, trips, demand_model=traffic.ModeChoice(0.1, dict.fromkeys(trips, no_service))
    )
    assert result.status == "converged"
    assert result.flow == pytest.approx(traffic.assign(graph, trips, gap=1e-12).flow, abs=0.1)


def test_a_small_coefficient_does_not_make_a_model_infeasible():
    """HiGHS drops matrix entries below `small_matrix_value`."""
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(roads(("a", "b", 10, 1000)), {("a", "b"): 1e4})
    m.u = pyo.Var(bounds=(0, None))
    m.room = pyo.Constraint(expr=m.roads.flow[0] <= 1e-10 * m.u)
    m.o = pyo.Objective(expr=m.u)
    assert solve(m) == "optimal" and m.u.value == pytest.approx(1e14)


def test_gravity_converges_in_heavy_congestion(tntp):
    result = traffic.assign(
        *tntp("SiouxFalls"), demand_multiplier=10, demand_model=traffic.Gravity(0.1)
    )
    assert result.status == "converged" and result.summary()["demand_residual"] < 1e-4


def test_logit_converges_with_a_turn_beside_a_closed_link():
    graph, trips = grid()
    graph.edges[1, 5]["free_flow_time"] = math.inf
    assert (
        traffic.assign(
            graph, trips, route_choice=traffic.Logit(0.5), turns={(4, 5, 6): "ban"}
        ).status
        == "converged"
    )
