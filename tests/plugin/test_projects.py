"""The search over projects, against trying every design with `assign`."""

import itertools
import json
import math
from copy import deepcopy
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from roads import graph, grid, read_csv
from studies import town_files

from pyomo_splt import InputError, ModelError, OptionError, traffic
from pyomo_splt.cli import main


def solve(m, **options):
    return SolverFactory("splt").solve(m, raise_exception_on_nonoptimal_result=False, **options)


def chosen(m):
    return tuple(round(own.value) for own in m.build.values())


class Town:
    """Even projects open links, which include all of one zone's. Odd ones widen two links each."""

    def __init__(self, seed, count=6, **settings):
        roads, self.trips = grid(seed, side=4, zones=5)
        self.network, self.settings, random = (
            traffic.read_network(roads),
            settings,
            np.random.default_rng(seed),
        )
        self.network.capacity *= 0.6
        leaving = self.network.tail == self.network.nodes.index(next(iter(self.trips))[0])
        others = random.permutation(np.flatnonzero(~leaving))
        self.links = [others[2 * k : 2 * k + 2].tolist() for k in range(count)]
        self.links[0], self.links[2] = (
            own.tolist() for own in np.array_split(np.flatnonzero(leaving), 2)
        )
        self.cost = random.uniform(1, 3, count).round(2).tolist()
        self.budget = 0.55 * sum(self.cost)

    def block(self, m, trips=None, **more):
        pairs = [(k, a) for k, own in enumerate(self.links) for a in own]
        wider = {a: self.network.capacity[a] * (1 + m.build[k]) for k, a in pairs if k % 2}
        built = {a: m.build[k] for k, a in pairs if not k % 2}
        return traffic.Equilibrium(
            self.network, trips or self.trips, built=built, capacity=wider, **self.settings, **more
        )

    def model(self):
        m = pyo.ConcreteModel()
        m.build = pyo.Var(range(len(self.cost)), within=pyo.Binary)
        m.roads = self.block(m)
        m.budget = pyo.Constraint(
            expr=sum(c * m.build[k] for k, c in enumerate(self.cost)) <= self.budget
        )
        m.goal = pyo.Objective(expr=m.roads.total_time)
        return m

    def assign(self, design, trips=None):
        network = deepcopy(self.network)
        for k, own in enumerate(self.links):
            network.capacity[own] *= design[k] + k % 2
        try:
            return traffic.assign(network, trips or self.trips, gap=1e-12, **self.settings)
        except InputError:
            return None

    def every(self, value=lambda design, result: result.summary()["total_time"]):
        designs = (
            own
            for own in itertools.product((0, 1), repeat=len(self.cost))
            if np.dot(own, self.cost) <= self.budget
        )
        return {
            own: value(own, result) if (result := self.assign(own)) else math.inf for own in designs
        }


@pytest.mark.parametrize(("seed", "count"), [(0, 8), (1, 6), (2, 6), (3, 7), (4, 5), (5, 6)])
@pytest.mark.parametrize("settings", [{}, {"distance_weight": 2.0}], ids=["time", "cost"])
def test_the_optimum_is_that_of_every_design_and_each_bound_is_true(seed, count, settings):
    town = Town(seed, count, **settings)
    values, found = town.every(), solve(m := town.model())
    best = min(values.values())
    assert math.inf in values.values() and found.solution_status.name == "optimal"
    assert values[chosen(m)] == pytest.approx(best, rel=1e-7) == pyo.value(m.goal)
    assert all(
        row.bound is None or row.bound <= best * (1 + 1e-9) for row in found.extra_info.history
    )
    early = solve(town.model(), iteration_limit=3)
    assert early.objective_bound is None or early.objective_bound <= best * (1 + 1e-9)


def test_braess_link_is_not_built_and_one_minus_closes():
    roads = graph((1, 2, 1e-6, 10), (1, 3, 50, 1), (2, 4, 50, 1), (3, 4, 1e-6, 10), (2, 3, 10, 1))
    for expression, due in ((lambda y: y, 0), (lambda y: 1 - y, 1)):
        m = pyo.ConcreteModel()
        m.build = pyo.Var(within=pyo.Binary)
        m.roads = traffic.Equilibrium(roads, {(1, 4): 6}, built={(2, 3): expression(m.build)})
        m.goal = pyo.Objective(expr=m.roads.total_time)
        assert (
            solve(m).objective_bound == pytest.approx(498) == pyo.value(m.goal)
            and m.build.value == due
        )


