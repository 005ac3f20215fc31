"""`Flows` under Pyomo's copies, loaders and transformations, on a network that is solved by hand.

100 trips go from a to d, by a top road (link 0, time 10 + x/10) or a bottom road (link 1, time 15 + x/10).
Beckmann's function of the top flow is B(x) = 10x + x²/20 + 15(100 − x) + (100 − x)²/20, so B′(x) = x/5 − 15,
and B(75) = 1437.5 is least.
"""

import copy
import math
import pickle

import networkx as nx
import pyomo.environ as pyo
import pytest
from checks import objective, solve
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.repn import generate_standard_repn
from roads import grid

from pyomo_splt import InputError, ModelError, traffic


def network(toll=0):
    g = nx.DiGraph()
    g.add_edge("a", "b", free_flow_time=10, capacity=100, alpha=1, beta=1, toll=toll)
    g.add_edge("a", "c", free_flow_time=15, capacity=150, alpha=1, beta=1)
    g.add_edges_from([("b", "d"), ("c", "d")], free_flow_time=0, capacity=1, alpha=0, beta=1)
    return g


def model(graph=None, demand=None, **settings):
    m = pyo.ConcreteModel()
    m.r = traffic.Flows(
        network() if graph is None else graph, demand or {("a", "d"): 100}, **settings
    )
    m.o = pyo.Objective(expr=sum(m.r.flow.values()) if m.r._no_delays else m.r.cost)
    return m


def flows(m):
    return pytest.approx([v.value for v in m.r.flow.values()], abs=1e-4)


@pytest.mark.parametrize("algorithm", ["auto", "bgs"])
def test_terms_that_share_a_variable(algorithm):
    m = model()
    m.o.expr = m.r.cost + (m.r.flow[0] - 40) ** 2
    assert solve(m, algorithm=algorithm).problem.lower_bound == pytest.approx(1548.863636)
    assert m.r.flow[0].value == pytest.approx(95 / 2.2)


