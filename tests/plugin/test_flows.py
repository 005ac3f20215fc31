"""`Flows` against its own expansion under an independent solver, and as a Pyomo component."""

import io
import pickle

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from checks import objective, reference, solve
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_splt
from pyomo_splt import InputError, ModelError, traffic

DEMAND = {(0, 8): 9.0, (0, 5): 4.0, (2, 6): 7.0, (2, 7): 3.0, (6, 5): 5.0, (6, 8): 2.0}


def roads(seed=0, **more):
    random = np.random.default_rng(seed)
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3)).to_directed()
    for *_, data in graph.edges(data=True):
        data.update(
            free_flow_time=random.uniform(1, 3), capacity=random.uniform(4, 8), length=1, **more
        )
    return graph


def plain(seed=0, demand=DEMAND, graph=None, **settings):
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(graph or roads(seed), demand, **settings)
    m.rows, m.cost = pyo.ConstraintList(), pyo.Objective(expr=m.roads.cost)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def busiest(seed):
    return int(traffic.assign(roads(seed), DEMAND).flow.argmax())


def limited(seed):
    m, a = plain(seed), busiest(seed)
    m.rows.add(2 * m.roads.flow[a] + 0.1 * m.roads.flow[(a + 5) % 24] <= 9)
    return m


def bounded(seed):
    m, a = plain(seed), busiest(seed)
    m.roads.flow[a].setub(3)
    m.roads.flow[m.roads.link(4, 1)].fix(1.5 if a != m.roads.link(4, 1) else 0)
    m.roads.flow[m.roads.link(7, 4)].fix(0)
    return m


def two_classes(seed):
    classes = [
        traffic.TrafficClass("car", DEMAND),
        traffic.TrafficClass("lorry", {(0, 8): 3.0}, pce=2.5),
    ]
    m = plain(seed, classes, distance_weight=0.3)
    m.rows.add(m.roads.class_flow["lorry", m.roads.link(0, 1)] <= 1)
    m.rows.add(m.roads.class_flow["lorry", m.roads.link(0, 3)] <= 2.5)
    return m


def own_delays(seed):
    m = plain(seed)
    m.cost.expr = sum(
        m.roads.flow[a] * m.roads.time[a] + pyo.exp(0.1 * m.roads.flow[a]) for a in m.roads.links
    )
    return m


def subsidised(seed):
    m = plain(seed)
    m.cost.set_value(
        -3 * m.roads.cost + sum(20 * m.roads.flow[m.roads.link(*e)] for e in ((3, 4), (4, 3)))
    )
    m.cost.sense = pyo.maximize
    return m


def conical(seed):
    m = plain(graph=roads(seed, delay="conical", max_flow=9), objective="so")
    m.cost.expr = 2 * m.roads.cost
    return m


def elastic(seed):
    m = plain(seed, traffic.TrafficClass("van", DEMAND, pce=1.5), variable_demand=True)
    m.cost.expr += sum(10 * q**2 / q.value - 25 * q for q in m.roads.trips.values())
    m.roads.trips["van", 6, 8].fix(2)
    m.roads.trips["van", 0, 8].setub(4)
    return m


def distributed(seed):
    m = plain(seed, variable_demand=True)
    trips = m.roads.trips
    for origin, total in ((0, 12), (2, 11), (6, 8)):
        m.rows.add(2 * sum(trips[:, origin, :]) == 2 * total)
    m.rows.add(sum(trips[:, :, 8]) == 9)
    m.cost.expr += 3 * sum(q * pyo.log(q) for q in trips.values())
    return m


def two_periods(seed):
    m, a = plain(seed), busiest(seed)
    m.evening = pyo.Block()
    m.evening.roads = traffic.Flows(
        roads(seed), {pair: 0.8 * trips for pair, trips in DEMAND.items()}
    )
    m.widening, m.both = pyo.Var(bounds=(0, 4)), pyo.Var()
    m.rows.add(m.both == m.roads.flow[a] + m.evening.roads.flow[a])
    m.rows.add(m.both <= 5 + m.widening)
    m.cost.expr += 0.5 * m.evening.roads.cost + 0.2 * m.widening**2
    return m


def concave_alone(seed):
    m = plain(graph=roads(seed, beta=1, alpha=1))
    m.cost.expr -= 0.01 * m.roads.flow[3] ** 2
    return m


MODELS = [plain, limited, bounded, two_classes, own_delays, subsidised, conical]
MODELS += [elastic, distributed, two_periods, concave_alone]


def agrees_with_its_expansion(m):
    theirs = pyo.TransformationFactory("splt.expand").create_using(m)
    best = reference(theirs)
    solve(m, rel_gap=1e-11)
    assert objective(m) == pytest.approx(best, rel=1e-7)
    for i, row in m.rows.items():
        assert m.dual[row] == pytest.approx(theirs.dual[theirs.rows[i]], abs=2e-3)
    flow = [v.value for v in theirs.roads.flow.values()]
    assert m.roads.result().flow == pytest.approx(flow, abs=2e-2)
    assert m.roads.result().objective == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("build", MODELS)