def test_periods_share_projects_with_linear_costs_and_rows():
    town = Town(7)
    back, m = {(d, o): 0.7 * q for (o, d), q in town.trips.items()}, town.model()
    m.evening = town.block(m, back)
    m.not_both, m.only_after = (
        pyo.Constraint(expr=m.build[1] + m.build[3] <= 1),
        pyo.Constraint(expr=m.build[5] <= m.build[4]),
    )
    m.goal.expr = m.roads.total_time + 2 * m.evening.total_time + 9 * sum(m.build.values())

    def value(y, result):
        evening = town.assign(y, back)
        if not evening or y[1] + y[3] > 1 or y[5] > y[4]:
            return math.inf
        return result.summary()["total_time"] + 2 * evening.summary()["total_time"] + 9 * sum(y)

    assert solve(m).solution_status.name == "optimal"
    assert pyo.value(m.goal) == pytest.approx(min(town.every(value).values()), rel=1e-7)


@pytest.mark.parametrize("all_tried", [True, False])
@pytest.mark.parametrize("kind", ["flow", "logit", "gravity"])
def test_other_models_get_a_local_search(kind, all_tried, monkeypatch):
    monkeypatch.setattr("pyomo_splt.traffic.projects.local_search._ALL_TRIED", 256 * all_tried)
    settings = {
        "logit": {"route_choice": traffic.Logit(0.5)},
        "gravity": {"demand_model": traffic.Gravity(0.1)},
    }
    town = Town(1, 5, **settings.get(kind, {}))
    m = town.model()
    if kind == "flow":
        m.goal.expr = sum(m.roads.flow[a] ** 2 for a in range(8))
    values = (
        town.every(lambda _, own: own.flow[:8] @ own.flow[:8]) if kind == "flow" else town.every()
    )
    found = solve(m)
    assert (
        found.solution_status.name == "optimal"
    ) == all_tried and "designs were tried" in found.extra_info.message
    near = [
        value
        for y, value in values.items()
        if all_tried or np.abs(np.subtract(y, chosen(m))).sum() <= 2
    ]
    assert pyo.value(m.goal) == pytest.approx(min(near), rel=1e-6) == values[chosen(m)]


@pytest.mark.parametrize(("now", "built"), [(12, 6), (6, 12)])
def test_under_logit_each_design_has_its_own_efficient_routes(now, built):
    def roads(time):
        return graph((1, 2, 10, 0.01), (1, 3, time, 0.001), (3, 2, 2, 0.001))

    trips, logit = {(1, 2): 2000}, traffic.Logit(0.5)
    m = pyo.ConcreteModel()
    m.build = pyo.Var(within=pyo.Binary, initialize=0)
    time = {(1, 3): now + (built - now) * m.build}
    m.roads = traffic.Equilibrium(roads(now), trips, free_flow_time=time, route_choice=logit)
    m.goal = pyo.Objective(expr=m.roads.total_time)
    solve(m, threads=1)
    network = traffic.read_network(roads(now))
    network.free_flow_time[network.find((1, 3))] = 6
    wanted = traffic.assign(network, trips, route_choice=logit, gap=1e-12).summary()["total_time"]
    assert pyo.value(m.goal) == pytest.approx(wanted, rel=1e-6)


def test_a_toll_beside_a_project():
    """With the second road, the best toll gives the system optimum: 1 + 2x = 3 + 2(10 − x)."""
    m = pyo.ConcreteModel()
    m.build, m.toll = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, 5), initialize=0)
    roads = graph((1, 2, 1, 1), (1, 2, 3, 1))
    m.roads = traffic.Equilibrium(roads, {(1, 2): 10}, built={1: m.build}, extra_cost={0: m.toll})
    m.goal = pyo.Objective(expr=m.roads.total_time + 5 * m.build)
    assert solve(m).solution_status.name != "optimal"
    assert (m.build.value, m.toll.value, pyo.value(m.goal)) == pytest.approx((1, 1, 74.5), abs=1e-4)