@pytest.mark.parametrize("expanded", [False, True])
@pytest.mark.parametrize(
    "way", [lambda m: m.clone(), copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_copy_keeps_its_tolls(way, expanded):
    m = way(model(network(toll=3), toll_weight=1))
    if expanded:
        m = pyo.TransformationFactory("splt.expand").create_using(m)
    solve(m)
    assert flows(m) == [60, 40, 60, 40] and objective(m) == pytest.approx(1640)


def test_pyomo_reads_the_cost_before_anyone_has_built_it():
    m = model()
    assert generate_standard_repn(m.o.expr).linear_coefs[:2] == pytest.approx((10, 15))


def test_a_graph_without_times_keeps_what_it_says():
    g = nx.DiGraph()
    g.add_edges_from([("a", "b"), ("b", "d")], capacity=30)
    g.add_edge("a", "d", capacity=100)
    g.add_edges_from([("a", "y", {"capacity": 0}), ("y", "d", {})])
    g.add_edges_from([("a", "z", {"free_flow_time": math.inf}), ("z", "d", {})])
    m = model(g, hard_capacity=1)
    m.o.expr = m.r.flow[m.r.link("a", "b")] + 5 * m.r.flow[m.r.link("a", "d")]
    solve(m)
    assert objective(m) == pytest.approx(380)
    for fault in ({"capacity": -1}, {"capacity": "wide"}, {"delay": "unheard of"}):
        g.add_edge("z", "d", **{"capacity": 1, "delay": "bpr"} | fault)
        with pytest.raises(InputError, match="z>d"):
            model(g)


@pytest.mark.parametrize("earlier", [False, True])
def test_load_from(earlier):
    m = model()
    if earlier:
        solve(m)
    m.limit = pyo.Constraint(expr=m.r.flow[0] <= 60)
    results = pyo.SolverFactory("splt").solve(m, load_solutions=False)
    assert m.r.flow[1].value == (pytest.approx(25) if earlier else None)
    m.solutions.load_from(results)
    del results
    assert [60, 40, 60, 40] == flows(m) == m.r.result().flow.tolist()
    assert objective(m) == pytest.approx(1460) and m.r.result().status == "converged"


def test_the_solution_loader_has_every_variable():
    m = model()
    by_class = m.r.class_flow["all", 1]
    loader = NewFactory("splt").solve(m, load_solutions=False).solution_loader
    assert loader.get_vars([by_class])[by_class] == pytest.approx(25)
    loader.load_vars([m.r.flow[0]])
    assert m.r.flow[0].value == pytest.approx(75) and m.r.flow[1].value is None


def test_a_result_that_outlives_a_failed_solve_says_so():
    solve(m := model())
    m.r.flow[0].setub(10), m.r.flow[1].setub(10)
    solve(m, "infeasible")
    stale = m.r.result()
    assert stale.summary()["status"] == "superseded" and "infeasible" in stale.notes[-1]
    assert stale.flow[0] == pytest.approx(75)
    m.r.flow[1].setub(None)
    solve(m)
    assert m.r.result().status == "converged" and not m.r.result().notes
    m.o.expr = -m.r.cost
    with pytest.raises(ModelError):
        solve(m)
    assert m.r.result().status == "superseded"


@pytest.mark.parametrize("closed", [[0], [2], [0, 2]])
def test_a_closed_link_has_its_price(closed):
    m = model()
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for a in closed:
        m.r.flow[a].setub(0)
    solve(m)
    assert sum(m.rc[m.r.flow[a]] for a in closed) == pytest.approx(-15)
    assert m.r.result().shadow_price.sum() == pytest.approx(15)


def test_the_price_of_a_closure_is_the_slope_of_opening_it():
    m = model(*grid(2))
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    for a in m.r.result().flow.argsort()[[-1, -20, -50]].tolist():
        m.r.flow[a].setub(0)
        shut, price = solve(m, rel_gap=1e-13).problem.upper_bound, m.rc[m.r.flow[a]]
        m.r.flow[a].setub(1e-3)
        ajar = solve(m, rel_gap=1e-13).problem.upper_bound
        assert price == pytest.approx((ajar - shut) / 1e-3, rel=1e-2, abs=1e-4)
        m.r.flow[a].setub(None)


def test_an_edited_time_is_refused_only_beside_the_cost():
    m = model()
    m.r.time[0].set_value(m.r.time[0].expr + 100)
    with pytest.raises(ModelError, match=r"r.time\[0\]' was edited"):
        solve(m.clone())
    m.o.expr = sum(m.r.flow[a] * m.r.time[a] for a in m.r.links)
    solve(m)
    assert flows(m) == [0, 100, 0, 100]
    m = model()
    assert m.r.time[3]() == 0
    solve(pickle.loads(pickle.dumps(m)))


def test_a_closed_exit_leaves_variable_demand_feasible():
    g = nx.DiGraph()
    g.add_edges_from([("a", "b"), ("b", "c")], free_flow_time=5, capacity=50, alpha=0, beta=1)
    m = model(g, {("a", "b"): 10, ("a", "c"): 20, ("b", "c"): 30}, variable_demand=True)
    m.r.flow[0].fix(0)
    m.o.expr += sum((q - 3 * q.value) ** 2 for q in m.r.trips.values())
    solve(m)
    assert objective(m) == pytest.approx(4943.75)


def test_an_unused_link_takes_x_log_x():
    g = nx.DiGraph()
    g.add_edges_from([("a", "d"), ("d", "z")], free_flow_time=10, capacity=100, alpha=1, beta=1)
    g.add_edge("y", "a", free_flow_time=1, capacity=1)
    m = model(g)
    m.o.expr += sum(v * pyo.log(v) for v in m.r.flow.values())
    solve(m)
    assert objective(m) == pytest.approx(1500 + 100 * math.log(100))


def test_a_sub_block_brings_in_the_flows_that_it_uses():
    m = model()
    m.other = traffic.Flows(network(), {("a", "d"): 1})
    m.part = pyo.Block()
    m.part.o = pyo.Objective(expr=m.r.cost)
    solve(m.part)
    assert flows(m) == [75, 25, 75, 25] and m.other.flow[0].value is None


def test_block_rules():
    def attach(block, _):
        block.r = traffic.Flows(network(), {("a", "d"): 100})

    m = pyo.ConcreteModel()
    m.case = pyo.Block([1, 2], rule=attach)
    m.o = pyo.Objective(expr=m.case[1].r.cost + m.case[2].r.cost)
    assert solve(m).problem.upper_bound == pytest.approx(2 * 1437.5)
    m.returned = pyo.Block([1], rule=lambda *_: traffic.Flows(network(), {("a", "d"): 100}))
    with pytest.raises(ModelError, match=r"returned\[1\]"):
        solve(m)


@pytest.mark.parametrize("rename", [False, True])
@pytest.mark.parametrize("scaled", ["o", "r.flow"])
def test_scaling_is_right_or_refused(rename, scaled):
    m, scaling = model(), pyo.TransformationFactory("core.scale_model")
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.find_component(scaled)] = 0.01
    if rename or scaled != "o":
        with pytest.raises(ModelError, match="Flows 'r'.*splt.expand"):
            solve(scaling.create_using(m, rename=rename))
        pyo.TransformationFactory("splt.expand").apply_to(m)
    solve(own := scaling.create_using(m, rename=rename))
    scaling.propagate_solution(own, m)
    assert flows(m) == [75, 25, 75, 25]


@pytest.mark.parametrize(
    ("name", "refused"),
    [
        ("contrib.aggregate_vars", True),
        ("contrib.strip_var_bounds", True),
        ("contrib.constraints_to_var_bounds", False),
        ("contrib.deactivate_trivial_constraints", False),
        ("contrib.detect_fixed_vars", False),
        ("contrib.init_vars_midpoint", False),
        ("contrib.propagate_eq_var_bounds", False),
        ("contrib.propagate_fixed_vars", False),
        ("contrib.remove_zero_terms", False),
        ("core.relax_integer_vars", False),
    ],
)
def test_other_transformations_are_right_or_refused(name, refused):
    m = model()
    m.z = pyo.Var(bounds=(0, 60))
    m.tie = pyo.Constraint(expr=m.r.flow[0] == m.z)
    transformed = pyo.TransformationFactory(name).create_using
    if refused:
        with pytest.raises(ModelError, match="Flows"):
            solve(transformed(m))
    else:
        assert solve(transformed(m)).problem.upper_bound == pytest.approx(1460)
