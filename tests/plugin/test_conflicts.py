"""Certificates of infeasibility, recomputed from the Pyomo model with none of the solver's code."""

import random
import re

import firms
import network_models
import networkx as nx
import pyomo.environ as pyo
import pytest
from checks import solve
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.repn import generate_standard_repn

from pyomo_splt import traffic
from pyomo_splt.blocks.highs import proofs
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.engine import choice
from pyomo_splt.plugin.by_rule import written_out
from pyomo_splt.solvers.columns import path_rows
from pyomo_splt.solvers.columns import solver as columns

QUIET = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}


def weighted_sum(conflict):
    """Return the coefficients and the side of the inequality to which the pairs add up."""
    coefficients = ComponentMap()
    total = 0.0
    for member, weight in conflict:
        is_variable = member.ctype is pyo.Var
        body = generate_standard_repn(member if is_variable else member.body)
        assert body.is_linear() and weight != 0
        side = member.ub if weight > 0 else member.lb
        if is_variable and member.fixed:
            side = member.value
        total += weight * (side - body.constant)
        for variable, coefficient in zip(body.linear_vars, body.linear_coefs, strict=True):
            coefficients[variable] = coefficients.get(variable, 0.0) + weight * coefficient
    return coefficients, total


def stated_shortfall(results):
    return float(re.search(r"The shortfall is ([-+.\de]+)", results.solver.termination_message)[1])


def proved(m, **options):
    """Solve, and check that the variables cancel and that the sides leave the shortfall which is stated."""
    results = solve(m, "infeasible", **options)
    assert results.conflict, results.solver.termination_message
    coefficients, side = weighted_sum(results.conflict)
    assert max(map(abs, coefficients.values()), default=0) < 1e-9
    assert side < 0
    assert stated_shortfall(results) == pytest.approx(-side, rel=1e-5)
    return results


def weights(results):
    return {member.name: weight for member, weight in results.conflict}


def with_a_typo(m):
    row = m.balance[3, 7]
    row.set_value(row.body == row.ub + 1)
    return m


def with_less_capacity(m, share):
    for arc in m.u:
        m.u[arc] = share * m.u[arc].value
    return m


def test_infeasible_message_blames_the_right_commodity():
    results = proved(with_a_typo(network_models.mnetgen(20, 4, 80)))
    message = results.solver.termination_message
    assert "balance[3,*]" in message and "balance[0," not in message
    assert all(name.startswith("balance[3,") for name in weights(results))
    assert stated_shortfall(results) == 1


@pytest.mark.slow
def test_a_proof_of_thousands_of_pivots_is_accepted():
    m = network_models.fixed_charge()
    m.budget = pyo.Constraint(expr=sum(m.y.values()) <= 10)
    assert "budget" in weights(proved(m, time_limit=60))


def test_a_typo_is_not_blamed_on_the_capacity_that_it_overloads():
    m = network_models.mnetgen(20, 4, 80)
    m.balance[3, 7].set_value(m.balance[3, 7].body == 10_000)
    assert all("[3," in name and "cap" not in name for name in weights(proved(m)))


def test_infeasible_message_names_a_capacity():
    m = with_less_capacity(network_models.mnetgen(20, 4, 80), 0.2)
    info = SolverFactory("splt").solve(m, **QUIET).extra_info
    assert info.message.startswith("no point satisfies cap[")
    assert info.conflict == proved(m).conflict


def test_one_solver_follows_a_model_into_and_out_of_conflict():
    m = network_models.mnetgen(20, 4, 80)
    solver = pyo.SolverFactory("splt")
    assert solver.solve(m).conflict == []
    coefficients, side = weighted_sum(solver.solve(with_less_capacity(m, 0.25)).conflict)
    assert side < 0 and not any(coefficients.values())
    assert solver.solve(with_less_capacity(m, 4)).conflict == []


def test_a_feasible_model_has_no_conflict():
    assert solve(network_models.mnetgen(20, 4, 80)).conflict == []


