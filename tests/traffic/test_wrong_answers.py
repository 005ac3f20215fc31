"""Statuses, outputs and designs that must agree with the flows, and writes that must lose nothing."""

import json
import math
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import networkx as nx
import pyomo.environ as pyo
import pytest
import random_assignments

from pyomo_splt import SpltError, traffic
from pyomo_splt.core import budget
from pyomo_splt.core.options import Options
from pyomo_splt.traffic import assignment, estimation
from pyomo_splt.traffic.analysis import last_check
from pyomo_splt.traffic.formats.reading import read_classes
from pyomo_splt.traffic.result import record_of

TRIPS = {("a", "b"): 1800}


def roads(*links):
    """(from, to, time, capacity) for each link. With none, the two roads of docs/design.md."""
    graph = nx.MultiDiGraph()
    for i, j, minutes, capacity in links or [
        ("a", "b", 10, 1000),
        ("a", "c", 7, 2000),
        ("c", "b", 7, 2000),
    ]:
        graph.add_edge(i, j, free_flow_time=minutes, capacity=capacity)
    return graph


def grid(size=4):
    graph = nx.DiGraph()
    for (i, j), (k, n) in nx.grid_2d_graph(size, size).to_directed().edges:
        graph.add_edge(i * size + j, k * size + n, free_flow_time=2 + (i + 2 * n) % 3, capacity=100)
    return graph, {
        (i, size * size - 1 - j): 40 + 5 * i + 7 * j for i in range(size) for j in range(size)
    }


def tolled(top=10):
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(bounds=(0, top), initialize=0)
    m.roads = traffic.Equilibrium(roads(), TRIPS, extra_cost={("a", "b"): m.toll})
    m.o = pyo.Objective(expr=m.roads.total_time)
    return m


def solve(m, **options):
    return pyo.SolverFactory("splt").solve(m, options=options).solver.termination_condition


# Statuses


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


# Outputs that must agree with the flows


def test_routes_add_up_beside_a_circuit_that_costs_nothing():
    graph = roads(
        ("a", "x", 5, 500),
        ("a", "y", 5, 500),
        ("x", "y", 0, 1),
        ("y", "x", 0, 1),
        ("x", "b", 5, 900),
        ("y", "b", 5, 300),
        ("x", "d", 5, 200),
        ("y", "d", 5, 900),
    )
    result = traffic.assign(graph, {("a", "b"): 900, ("a", "d"): 900}, gap=1e-12)
    assert result.proportionality() < 0.01


def test_a_subarea_keeps_the_traffic_that_goes_round_the_block(tmp_path):
    """It leaves and returns by one node, so its trips are dropped as intrazonal."""
    graph = roads(*((i, j, 1, 900) for i, j in ("ax", "xb", "xy", "yz", "zx")))
    traffic.assign(graph, {("a", "b"): 100}, turns={("a", "x", "b"): "ban"}).write(
        tmp_path, subarea=["x>y", "y>z", "z>x"]
    )
    part = traffic.assign(tmp_path / "subarea/links.csv", tmp_path / "subarea/trips.csv")
    assert part.flow == pytest.approx([100] * 3) or "subarea" in " ".join(
        json.loads((tmp_path / "summary.json").read_text("utf-8"))["notes"]
    )


def test_the_derivative_in_listed_trips_counts_the_multiplier():
    def total(trips):
        return traffic.assign(roads(), {("a", "b"): trips}, demand_multiplier=2, gap=1e-13)

    slope = (total(900.01).summary()["total_time"] - total(899.99).summary()["total_time"]) / 0.02
    assert total(900).gradient()["trips"]["all"][0, 1] == pytest.approx(slope, rel=1e-4)


def test_a_pivot_gives_back_the_listed_trips_at_the_system_optimum():
    graph, trips = grid()
    base = traffic.assign(graph, trips, objective="so", gap=1e-12)
    again = traffic.assign(
        graph, trips, objective="so", gap=1e-12, demand_model=traffic.Elastic(-0.5, base)
    )
    assert again.demand().to_dict() == pytest.approx(trips, rel=1e-4)


def test_a_base_and_its_folder_are_the_same_base(tmp_path):
    graph, trips = grid()
    base = traffic.assign(graph, trips, route_choice=traffic.Logit(0.5))
    base.write(tmp_path)
    one, other = (
        traffic.assign(graph, trips, demand_model=traffic.Elastic(-0.5, b)).flow
        for b in (base, tmp_path)
    )
    assert one == pytest.approx(other, abs=0.01)


# Design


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


# Files


