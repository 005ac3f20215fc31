"""Linear programs and convex rows over flows, against independent solvers on the expanded models."""

import math

import network_models
import numpy as np
import pyomo.environ as pyo
import pytest
from checks import objective, reference, solve
from flow_models import KINDS, LINEAR, build
from pyomo.contrib.solver.common.factory import SolverFactory
from roads import grid

from pyomo_splt import ModelError, analyze, traffic
from pyomo_splt.engine import choice

# By HiGHS or Ipopt, on the expanded models.
SEEDS = {"time_caps": 4}  # Its caps cannot be met on most grids.
OPTIMA = {
    "SiouxFalls": {"minmax": 0.955473431, "piecewise": 3471733.4662, "widening": 5998470.0234},
    "Anaheim": {
        "capacitated": 1250963.85813,
        "minmax": 0.949058456,
        "concurrent": 1.053675876,
        "scenarios": 1476402.0109,
    },
}


@pytest.mark.parametrize("kind", KINDS)
def test_values_and_duals_agree_with_the_expanded_model(kind):
    roads, trips = grid(SEEDS.get(kind, 8), side=4, zones=5)
    m = build(kind, traffic.read_network(roads), {pair: 2 * q for pair, q in trips.items()})
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    rows = [row.name for row in m.component_data_objects(pyo.Constraint, descend_into=False)]
    twin = pyo.TransformationFactory("splt.expand").create_using(m)
    found, best = solve(m).problem, reference(twin)
    assert [objective(m), found.lower_bound, found.upper_bound] == pytest.approx(
        [best] * 3, rel=1e-6
    )
    if kind not in LINEAR:
        ours, theirs = ([own.dual[own.find_component(name)] for name in rows] for own in (m, twin))
        assert ours == pytest.approx(theirs, rel=1e-3, abs=1e-4 * np.abs(theirs).max())
        return
    for (
        name
    ) in rows:  # A linear program's duals need not be unique, but each set gives the same bound.
        row = twin.find_component(name)
        if abs(y := m.dual[m.find_component(name)]) > 1e-12:
            twin.o.expr -= y * (row.body - (row.lb if row.ub is None else row.ub))
            row.deactivate() if kind == "capacitated" else None
    assert reference(twin) == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "kind"), [(name, kind) for name in OPTIMA for kind in OPTIMA[name]]
)
def test_cities(tntp, name, kind):
    net, trips = tntp(name)
    found = solve(
        build(kind, traffic.read_network(net), traffic.read_demand(trips).to_dict())
    ).problem
    assert [found.lower_bound, found.upper_bound] == pytest.approx(
        [OPTIMA[name][kind]] * 2, rel=1e-8
    )


def test_the_log_names_the_route_and_limits_leave_a_point(tmp_path, capsys):
    roads, trips = grid(3, side=8, zones=24)
    m = build("minmax", traffic.read_network(roads), trips)
    pyo.SolverFactory("splt").solve(
        m, tee=True, options={"iteration_limit": 1, "checkpoint": tmp_path / "c"}
    )
    assert (
        "routes are generated" in capsys.readouterr().out
        and min(row.uslack() for row in m.room.values()) > -1e-6
    )
    first = objective(m)
    resumed = solve(m, checkpoint=tmp_path / "c", threads=2)
    assert resumed.history[0].iteration == 1 and objective(m) <= first