def overloaded(seed, is_curved, has_totals):
    """Return commodities on a ring with chords, in which one of several faults leaves no point."""
    rng = random.Random(seed)
    g = nx.cycle_graph(7, nx.DiGraph)
    g.add_edges_from(rng.sample(range(7), 2) for _ in range(10))
    ends = [rng.sample(range(7), 2) for _ in range(3)]
    source, sink = ends[0]
    fault = rng.choice(["capacity", "bounds", "fixed", "rows", "typo"])

    def balance(m, k, i):
        supply = (5 + k) * ((i == ends[k][0]) - (i == ends[k][1]))
        supply += fault == "typo" and (k, i) == (1, 3)
        return network_models.net_out(m.x, g, k, i) == supply

    m = pyo.ConcreteModel()
    m.arcs = pyo.Set(initialize=list(g.edges))
    m.x = pyo.Var(range(3), m.arcs, within=pyo.NonNegativeReals)
    m.balance = pyo.Constraint(range(3), range(7), rule=balance)
    m.limits = pyo.ConstraintList()
    load = {arc: sum(m.x[k, arc] for k in range(3)) for arc in m.arcs}
    if has_totals:
        m.t = pyo.Var(m.arcs)
        m.total = pyo.Constraint(m.arcs, rule=lambda m, *arc: 2 * m.t[arc] == 2 * load[arc])
        load = dict(m.t.items())
    cut = rng.choice([g.out_edges(source), g.in_edges(sink)])
    room = rng.uniform(1, 4.5) / len(cut)
    for arc in cut:
        if fault == "capacity" and has_totals:
            m.t[arc].setub(room)
        elif fault == "capacity":
            m.limits.add(-3 * load[arc] >= -3 * room)
        elif fault == "bounds":
            m.x[0, arc].setub(room)
        elif fault == "fixed":
            m.x[0, arc].fix(0)
        elif fault == "rows":
            m.limits.add(m.x[0, arc] + 1 <= room + 1)
    power = 2 if is_curved else 1
    m.cost = pyo.Objective(expr=sum(rng.uniform(1, 3) * load[arc] ** power for arc in m.arcs))
    return m


def try_first(patch, name):
    """Make a solver the first candidate, wherever it accepts the problem."""
    patch.setattr(choice, "RULES", [lambda task: [choice.Candidate(name, "")], *choice.RULES])


@pytest.mark.parametrize(
    ("first", "options"),
    [
        (None, {}),
        (None, {"algorithm": "bgs", "subsolver": "network"}),
        (None, {"algorithm": "splt", "subsolver": "highs"}),
        ("simplex", {}),
        ("barrier", {}),
        ("newton", {}),
        ("columns", {"subsolver": "network"}),
    ],
)
@settings(max_examples=12, deadline=None)
@given(seed=st.integers(0, 10_000), is_curved=st.booleans(), has_totals=st.booleans())
def test_every_method_leaves_a_certificate(first, options, seed, is_curved, has_totals):
    with pytest.MonkeyPatch.context() as patch:
        if first:
            try_first(patch, first)
        proved(overloaded(seed, is_curved, has_totals), **options)


@settings(max_examples=20, deadline=None)
@given(seed=st.integers(0, 10_000))
def test_general_rows_leave_a_certificate_with_no_row_to_spare(seed):
    """The last row denies a weighted sum of the others. The rows' units differ by orders of magnitude."""
    rng = random.Random(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), bounds=lambda m, j: rng.choice([(None, None), (0, None), (-2, 3)]))
    m.rows = pyo.ConstraintList()
    denied = 0
    for _ in range(5):
        body = sum(rng.uniform(-2, 2) * m.x[j] for j in rng.sample(range(6), 3)) - rng.random()
        unit = 10 ** rng.uniform(-3, 3)
        m.rows.add(rng.choice([unit * body <= 0, unit * body <= 0, unit * body == 0]))
        denied += rng.random() * body
    m.rows.add(denied >= 0.5)
    m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    named = weights(proved(m))
    rows = [row for row in m.rows.values() if row.name in named]

    m.cost.deactivate()
    for x in m.x.values():
        if x.name not in named:
            x.bounds = None, None
    for spared in rows:
        for row in m.rows.values():
            row.deactivate()
        for row in rows:
            if row is not spared:
                row.activate()
        solve(m)


def test_listed_paths(monkeypatch):
    monkeypatch.setattr(path_rows, "_FEW_PAIRS", 50)
    m = network_models.te_paths(20, 24, 3, 3_000_000)
    for row in m.demand.values():
        row.set_value(row.body == row.ub)
    assert any(name.startswith("cap[") for name in weights(proved(m)))


def two_variables():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 4))
    m.y = pyo.Var(bounds=(0, None))
    m.cost = pyo.Objective(expr=m.x**2 + m.y**2)
    return m


def test_crossed_bounds_list_their_variable_twice():
    m = two_variables()
    m.x.setlb(6)
    results = proved(m)
    assert [(member.name, weight) for member, weight in results.conflict] == [("x", 1), ("x", -1)]
    assert stated_shortfall(results) == 2


def test_crossed_sides_list_their_row_twice():
    m = two_variables()
    m.least = pyo.Param(initialize=3, mutable=True)
    m.range = pyo.Constraint(expr=(m.least, m.x + m.y, 1))
    assert [member.name for member, _ in proved(m).conflict] == ["range", "range"]