def test_a_failed_write_leaves_no_old_summary_beside_new_flows(tmp_path):
    traffic.assign(roads(), TRIPS).write(tmp_path)
    (tmp_path / "skims.csv").mkdir()
    with pytest.raises((OSError, SpltError)):
        traffic.assign(roads(), {("a", "b"): 50}).write(tmp_path, skims="csv")
    new_flows = ",50.0," in (tmp_path / "links.csv").read_text("utf-8")
    summary = tmp_path / "summary.json"
    assert not (
        new_flows and summary.exists() and json.loads(summary.read_text("utf-8"))["objective"] > 1e4
    )


@pytest.mark.parametrize("output", ["--geopackage", "--skims omx", "--skims csv", "--parquet"])
def test_a_full_disk_is_a_message_and_leaves_the_last_result(tmp_path, output):
    """A limit on file size stands in for the disk. Only the output that is asked for exceeds it."""
    resource = pytest.importorskip("resource", reason="Windows has no limit on a file's size")
    net, trips, out = tmp_path / "net.csv", tmp_path / "trips.csv", tmp_path / "out"
    net.write_text("from,to,time,capacity\n" + "".join(f"{i},{i + 1},1.1,9\n" for i in range(25)))
    trips.write_text("origin,destination,trips\n" + "".join(f"0,{i + 1},1\n" for i in range(25)))
    traffic.assign(net, trips, demand_multiplier=2).write(out)
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    size = 100 + max(map(len, before.values()))
    if output == "--parquet":
        size = 4000
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "pyomo_splt.cli",
            "assign",
            net,
            trips,
            "--out",
            out,
            *output.split(),
        ],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
    )
    assert done.returncode == 2 and "cannot write" in done.stderr, done.stderr[-300:]
    assert "Traceback" not in done.stderr
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before


def test_a_damaged_kernel_cache_costs_only_a_compile(tmp_path):
    code = "import numpy as np; from pyomo_splt.core import arrays as A, products as P; "
    code += "print(P.products(A.Sparse.of([0, 1], [0], [2]), np.array([3.0])), P.products.stats.cache_path)"

    def run(**more):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)} | more
        return subprocess.check_output(
            [sys.executable, "-c", code], env=environment, text=True
        ).split()

    answer, folder = run()
    for path in Path(folder).iterdir():
        path.write_bytes(path.read_bytes()[:20])
    assert run() == [answer, folder] and answer == "[6.]"
    assert run(NUMBA_CPU_NAME="generic")[1] != folder


# The last check, and generated assignments


@pytest.mark.parametrize(
    "settings", [{}, {"route_choice": traffic.Logit(0.5)}, {"demand_model": traffic.Gravity(0.1)}]
)
def test_a_false_claim_of_the_engine_is_withheld(monkeypatch, settings):
    from pyomo_splt.engine import solving

    honest = solving.solve

    def boasting(problem, options, *arguments, **keywords):
        solution = honest(problem, replace(options, iteration_limit=0), *arguments, **keywords)
        return replace(solution, status=type(solution.status).CONVERGED)

    monkeypatch.setattr(solving, "solve", boasting)
    result = assignment.assign(*grid(), **settings)
    assert result.status == "stalled" and "the last check failed" in result.notes[-1]


def test_a_subarea_carries_hard_capacities_and_one_closed_parallel_link(tmp_path):
    graph = roads(("a", "b", 5, 500), ("a", "b", 1, 500), ("a", "b", 20, 500))
    cars = [traffic.TrafficClass("car", {("a", "b"): 900}, closed=[2])]
    whole = traffic.assign(graph, cars, hard_capacity=1)
    whole.write(tmp_path, subarea=["a>b"])
    part = traffic.assign(
        tmp_path / "subarea/links.csv", read_classes(tmp_path / "subarea/classes.csv")
    )
    assert part.flow == pytest.approx([500, 0, 400], abs=1e-3)


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_generated_assignments_agree_with_their_flows(first):
    verdicts = {random_assignments.verdict(seed) for seed in range(first, first + 30)}
    assert verdicts <= {"converged", "refused"} and "converged" in verdicts


@pytest.mark.parametrize("seed", [1890, 2356, 4363])
def test_logit_skims_agree_with_the_flows_beside_huge_costs(seed):
    assert random_assignments.verdict(seed) == "converged"


def test_small_misses_of_many_origins_do_not_pass_the_last_check():
    graph, trips = grid()
    result = traffic.assign(graph, trips, gap=1e-12)
    scenario, solution = record_of(result).instance, record_of(result).solution
    assert not last_check.examine(scenario, solution, Options()).objection
    # Each origin misses one destination by less than is allowed.
    extra = 0.9e-8 * scenario.most_flow
    zone = scenario.origins[0].destinations[0]
    scenario.origins = [
        replace(origin, trips=origin.trips + extra * (origin.destinations == zone))
        for origin in scenario.origins
    ]
    assert "miss its trips" in last_check.examine(scenario, solution, Options()).objection
