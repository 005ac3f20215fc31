"""The barrier master of `columns`, against independent solvers, closed forms and recomputed bounds."""

import json
import math
from dataclasses import asdict
from types import SimpleNamespace

import capacity_models
import network_models
import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from checks import objective, reference, solve
from flow_models import LINEAR, build
from pyomo.contrib.solver.common.factory import SolverFactory
from random_flows import judge
from roads import grid

from pyomo_splt import traffic
from pyomo_splt.engine import choice
from pyomo_splt.solvers.columns import path_rows, solver
from pyomo_splt.solvers.columns.interior import resources
from pyomo_splt.solvers.columns.interior.master import BarrierMaster
from pyomo_splt.solvers.columns.vertex.master import SimplexMaster


@pytest.fixture
def masters(monkeypatch):
    """The masters that have measured a point, in their order."""
    used = []

    def watch(master):
        evidence = master.evidence

        def watched(self):
            if used[-1:] != [master]:
                used.append(master)
            return evidence(self)

        monkeypatch.setattr(master, "evidence", watched)

    watch(BarrierMaster)
    watch(SimplexMaster)
    return used


def count_as_many(monkeypatch, rows):
    monkeypatch.setattr(solver, "_FEW_ROWS", rows - 1)
    monkeypatch.setattr(solver, "_FEW_FOR_EACH_ARC", -1)


def on_grid(kind):
    roads, trips = grid(8, side=4, zones=5)
    return build(kind, traffic.read_network(roads), {pair: 2 * q for pair, q in trips.items()})


def expanded_optimum(m):
    return reference(pyo.TransformationFactory("splt.expand").create_using(m))


@pytest.mark.parametrize("kind", LINEAR)
def test_the_barrier_alone_solves_linear_models(monkeypatch, masters, kind):
    count_as_many(monkeypatch, 0)
    m = on_grid(kind)
    best = expanded_optimum(m)
    found = solve(m).problem
    assert masters == [BarrierMaster]
    assert [objective(m), found.lower_bound, found.upper_bound] == pytest.approx(
        [best] * 3, rel=1e-7
    )


def test_the_simplex_master_hands_over_once_many_rows_bind(monkeypatch, masters):
    count_as_many(monkeypatch, 2)
    roads, trips = grid(3, side=8, zones=24)
    m = build("capacitated", traffic.read_network(roads), trips)
    found = solve(m).problem.upper_bound
    assert masters == [SimplexMaster, BarrierMaster]
    count_as_many(monkeypatch, math.inf)
    assert found == pytest.approx(solve(m).problem.upper_bound, rel=1e-7)


def test_a_factor_that_cannot_fit_is_left_to_the_simplex_master(monkeypatch, masters):
    count_as_many(monkeypatch, 0)
    monkeypatch.setattr(resources, "_SAMPLE_SIZE", 0)
    monkeypatch.setattr(resources.psutil, "virtual_memory", lambda: SimpleNamespace(available=8))
    m = on_grid("piecewise")
    best = expanded_optimum(m)
    solve(m)
    assert masters == [BarrierMaster, SimplexMaster]
    assert objective(m) == pytest.approx(best, rel=1e-7)


def test_the_barriers_own_prices_prove_a_shortage(monkeypatch, masters):
    count_as_many(monkeypatch, 0)
    m = pyo.ConcreteModel()
    m.r = traffic.Flows(nx.DiGraph([(1, 2), (1, 3), (3, 2), (2, 4)]), {(1, 4): 10})
    m.room = pyo.Constraint([(1, 2), (3, 2)], rule=lambda m, *link: m.r.flow[link] <= 4)
    m.o = pyo.Objective(expr=sum(m.r.flow.values()))
    message = solve(m, "infeasible").solver.termination_message
    assert masters == [BarrierMaster]
    assert "room[1,2]" in message and "room[3,2]" in message


def test_an_unbounded_model_with_a_joint_function_is_said_to_be():
    m = pyo.ConcreteModel()
    m.r = traffic.Flows(nx.DiGraph([(1, 2), (1, 3), (3, 2)]), {(1, 2): 10})
    m.y = pyo.Var(bounds=(0, 2))
    m.z = pyo.Var()
    m.above = pyo.Constraint(expr=m.z >= m.r.flow[1, 3])
    m.o = pyo.Objective(expr=m.r.flow[1, 2] ** 2 / (1 + m.y) - m.z)
    solve(m, "unbounded")


def test_the_history_holds_plain_numbers_for_the_dashboard():
    history = solve(capacity_models.all_pairs(15, neighbours=4)).history
    assert json.loads(json.dumps([asdict(row) for row in history]))[-1]["certified"] is True