def test_fixed_variables_are_named():
    m = two_variables()
    m.x.fix(1)
    m.y.fix(2)
    m.enough = pyo.Constraint(expr=m.x + 2 * m.y >= 7)
    assert weights(proved(m)) == {"enough": -1, "x": 1, "y": 2}


def test_a_row_without_variables():
    m = two_variables()
    m.never = pyo.Constraint(expr=0 * m.x >= 1)
    assert weights(proved(m)) == {"never": -1}


def test_rounding_is_not_taken_for_the_conflict():
    m = two_variables()
    m.z = pyo.Var(bounds=(0, None))
    m.nothing = pyo.Constraint(expr=m.z == 0.3 - 0.1 - 0.2)
    m.low = pyo.Constraint(expr=m.x + m.y <= 1)
    m.high = pyo.Constraint(expr=m.x + m.y >= 2)
    assert weights(proved(m)) == {"low": 1, "high": -1}


def test_a_conflict_beside_a_nonlinear_definition():
    m = two_variables()
    m.z = pyo.Var()
    m.define = pyo.Constraint(expr=m.z == pyo.exp(m.x))
    m.cost.expr += m.z
    m.far = pyo.Constraint(expr=m.x - m.y >= 5)
    assert weights(proved(m)) == {"far": -1, "x": 1, "y": -1}


def test_the_components_of_an_indexed_block_are_grouped():
    m = pyo.ConcreteModel()
    m.plant = pyo.Block(range(30))
    for plant in m.plant.values():
        plant.made = pyo.Var()
        plant.most = pyo.Constraint(expr=plant.made <= 1)
    m.demand = pyo.Constraint(expr=sum(plant.made for plant in m.plant.values()) == 31)
    assert "and 26 more of plant[*].most; demand." in proved(m).solver.termination_message


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("options", [{}, {"algorithm": "bgs"}])
def test_a_convex_row_has_one_weight(sign, options):
    """The weighted sum is a convex function, which is above zero even where it is least."""
    m = two_variables()
    disc = m.x**2 + m.y**2
    m.disc = pyo.Constraint(expr=disc <= 2 if sign > 0 else -disc >= -2)
    m.far = pyo.Constraint(expr=m.x + m.y >= 3)
    results = solve(m, "infeasible", **options)
    assert len(weights(results)) == len(results.conflict)
    assert sign * weights(results)["disc"] > 0

    excess = 0
    for member, weight in results.conflict:
        body = member if member.ctype is pyo.Var else member.body
        excess += weight * (body - (member.ub if weight > 0 else member.lb))
    m.disc.deactivate()
    m.far.deactivate()
    m.x.bounds = m.y.bounds = None, None
    m.cost.expr = excess
    solve(m)
    assert m.cost() >= stated_shortfall(results) - 1e-5 > 0


def test_a_terms_domain_is_named():
    m = two_variables()
    m.enough = pyo.Constraint(expr=m.x + m.y >= 3)
    m.cost.expr = m.x / (1 - m.x) + m.y / (1 - m.y)
    results = solve(m, "infeasible")
    assert "enough; the domain of" in results.solver.termination_message
    assert weights(results) == {"enough": -1}
    assert stated_shortfall(results) == 1


def test_the_verdict_stays_if_no_time_is_left_for_the_certificate(monkeypatch):
    def out_of_time(*_):
        raise OutOfTime

    m = two_variables()
    m.far = pyo.Constraint(expr=m.x >= 5)
    monkeypatch.setattr("pyomo_splt.plugin.verdicts.is_infeasible", lambda *_: True)
    monkeypatch.setattr(proofs, "dual_ray", out_of_time)
    results = solve(m, "infeasible")
    assert results.conflict == []
    assert "no time was left" in results.solver.termination_message


@pytest.mark.parametrize("bearable", [0, 1000], ids=["apart", "written out"])
def test_a_limit_on_the_totals_of_blocks(monkeypatch, bearable):
    """The firms carry 12 in all."""
    monkeypatch.setattr(written_out, "_BEARABLE", bearable)
    m = firms.model()
    m.north = pyo.Constraint(expr=m.firms.total["north"] <= 4)
    m.firms.total["south"].setub(5)
    results = solve(m, "infeasible")
    found = weights(results)
    assert set(found) == {"north", "firms.total[south]"}
    allowed = 4 * found["north"] + 5 * found["firms.total[south]"]
    assert stated_shortfall(results) == pytest.approx(12 * min(found.values()) - allowed, rel=1e-5)