def test_each_feature(build):
    agrees_with_its_expansion(build(0))


@settings(max_examples=15)
@given(
    st.integers(1, 999), st.sampled_from([limited, own_delays, elastic, distributed, two_periods])
)
def test_random_networks(seed, build):
    agrees_with_its_expansion(build(seed))


def test_the_result_is_at_the_costs_of_the_model(tmp_path):
    m = limited(0)
    m.cost.expr += 0.7 * m.roads.flow[2]
    solve(m, rel_gap=1e-12)
    result, a = m.roads.result(), busiest(0)
    assert result.shadow_price[a] == pytest.approx(-2 * m.dual[m.rows[1]]) != 0
    assert result.cost - result.time == pytest.approx(0.7 * (np.arange(24) == 2))
    skim = result.skims()["cost"]
    for route in (route for route in result.routes() if route.flow > 1e-3):
        ends = result.zones.index(route.origin), result.zones.index(route.destination)
        assert route.cost == pytest.approx(skim[ends], rel=1e-6)
    result.write(tmp_path, report=True)
    assert "shadow_price" in (tmp_path / "links.csv").read_text("utf-8")
    assert m.roads.class_flow["all", a].value == pytest.approx(m.roads.flow[a].value)


def test_routes_carry_the_trips_that_were_found():
    solve(m := elastic(0))
    assert sum(r.flow for r in m.roads.result().routes()) == pytest.approx(
        pyo.value(sum(m.roads.trips.values()))
    )


def test_packets_need_no_delay_columns():
    m = pyo.ConcreteModel()
    m.net = traffic.Flows(nx.DiGraph([("s", "t"), ("s", "a"), ("a", "t")]), {("s", "t"): 6})
    m.delay = pyo.Objective(expr=sum(t / (5 - t) for t in m.net.flow.values()))
    solve(m)
    direct = m.net.flow[m.net.link("s", "t")].value
    assert (direct - 1) / (5 - direct) == pytest.approx(2**0.5, rel=1e-4)
    with pytest.raises(ModelError, match="needs delays"):
        _ = m.net.cost


def test_only_what_is_touched_is_built():
    m = plain()
    m.cost.expr += m.roads.flow[0]
    solve(m)
    assert m.roads.component("time") is None and not m.roads._own_cost._is_built
    assert pyomo_splt.analyze(m, quiet=True).network_blocks == 3


@pytest.mark.parametrize("suffix", ["nl", "lp", "gms", "bar", "mps"])
def test_no_writer_takes_it_unexpanded(tmp_path, suffix):
    m = plain()
    m.cost.expr = m.roads.flow[0]
    with pytest.raises(Exception, match="(?i)unexpanded|needs_splt_expand"):
        m.write(str(tmp_path / f"m.{suffix}"))
    pyo.TransformationFactory("splt.expand").apply_to(m)
    assert m.write(str(tmp_path / f"m.{suffix}"))


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_no_direct_solver_takes_it_either(name):
    m = plain()
    m.cost.expr = m.roads.flow[0]
    with pytest.raises(Exception, match="(?i)unexpanded|degree|unrecognized"):
        pyo.SolverFactory(name).solve(m)


def test_it_behaves_as_a_block():
    best = traffic.assign(roads(), DEMAND, gap=1e-10).objective
    abstract = pyo.AbstractModel()
    abstract.roads = traffic.Flows(roads(), DEMAND)
    abstract.cost = pyo.Objective(rule=lambda m: m.roads.cost)
    m = plain()
    for own in (m.clone(), pickle.loads(pickle.dumps(m)), abstract.create_instance(), m):
        assert own.roads.flow[0].value is None
        solve(own)
        assert objective(own) == pytest.approx(best, rel=1e-8)
    m.pprint(text := io.StringIO())
    assert "flow : Size=24" in text.getvalue()
    assert m.clone().roads.result().objective == pytest.approx(best, rel=1e-8)
    m.roads.cost.expr += 5
    assert solve(m.clone()).problem.upper_bound == pytest.approx(best + 5, rel=1e-8)
    m.roads.deactivate()
    solve(m)
    assert objective(m) == pytest.approx(5, abs=1e-6)


def test_a_warm_start_keeps_the_flows_and_the_multipliers():
    m = limited(0)
    assert len(solve(m).history) > 3
    assert len(pyo.SolverFactory("splt").solve(m, warmstart=True).history) <= 2


def test_clear_refusals():
    m = plain()
    with pytest.raises(ModelError, match="not been solved"):
        m.roads.result()
    with pytest.raises(InputError, match="no link"):
        m.roads.link(0, 8)
    for end in (1, 3):
        m.roads.flow[m.roads.link(0, end)].setub(1)
    assert "roads.flow[" in solve(m, "infeasible").solver.termination_message
    m.z = pyo.Var(bounds=(0, 1))
    m.rows.add(m.roads.flow[5] == pyo.exp(m.z))
    with pytest.raises(ModelError, match=r"rows\[1\]"):
        solve(m)
