"""One solver object, used again after its model has changed."""

import copy
import gc
import pickle
import weakref

import firms
import networkx as nx
import pyomo.environ as pyo
import pytest
import random_resolves
from pyomo.contrib.solver.common.base import PersistentSolverBase
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_splt import ModelError, traffic
from pyomo_splt.plugin import attempts
from pyomo_splt.plugin.reading import flatten

FROM_BASIS = "starts from the last solve's basis"


def two_roads(curved=True):
    """With a curved cost, the optimum is 3·demand²/4. With a linear one, the first road takes up to 3."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=4.0, mutable=True)
    m.x = pyo.Var([1, 2], bounds=(0, None))
    m.carry = pyo.Constraint(expr=m.x[1] + m.x[2] == m.demand)
    if curved:
        m.cost = pyo.Objective(expr=m.x[1] ** 2 + 3 * m.x[2] ** 2)
    else:
        m.cap = pyo.Constraint(expr=2 * m.x[1] + m.x[2] <= m.demand + 3)
        m.cost = pyo.Objective(expr=m.x[1] + 3 * m.x[2])
    return m


def optimum(solver, model, **options):
    return pytest.approx(solver.solve(model, **options).incumbent_objective)


@pytest.mark.parametrize("seed", range(12))
def test_a_sequence_of_edits_agrees_with_new_solvers(seed):
    endings = random_resolves.check(seed)
    assert random_resolves.OPTIMAL.name in endings


@pytest.mark.parametrize("factory", [SolverFactory, pyo.SolverFactory])
def test_both_factories_give_a_persistent_solver(factory):
    solver = factory("splt")
    assert isinstance(solver, PersistentSolverBase) and solver.is_persistent()
    m = two_roads()
    for demand in (4, 8, 2):
        m.demand = demand
        solver.solve(m)
        assert m.x[1].value == pytest.approx(0.75 * demand)


def test_a_linear_model_starts_from_its_basis_even_with_a_further_row():
    solver = SolverFactory("splt")
    m = two_roads(curved=False)
    assert FROM_BASIS not in solver.solve(m).solver_log
    m.further = pyo.Constraint(expr=m.x[1] - m.x[2] <= 1)
    results = solver.solve(m)
    assert FROM_BASIS in results.solver_log
    assert results.incumbent_objective == pytest.approx(2.5 + 3 * 1.5)
    solver.set_instance(m)
    assert FROM_BASIS not in solver.solve(m).solver_log


def test_a_method_goes_on_from_its_optimum_but_not_from_another_methods():
    m = random_resolves.WrittenOut(0).model
    m.goal.expr += sum(y**4 for y in m.y.values())
    solver = SolverFactory("splt")
    first = solver.solve(m, algorithm="bgs").extra_info.iterations
    assert solver.solve(m, algorithm="bgs").extra_info.iterations < first
    solver.solve(m)
    assert solver.solve(m, algorithm="bgs").extra_info.iterations == first


def test_rows_are_walked_again_only_if_more_than_params_has_changed(monkeypatch):
    walks = []
    rows = flatten.Rows
    monkeypatch.setattr(flatten, "Rows", lambda *given: walks.append(1) or rows(*given))
    solver = SolverFactory("splt")
    m = two_roads()
    solver.solve(m)
    m.demand = 8
    assert optimum(solver, m) == 48 and len(walks) == 1
    m.carry.set_value(m.x[1] + m.x[2] == 2)
    assert optimum(solver, m) == 3 and len(walks) == 2


def test_a_range_whose_end_is_a_fixed_variable_follows_that_variable():
    solver = SolverFactory("splt")
    m = two_roads()
    m.least = pyo.Var()
    m.least.fix(4)
    m.carry.set_value((m.least, m.x[1] + m.x[2], 100))
    assert optimum(solver, m) == 12
    m.least.fix(8)
    assert optimum(solver, m) == 48
    m.least.unfix()
    with pytest.raises(ModelError, match="'carry' is a range with a variable end"):
        solver.solve(m)


def test_convexity_that_rests_on_a_row_is_proved_again():
    solver = SolverFactory("splt")
    m = pyo.ConcreteModel()
    m.least = pyo.Param(initialize=1.0, mutable=True)
    m.x = pyo.Var([1, 2], bounds=(-5, 5))
    m.row = pyo.Constraint(expr=m.x[1] + m.x[2] >= m.least)
    m.cost = pyo.Objective(expr=(m.x[1] + m.x[2]) ** 3)
    assert optimum(solver, m) == 1
    m.least = -1
    with pytest.raises(ModelError, match="convex"):
        solver.solve(m)


def test_the_terms_follow_a_param_in_a_family_of_like_summands():
    solver = SolverFactory("splt")
    m = pyo.ConcreteModel()
    m.aim = pyo.Param(range(150), initialize=2.0, mutable=True)
    m.x = pyo.Var(range(150), bounds=(0, 1))
    m.cost = pyo.Objective(expr=sum((m.x[i] - m.aim[i]) ** 2 for i in m.x))
    assert optimum(solver, m) == 150
    m.aim[7] = 4
    assert optimum(solver, m) == 149 + 3**2
    m.x[7].setub(2)
    assert optimum(solver, m) == 149 + 2**2


def test_a_param_that_loses_its_value_is_refused():
    solver = SolverFactory("splt")
    m = two_roads()
    solver.solve(m)
    m.demand = float("nan")
    with pytest.raises(ModelError, match="Constraint 'carry' uses demand"):
        solver.solve(m)


def test_a_restart_that_ends_in_trouble_gives_way_to_a_new_start(monkeypatch):
    def fail(earlier, structure):
        raise attempts.SubsolverError("HiGHS could not start")

    solver = SolverFactory("splt")
    m = two_roads()
    solver.solve(m)
    monkeypatch.setattr(attempts, "start_from", fail)
    m.demand = 8
    results = solver.solve(m)
    assert "solved afresh" in results.solver_log
    assert results.incumbent_objective == pytest.approx(48)


@pytest.mark.parametrize("curved", [True, False])
def test_earlier_results_stay_true(curved):
    solver = SolverFactory("splt")
    m = two_roads(curved)
    earlier = solver.solve(m, load_solutions=False).solution_loader
    m.demand = 8
    solver.solve(m)
    earlier.load_vars()
    assert (m.x[1].value, m.x[2].value) == pytest.approx((3, 1))
    assert earlier.get_duals()[m.carry] == pytest.approx(6 if curved else 5)


def test_a_flows_follows_its_params():
    roads = nx.DiGraph()
    roads.add_edge("a", "b", free_flow_time=10, capacity=100, alpha=1, beta=1)
    roads.add_edge("a", "c", free_flow_time=15, capacity=150, alpha=1, beta=1)
    roads.add_edges_from([("b", "d"), ("c", "d")], free_flow_time=0, capacity=1, alpha=0, beta=1)
    m = pyo.ConcreteModel()
    m.trips = pyo.Param(initialize=100, mutable=True)
    m.toll = pyo.Param(initialize=0, mutable=True)
    m.roads = traffic.Flows(roads, {("a", "d"): m.trips})
    m.cost = pyo.Objective(expr=m.roads.cost + m.toll * m.roads.flow[0])
    solver = SolverFactory("splt", rel_gap=1e-10)
    for m.trips, m.toll in [(100, 0), (200, 0), (200, 4), (100, 1)]:
        solver.solve(m)
        top = m.trips.value / 2 + 5 * (5 - m.toll.value)
        assert m.roads.flow[0].value == pytest.approx(top, abs=1e-3)


def test_a_blocks_follows_the_outer_model():
    m = firms.model()
    solver = SolverFactory("splt")
    assert optimum(solver, m) == firms.OPTIMUM
    m.cap = pyo.Constraint(expr=m.firms.total["north"] <= 6)
    assert optimum(solver, m) == 6**2 + 3 * 6**2
    m.cap.deactivate()
    assert optimum(solver, m) == firms.OPTIMUM


def test_the_solver_lets_a_model_die():
    solver = SolverFactory("splt")
    m = two_roads()
    solver.solve(m)
    parts = weakref.ref(m), weakref.ref(m.x[1])
    del m
    gc.collect()  # This frees the model, and the solver lets go of its parts.
    gc.collect()
    assert [part() for part in parts] == [None, None]


def test_a_model_and_its_solver_can_be_copied():
    solver = SolverFactory("splt")
    m = two_roads()
    solver.solve(m)
    for twin in (m.clone(), pickle.loads(pickle.dumps(m))):
        twin.demand = 8
        assert optimum(solver, twin) == 48
    assert optimum(copy.deepcopy(solver), m) == 12


def test_a_change_that_the_model_lacks_is_refused():
    solver = SolverFactory("splt")
    solver.config.auto_updates.check_for_new_or_removed_constraints = False
    solver.config.auto_updates.check_for_new_objective = False
    m = two_roads()
    solver.set_instance(m)
    solver.remove_constraints([m.carry])
    with pytest.raises(ModelError, match="'carry' was removed from the solver"):
        solver.solve(m)
    m.carry.deactivate()
    assert optimum(solver, m) == 0

    solver.add_constraints([m.carry])
    with pytest.raises(ModelError, match="'carry' was added to the solver"):
        solver.solve(m)
    m.carry.activate()
    m.other = pyo.Objective(expr=m.x[1] + 2 * m.x[2])
    m.other.deactivate()
    solver.set_objective(m.other)
    with pytest.raises(ModelError, match="'other' was given to the solver"):
        solver.solve(m)
    m.cost.deactivate()
    m.other.activate()
    assert optimum(solver, m) == 4


def test_a_cluster_stays_up_until_the_with_statement_ends(monkeypatch):
    from pyomo_splt.cluster import connection

    started = []
    start_workers = connection._start_workers

    def noting(*given):
        processes = start_workers(*given)
        started.extend(processes)
        return processes

    monkeypatch.setattr(connection, "_start_workers", noting)
    m = two_roads(curved=False)
    with pyo.SolverFactory("splt", workers=1) as solver:
        for demand in (4, 8):
            m.demand = demand
            solver.solve(m)
            assert m.x[2].value == pytest.approx(demand - 3)
        assert [process.poll() for process in started] == [None]
    assert started[0].poll() is not None