def test_infeasible_shares_of_a_fleet_are_found(tntp):
    """A link that leads only into a zone has the classes in the ratio of their trips, which is 1.5."""
    network, trips = (
        traffic.read_network(tntp("Anaheim")[0]),
        traffic.read_demand(tntp("Anaheim")[1]).to_dict(),
    )
    ue = traffic.assign(network, trips)
    links = [
        *np.argsort((network.free_flow_time - ue.time) * ue.flow)[:19].tolist(),
        *network.find((235, 234)),
    ]
    classes = [
        traffic.TrafficClass(name, {pair: share * q for pair, q in trips.items()}, pce)
        for name, share, pce in (("human", 0.6, 1), ("robot", 0.4, 0.6))
    ]
    m = pyo.ConcreteModel()
    m.r = traffic.Flows(network, classes)
    own = m.r.class_flow
    m.share = pyo.Constraint(set(links), rule=lambda m, a: own["human", a] <= 1.3 * own["robot", a])
    m.o = pyo.Objective(
        expr=m.r.cost + sum(0.2 * network.free_flow_time[a] * own["robot", a] for a in m.r.links)
    )
    assert "share[" in solve(m, "infeasible", iteration_limit=100).solver.termination_message


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_ball_has_its_closed_form_and_its_dual(sense):
    m = pyo.ConcreteModel()
    m.x, m.dual = pyo.Var(range(3)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.ball = pyo.Constraint(expr=4 - sum((x - 1) ** 2 for x in m.x.values()) >= 0)
    m.o = pyo.Objective(expr=m.x[0] + 2 * m.x[1] + 2 * m.x[2], sense=sense)
    found = solve(m).problem
    assert [objective(m), found.lower_bound, found.upper_bound] == pytest.approx(
        [5 - 6 * int(sense)] * 3, rel=1e-7
    )
    assert (
        m.dual[m.ball] == pytest.approx(0.75 * int(sense), rel=1e-4)
        and analyze(m, quiet=True).convex_rows == 1
    )
    m.far = pyo.Constraint(expr=m.x[0] >= 3.5)
    solve(m, "infeasible")
    m.outside = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 >= 1)
    with pytest.raises(ModelError, match="is nonlinear"):
        solve(m)


def test_a_row_with_a_domain():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 4], bounds=(0, None))
    m.product = pyo.Constraint(expr=sum(map(pyo.log, m.x.values())) >= 0)
    m.o = pyo.Objective(expr=sum(k * x for k, x in m.x.items()))
    solve(m)
    assert [x.value for x in m.x.values()] == pytest.approx([2, 0.5], rel=1e-4)


@pytest.mark.parametrize("p", [1.2, 1.5, 2, 3])
def test_powers_of_abs(p):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.o = pyo.Objective(expr=abs(m.x - 1) ** p + 2 * m.x + abs(m.y) ** p + 5)
    solve(m)
    u = (2 / p) ** (1 / (p - 1))
    assert objective(m) == pytest.approx(u**p + 2 * (1 - u) + 5, rel=1e-8)


def test_entropies():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, None))
    s, c = m.x[0] + m.x[1], -math.log(math.exp(-1) + math.exp(-2))
    m.x[3].fix(0)
    m.trips = pyo.Constraint(expr=s + m.x[2] == 10)
    entropy = sum(m.x[i] * pyo.log(m.x[i]) for i in (0, 1, 3)) - s * pyo.log(s)
    m.o = pyo.Objective(expr=m.x[0] + 2 * m.x[1] + m.x[2] ** 2 / 4 + entropy)
    assert solve(m).problem.upper_bound == pytest.approx(10 * c - c * c)


@pytest.mark.parametrize("curvature", [0, 0.01])
@pytest.mark.parametrize("seed", range(8))
def test_trips_that_cancel_fixed_demand_keep_the_flows_balanced(monkeypatch, seed, curvature):
    """What goes by truck is a negative trip to a node with a fixed demand."""
    m = network_models.rail_freight(4, 12, 3, seed=seed)
    if curvature:
        m.obj.expr += curvature * sum(truck**2 for truck in m.truck.values())
    best = reference(m.clone())
    monkeypatch.setattr(choice, "RULES", [lambda task: [choice.Candidate("columns", "")]])
    results = SolverFactory("splt").solve(m, subsolver="network")
    assert results.extra_info.algorithm == "columns"
    assert objective(m) == pytest.approx(best, rel=1e-6)
    assert max(abs(row.lslack()) for row in m.balance.values()) < 1e-8
