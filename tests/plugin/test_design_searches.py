"""What holds for every search over designs: true bounds, tight rows, the clock and the log."""

import itertools
import re
from copy import deepcopy

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.contrib.solver.common.factory import SolverFactory
from roads import graph, grid
from stored_searches import CLASSES, PROJECTS, network

from pyomo_splt import traffic
from pyomo_splt.core.budget import Budget
from pyomo_splt.traffic.projects.record import Record
from pyomo_splt.traffic.projects.rows import DesignRows

TRIPS = {("h", "w"): 4000}


def solve(m, **options):
    return SolverFactory("splt").solve(m, raise_exception_on_nonoptimal_result=False, **options)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_every_cut_is_below_every_design_with_lorries_preloads_and_weights(seed, monkeypatch):
    random = np.random.default_rng(seed)
    roads, trips = grid(seed, side=4, zones=5)
    roads = traffic.read_network(roads)
    count = len(roads.tail)
    roads.preload[:] = random.uniform(0, 0.5, count) * roads.capacity
    roads.toll[:] = random.uniform(0, 1, count)
    roads.length[:] = roads.free_flow_time * random.uniform(0.5, 1.5, count)
    inner = np.flatnonzero(np.bincount(roads.tail)[roads.tail] == 4)
    new, barred = random.choice(inner, 2, replace=False).tolist()
    others = np.setdiff1d(np.arange(count), [new])
    wider, quicker, slower = random.choice(others, 3, replace=False).tolist()
    classes = [
        traffic.TrafficClass("car", trips, toll_weight=0.5),
        traffic.TrafficClass("moped", {pair: 0.2 * q for pair, q in trips.items()}, pce=0.5),
        traffic.TrafficClass(
            "lorry",
            {pair: 0.1 * q for pair, q in trips.items()},
            pce=random.uniform(1.5, 3),
            distance_weight=0.3,
            closed=[roads.links[barred]],
            max_speed=50,
        ),
    ]
    weight = random.uniform(0.5, 3)

    def objective(y):
        changed = deepcopy(roads)
        changed.capacity[new] *= y[0]
        changed.capacity[wider] *= 1 + y[1]
        changed.free_flow_time[quicker] *= 1 - 0.7 * y[2]
        changed.free_flow_time[slower] *= 1 + y[3]
        return weight * traffic.assign(changed, classes, gap=1e-10).summary()["total_time"]

    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(4), within=pyo.Binary)
    m.roads = traffic.Equilibrium(
        roads,
        classes,
        built={new: m.y[0]},
        capacity={wider: roads.capacity[wider] * (1 + m.y[1])},
        free_flow_time={
            quicker: roads.free_flow_time[quicker] * (1 - 0.7 * m.y[2]),
            slower: roads.free_flow_time[slower] * (1 + m.y[3]),
        },
    )
    m.time = pyo.Objective(expr=weight * m.roads.total_time)
    records = set()
    report = Record.report
    monkeypatch.setattr(Record, "report", lambda record: (records.add(record), report(record)))
    solve(m, threads=1)
    (record,) = records
    order = [int(name[2]) for name in record.names]
    values = {y: objective(y) for y in itertools.product((0, 1), repeat=4)}
    assert len(record.constants)
    for y, value in values.items():
        assert (record.constants + record.slopes @ np.array(y)[order] <= value * (1 + 1e-8)).all()
    assert pyo.value(m.time) == pytest.approx(min(values.values()), rel=1e-6)


def test_with_no_delay_the_first_bound_is_exact_whatever_the_pce(tmp_path):
    m = pyo.ConcreteModel()
    m.y = pyo.Var(within=pyo.Binary)
    roads = traffic.read_network(network(tmp_path))
    roads.alpha[:] = 0.0
    m.roads = traffic.Equilibrium(roads, CLASSES, built={0: m.y})
    m.time = pyo.Objective(expr=m.roads.total_time)
    history = solve(m, threads=1).extra_info.history
    first = next(row.bound for row in history if row.iteration >= 2)
    assert first == pytest.approx(4400 * 10 + 500 * 7)