def fair_bound(m, routers):
    """Lagrange's bound on the fair rates at the links' reduced costs, by NetworkX's shortest paths."""
    tail, head, room, weight = capacity_models.mesh(routers, 4)
    graph = nx.DiGraph()
    bound = 0.0
    for i, j, most in zip(tail.tolist(), head.tolist(), room, strict=True):
        price = max(m.rc[m.r.flow[i, j]], 0.0)
        graph.add_edge(i, j, weight=price)
        bound += price * most
        assert m.r.flow[i, j].value <= most * (1 + 1e-8)
    for origin, lengths in nx.all_pairs_dijkstra_path_length(graph):
        del lengths[origin]
        bound += sum(
            weight[origin, k] * (math.log(weight[origin, k] / length) - 1)
            for k, length in lengths.items()
        )
    return bound


def test_fair_rates_meet_the_bound_of_their_own_prices(masters):
    m = capacity_models.all_pairs(15, neighbours=4)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, threads=2)
    assert masters == [BarrierMaster]
    assert objective(m) == pytest.approx(fair_bound(m, 15), rel=1e-7)


@pytest.mark.parametrize(
    "options", [{"iteration_limit": 1}, {"iteration_limit": 6}, {"rel_gap": 0.05}]
)
def test_any_stop_leaves_rates_that_fit_and_a_true_bound(options):
    m = capacity_models.all_pairs(15, neighbours=4)
    best = solve(m).problem.lower_bound
    found = pyo.SolverFactory("splt").solve(m, options=options).problem
    assert all(flow.value <= flow.ub * (1 + 1e-8) for flow in m.r.flow.values())
    assert objective(m) == pytest.approx(found.lower_bound)
    assert found.lower_bound < best < found.upper_bound < math.inf


def test_any_stop_leaves_costs_that_cover_the_pieces(monkeypatch):
    count_as_many(monkeypatch, 0)
    m = on_grid("piecewise")
    best = expanded_optimum(m)
    found = pyo.SolverFactory("splt").solve(m, options={"iteration_limit": 3}).problem
    assert min(row.uslack() for row in m.above.values()) > -1e-6
    assert found.lower_bound <= best <= objective(m)


@pytest.mark.parametrize("seed", [21, 101, 122, 201, 327])
def test_drawn_models_that_once_stalled_the_barrier(monkeypatch, seed):
    """They have no tie at all, trips that must grow again from nothing, or a convex row."""
    count_as_many(monkeypatch, 0)
    monkeypatch.setattr("random_flows.ROUTES", {"auto": {}})
    monkeypatch.setattr(
        choice, "RULES", [lambda task: [choice.Candidate("columns", "")], *choice.RULES]
    )
    ends = judge(seed)
    assert {ends["auto"], ends["warm"]} == {"optimal"}


@pytest.fixture
def few_pairs_suffice(monkeypatch):
    monkeypatch.setattr(path_rows, "_FEW_PAIRS", 50)


def solve_over_paths(m, **options):
    results = SolverFactory("splt").solve(m, raise_exception_on_nonoptimal_result=False, **options)
    assert results.extra_info.algorithm == "columns"
    return results


def test_tunnels_have_the_optimum_and_duals_that_prove_it(few_pairs_suffice):
    m = network_models.te_paths(20, 24, 3, 30_000)
    best = reference(m.clone())
    duals = solve_over_paths(m).solution_loader.get_duals()
    assert objective(m) == pytest.approx(best, rel=1e-7)
    assert min(duals.values()) > -1e-9
    assert sum(y * row.ub for row, y in duals.items()) == pytest.approx(best, rel=1e-6)


def test_tunnels_that_are_cut_short_still_fit(few_pairs_suffice):
    m = network_models.te_paths(20, 24, 3, 30_000)
    results = solve_over_paths(m, iteration_limit=2)
    assert min(row.uslack() for rows in (m.cap, m.demand) for row in rows.values()) > -1e-6
    assert 0 < objective(m) <= reference(m.clone()) <= results.objective_bound


def test_an_equilibrium_over_listed_paths_uses_only_the_cheapest(few_pairs_suffice):
    m = network_models.path_equilibrium(nodes=15, pairs=150, paths=3)
    best = reference(m.clone())
    reduced_costs = solve_over_paths(m).solution_loader.get_reduced_costs()
    assert objective(m) == pytest.approx(best, rel=1e-7)
    excess = np.array([reduced_costs[flow] for flow in m.f.values()])
    assert excess.min() > -1e-5
    assert excess @ [flow.value for flow in m.f.values()] < 1e-6 * best


def test_tunnels_that_cannot_carry_their_demand_are_proved_so(few_pairs_suffice):
    m = network_models.te_paths(20, 24, 3, 3_000_000)
    for row in m.demand.values():
        row.set_value(row.body == row.ub)
    assert "cap[" in solve(m, "infeasible").solver.termination_message