@pytest.mark.parametrize("bearable", [0, 1000], ids=["apart", "written out"])
def test_a_row_beyond_the_reach_of_the_totals(monkeypatch, bearable):
    monkeypatch.setattr(written_out, "_BEARABLE", bearable)
    m = firms.model()
    m.north = pyo.Constraint(expr=m.firms.total["north"] <= -2)
    results = solve(m, "infeasible")
    assert weights(results) == {"north": 1}
    assert stated_shortfall(results) == 2


def test_a_blocks_own_conflict_is_named_beside_a_convex_row():
    m = firms.model(firms.with_rows_in_conflict)
    m.disc = pyo.Constraint(expr=sum(total**2 for total in m.firms.total.values()) <= 500)
    assert "firms['dairy'].ring[0]" in solve(m, "infeasible").solver.termination_message


def test_a_conflict_within_one_block_is_only_in_the_message():
    results = solve(firms.model(firms.with_rows_in_conflict), "infeasible")
    assert results.conflict == []
    assert "firms['dairy'].ring[0]" in results.solver.termination_message
    assert stated_shortfall(results) == 3


LINKS = [(1, 2), (1, 3), (3, 2), (2, 4), (4, 5), (5, 1), (2, 1)]


def on_roads(**keywords):
    m = pyo.ConcreteModel()
    m.r = traffic.Flows(nx.DiGraph(LINKS), {(1, 4): 10}, **keywords)
    m.cost = pyo.Objective(expr=sum(flow**2 for flow in m.r.flow.values()))
    return m


def proved_over_routes(m, **options):
    """Solve, and check that even the shortest route breaks the weighted sum by the shortfall."""
    results = solve(m, "infeasible", **options)
    assert results.conflict, results.solver.termination_message
    coefficients, side = weighted_sum(results.conflict)
    g = nx.DiGraph()
    for link in LINKS:
        g.add_edge(*link, weight=coefficients.pop(m.r.flow[link], 0.0))
    assert max(map(abs, coefficients.values()), default=0) < 1e-9
    least = 10 * nx.bellman_ford_path_length(g, 1, 4)
    assert least > side
    assert stated_shortfall(results) == pytest.approx(least - side, rel=1e-5)
    assert "the trips and routes of 'r'" in results.solver.termination_message
    return results


@pytest.mark.parametrize("method", ["decomposition", "vertex", "interior"])
def test_rows_and_bounds_over_flows(monkeypatch, method):
    options = {"algorithm": "bgs"} if method == "decomposition" else {}
    if method != "decomposition":
        try_first(monkeypatch, "columns")
    if method == "interior":
        monkeypatch.setattr(columns, "_FEW_ROWS", -1)
        monkeypatch.setattr(columns, "_FEW_FOR_EACH_ARC", -1)
    m = on_roads()
    m.spare = pyo.Var(bounds=(0, 1))
    m.room = pyo.Constraint(expr=2 * m.r.flow[1, 2] <= 6 + m.spare)
    m.idle = pyo.Constraint(expr=m.r.flow[4, 5] <= 50)
    m.r.flow[3, 2].setub(4)
    assert set(weights(proved_over_routes(m, **options))) == {"room", "spare", m.r.flow[3, 2].name}


def test_a_closed_link_beside_a_full_one():
    m = on_roads()
    m.room = pyo.Constraint(expr=m.r.flow[1, 2] <= 6)
    m.r.flow[3, 2].setub(0)
    assert set(weights(proved_over_routes(m))) == {"room", m.r.flow[3, 2].name}


def test_closed_links_that_strand_trips():
    m = on_roads()
    for link in [(2, 4), (2, 1), (1, 3)]:
        m.r.flow[link].setub(0)
    assert set(weights(proved_over_routes(m))) == {m.r.flow[2, 4].name}


def test_the_bounds_of_variable_trips_have_their_weights():
    m = on_roads(variable_demand=True)
    (trips,) = m.r.trips.values()
    trips.bounds = 8, 20
    m.room = pyo.Constraint(expr=m.r.flow[2, 4] <= 6)
    results = solve(m, "infeasible")
    assert weights(results) == pytest.approx({"room": 1, trips.name: -1})
    assert stated_shortfall(results) == pytest.approx(2)


def test_an_integer_model_has_the_certificate_of_its_relaxation():
    m = two_variables()
    m.x.domain = pyo.Integers
    m.y.setub(0.25)
    m.sum = pyo.Constraint(expr=m.x + m.y == 5)
    assert weights(proved(m)) == {"sum": -1, "x": 1, "y": 1}
    m.sum.set_value(m.x + m.y == 2.5)
    assert solve(m, "infeasible").conflict == []