def test_no_design_carries_the_trips():
    town = Town(1)
    town.budget = 0.5
    assert (
        solve(town.model(), load_solutions=False).termination_condition.name == "provenInfeasible"
    )


def test_built_must_be_binary():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=1)
    with pytest.raises((ModelError, OptionError), match="built"):
        m.roads = traffic.Equilibrium(
            graph((1, 2, 1, 1), (1, 2, 3, 1)), {(1, 2): 10}, built={1: m.x}
        )
        m.goal = pyo.Objective(expr=m.roads.total_time)
        solve(m)


def test_a_checkpoint_resumes_and_knows_its_problem(tmp_path):
    town, path, seen = Town(0, 8), tmp_path / "search.npz", []
    whole = solve(town.model())
    assert (
        solve(town.model(), checkpoint=path, iteration_limit=8).termination_condition.name
        == "iterationLimit"
    )
    again = solve(town.model(), checkpoint=path, callback=seen.append)
    assert (
        again.incumbent_objective == pytest.approx(whole.incumbent_objective)
        and seen[0].iteration >= 8
    )
    town.budget += 1
    with pytest.raises(InputError, match="another"):
        solve(town.model(), checkpoint=path)


@pytest.mark.parametrize(
    "where", [{"threads": 2}, {"workers": 2, "dashboard_address": "127.0.0.1:0"}], ids=str
)
def test_trials_are_spread(where):
    town = Town(0, 8)
    found = solve(town.model(), **where)
    assert found.solution_status.name == "optimal"
    assert found.incumbent_objective == pytest.approx(solve(town.model()).incumbent_objective)


PROJECTS = """project,cost,from,to,free_flow_time,capacity
bypass,6,0,24,4,80
bypass,,24,0,4,80
wider,2,0,1,,200
wider,3,0,5,,200
link,4,6,18,3,60
"""


def test_a_planners_table_of_projects(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    town_files(tmp_path)
    Path("projects.csv").write_text(PROJECTS)

    def time(*names):
        rows = [
            line.split(",", 2)[2]
            for line in PROJECTS.splitlines()
            if line.split(",")[0] in ("project", *names)
        ]
        Path("built.csv").write_text("\n".join(rows))
        network = traffic.read_network("links.csv", changes="built.csv" if names else None)
        return traffic.assign(network, "am.csv", gap=1e-12).summary()["total_time"]

    sets = [(), ("bypass",), ("wider",), ("link",), ("bypass", "link"), ("wider", "link")]
    order, found = (
        sorted(sets, key=lambda own: (round(time(*own), 4), len(own))),  # Of ties, the smaller.
        traffic.choose_projects("links.csv", "am.csv", "projects.csv", 10),
    )
    assert [tuple(found.chosen), *(tuple(own) for own, _ in found.next_best)] == order[
        :4
    ] and found.status == "optimal"
    assert (
        found.lower_bound == pytest.approx(time(*order[0])) == found.result.summary()["total_time"]
    )
    for name in ("bypass", "wider", "link"):
        assert found.benefit_alone[name] == pytest.approx(time() - time(name), abs=1e-3)
        rest = set(found.chosen) - {name}
        assert found.benefit_within[name] == pytest.approx(
            time(*rest) - time(*rest, name), abs=1e-3
        )
    assert main(["projects", "links.csv", "am.csv", "projects.csv", "--budget", "10"]) == 0
    assert (
        "optimal: build" in capsys.readouterr().out and len(read_csv("results/projects.csv")) == 3
    )
    assert json.loads(Path("results/projects.json").read_text("utf-8"))["chosen"] == found.chosen
    Path("projects.csv").write_text(f"{PROJECTS}Total,21,0,24,9,9")
    notes = traffic.choose_projects("links.csv", "am.csv", "projects.csv", 10).notes
    assert any("line 7 looks like a row of totals" in note for note in notes)
    Path("projects.csv").write_text(PROJECTS.replace("link,4", "link,"))
    with pytest.raises(InputError, match="line 6: project link needs a cost"):
        traffic.choose_projects("links.csv", "am.csv", "projects.csv", 10)
