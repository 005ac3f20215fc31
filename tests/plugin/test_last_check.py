"""The last check against faults planted in the routes, and the routes against one another."""

import numpy as np
import pyomo.environ as pyo
import pytest
import random_models
from checks import objective, solve
from random_flows import judge
from roads import grid

from pyomo_splt import traffic
from pyomo_splt.core import terms as T
from pyomo_splt.engine import solving
from pyomo_splt.plugin.check.slopes import Slopes
from pyomo_splt.plugin.flows.roads import Roads
from pyomo_splt.plugin.objective.gradient import Differentiator
from pyomo_splt.plugin.reading.nodes import Exp, Linear, Log, Power
from pyomo_splt.solvers.whole.system import Whole


def with_flows(**settings):
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(*grid(1), **settings)
    m.cost = pyo.Objective(expr=m.roads.cost + 0.01 * (m.roads.flow[20] - 40) ** 2)
    return m


MODELS = [with_flows, lambda: traffic.build_model(*grid(1)), lambda: random_models.build(3)]


def withheld(m, **options):
    results = solve(m, "minStepLength", **options)
    assert results.problem.lower_bound in (None, -np.inf)
    return results.solver.termination_message


@pytest.mark.parametrize("build", MODELS)
def test_a_wrong_gradient_in_every_route_withholds_optimal(build, monkeypatch):
    """The objective is put right afterwards, so that only the slopes can betray the fault."""
    true = solving.solve

    def tilted(problem, *arguments, **keywords):
        tilt = (
            0.3
            * (np.arange(problem.terms.size) % 2)
            * (problem.terms.table[:, T.KIND] != T.PENALTY)
        )
        problem.terms.table[:, T.LINEAR] += tilt
        found = true(problem, *arguments, **keywords)
        found.objective, found.bound = found.objective - tilt @ found.totals, None
        return found

    monkeypatch.setattr(solving, "solve", tilted)
    message = withheld(build())
    assert "last check" in message and "objective as typed is" not in message


def test_another_route_mends_the_fault_of_one(monkeypatch):
    def one_origin():
        m = pyo.ConcreteModel()
        m.roads = traffic.Flows(grid(1)[0], {(0, 24): 90})
        m.cost = pyo.Objective(expr=m.roads.cost + (m.roads.flow[0] - 10) ** 2)
        return m

    best, true = solve(one_origin()).problem.upper_bound, Whole.__init__

    def forgetful(whole, problem):
        true(whole, problem)
        whole.cost[0] += 50

    monkeypatch.setattr(Whole, "__init__", forgetful)
    solve(m := one_origin())
    assert objective(m) == pytest.approx(best, rel=1e-8)


def test_a_wrong_objective_is_caught(monkeypatch):
    monkeypatch.setattr("pyomo_splt.plugin.flows.roads.scaled", lambda terms, weight: terms)
    m = with_flows()
    m.cost.expr = 1.001 * m.roads.cost
    assert "the objective as typed is" in withheld(m)


def test_lost_trips_are_caught(monkeypatch):
    true = Roads.blocks

    def short(roads, columns):
        blocks = true(roads, columns)
        blocks[2].demand = 0.999 * blocks[2].demand
        return blocks

    monkeypatch.setattr(Roads, "blocks", short)
    assert "do not carry the trips" in withheld(with_flows())


def test_wrong_duals_are_caught(monkeypatch):
    monkeypatch.setattr(
        "pyomo_splt.plugin.flows.routing.closure_prices",
        lambda roads, _: np.zeros(len(roads.p.lower)),
    )
    m = with_flows()
    m.roads.flow[int(traffic.assign(*grid(1)).flow.argmax())].setub(0)
    assert "more than the cheapest" in withheld(m)


@pytest.mark.parametrize(
    "seed",
    [
        *range(10),
        94,
        300,
        2184,
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 30)),
    ],
)
def test_every_route_agrees_with_an_independent_solver(seed):
    ends = judge(seed)
    assert not [route for route, end in ends.items() if end.startswith("false")], ends
    assert {ends["auto"], ends["expanded"], ends["warm"]} <= {"optimal", "infeasible"}


@pytest.mark.parametrize(
    "function, x, value, slope",
    [
        ((Power, 3.0), -2.0, -8.0, 12.0),
        ((Power, 0.5), 0.0, 0.0, np.inf),
        ((Power, 0.5), -1.0, np.nan, np.nan),
        ((Power, -1.0), 0.0, np.inf, -np.inf),
        ((Log,), 0.0, -np.inf, np.inf),
        ((Exp,), 1e3, np.inf, np.inf),
    ],
)
def test_both_differentiators_give_the_limit_at_a_domains_edge(function, x, value, slope):
    tree, point = function[0](Linear(0.0, {7: 1.0}), *function[1:]), np.array([x])
    routes, check = Differentiator({7: 0}, point), Slopes({7: 0}, point, np.ones(1))
    routes.add(1.0, tree)
    check.add(1.0, tree)
    np.testing.assert_equal([routes.value(tree), *routes.gradient], [value, slope])
    np.testing.assert_equal([check.figures(tree).value, *check.gradient], [value, slope])