def test_the_log_counts_the_sets_that_are_left_to_try(tmp_path):
    (tmp_path / "p.csv").write_text(PROJECTS)
    lines = []
    traffic.choose_projects(
        network(tmp_path), CLASSES, tmp_path / "p.csv", 5, tee=lines.append, threads=1
    )
    costs = [4, 3, 5, 2, 1]
    affordable = sum(np.dot(y, costs) <= 5 for y in itertools.product((0, 1), repeat=5))
    counts = re.findall(r"\((\d+) of (\d+) sets left to try\)", "\n".join(lines))
    left = [int(count) for count, _ in counts]
    assert {int(total) for _, total in counts} == {affordable}
    assert left == sorted(left, reverse=True)
    assert left[-1] < affordable


def test_one_huge_cost_does_not_stretch_the_budget(tmp_path):
    table = tmp_path / "p.csv"
    rows = "x,70,h,w,,1800", "y,40,h,r,5,", "never,1e12,r,w,1,"
    table.write_text("\n".join(["project,cost,from,to,free_flow_time,capacity", *rows]))
    assert traffic.choose_projects(network(tmp_path), TRIPS, table, 100).cost <= 100


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(-50, 50), min_size=1, max_size=4),
    st.sampled_from([10**10, -(10**10), 10**13, -(10**13)]),
    st.integers(-60, 60),
    st.booleans(),
)
def test_rows_allow_the_designs_that_exact_arithmetic_does(tenths, huge, limit, is_paid_for):
    weights = [*tenths, huge]
    limit += huge * is_paid_for
    rows = DesignRows(np.array([weights]) / 10, np.array([-np.inf]), np.array([limit / 10]))
    none = np.zeros(len(weights), bool)
    found = rows.designs(none, ~none, np.arange(len(weights)), none, Budget(None))
    every = itertools.product((False, True), repeat=len(weights))
    assert {tuple(y) for y in found} == {y for y in every if np.dot(y, weights) <= limit}


def tolled_pair():
    """The best toll is 1."""
    m = pyo.ConcreteModel()
    m.y = pyo.Var(within=pyo.Binary)
    m.toll = pyo.Var(bounds=(0, 5), initialize=0)
    roads = graph((1, 2, 1, 1), (1, 2, 3, 1))
    m.roads = traffic.Equilibrium(roads, {(1, 2): 10}, extra_cost={0: m.toll})
    m.goal = pyo.Objective(expr=m.roads.total_time)
    return m


@pytest.mark.parametrize("is_built", [0, 1])
def test_a_huge_coefficient_leaves_no_room_for_a_toll(is_built):
    m = tolled_pair()
    m.choice = pyo.Constraint(expr=m.y == is_built)
    m.cap = pyo.Constraint(expr=m.toll + 1e9 * m.y <= 0.5 + 1e9 * is_built)
    solve(m)
    assert m.toll.value == pytest.approx(0.5, abs=1e-4)


def test_a_huge_cost_of_a_project_does_not_hide_the_best_toll():
    m = tolled_pair()
    m.goal.expr += 1e12 * m.y
    solve(m)
    assert (m.y.value, m.toll.value) == pytest.approx((0, 1), abs=1e-2)


@pytest.mark.parametrize("goal", ["time", "flow"], ids=["branch and bound", "local search"])
def test_a_search_over_designs_keeps_its_time_limit(goal, monkeypatch):
    """No design meets the row, and showing that takes a vast tree of nodes. Here each takes a second of the clock."""
    count = 20
    roads = nx.DiGraph()
    roads.add_edges_from([(i, i + 1) for i in range(count)], free_flow_time=1, capacity=100)
    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(count), within=pyo.Binary)
    capacity = {i: 100 + 50 * m.y[i] for i in m.y}
    m.roads = traffic.Equilibrium(roads, {(0, count): 200}, capacity=capacity)
    m.spend = pyo.Constraint(expr=sum(10 * y for y in m.y.values()) == 5 * count + 5)
    m.goal = pyo.Objective(expr=m.roads.total_time if goal == "time" else m.roads.flow[0])
    nodes = []
    narrowed = DesignRows.narrowed

    def counted(rows, low, high):
        nodes.append(low)
        return narrowed(rows, low, high)

    monkeypatch.setattr(DesignRows, "narrowed", counted)
    monkeypatch.setattr(Budget, "elapsed", property(lambda _: len(nodes)))
    found = solve(m, time_limit=2000, threads=1, load_solutions=False)
    assert found.termination_condition.name == "maxTimeLimit"
    assert len(nodes) <= 2001
