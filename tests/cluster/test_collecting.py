"""An equilibrium comes back from real workers packed, and they do their origins' part of the last check."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from clusters import ByHand
from roads import grid, relative_gap

from pyomo_splt import traffic
from pyomo_splt.blocks.network.bundles import Bundles
from pyomo_splt.cluster.parcel import Parcel
from pyomo_splt.cluster.remote import DaskPool
from pyomo_splt.core.arrays import Sparse
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.solvers.master import stopping
from pyomo_splt.traffic import assignment
from pyomo_splt.traffic.analysis import collecting, last_check
from pyomo_splt.traffic.analysis.packed_point import PackedPoint
from pyomo_splt.traffic.instances.circuits import in_flow_order
from pyomo_splt.traffic.result import record_of

ROADS, DEMAND = grid(3, side=8, zones=24)
CLASSES = [
    traffic.TrafficClass("car", {pair: 0.6 * trips for pair, trips in DEMAND.items()}),
    traffic.TrafficClass(
        "lorry", {pair: 0.2 * DEMAND[pair] for pair in list(DEMAND)[::3]}, pce=2.5, closed=[5]
    ),
]


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with ByHand(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.add("one", "two")
        yield cluster.client


def assign(client, demand=DEMAND, gap=1e-10, **options):
    return traffic.assign(ROADS, demand, gap=gap, scheduler=client, algorithm="pbgs", **options)


def before_the_order(monkeypatch, method, client, change):
    """Change every resident on the workers, once, just before this method of theirs is called."""
    submit = DaskPool.submit_together
    done = []

    def apply(dask_worker):
        for plugin in dask_worker.plugins.values():
            for resident in getattr(plugin, "residents", {}).values():
                change(resident)

    def disturbed(pool, orders):
        if not done and any(order.work.method is method for order in orders.values()):
            done.append(client.run(apply))
        submit(pool, orders)

    monkeypatch.setattr(DaskPool, "submit_together", disturbed)
    return done


@pytest.mark.parametrize("settings", [{}, {"objective": "so"}, {"ban_u_turns": True}])
def test_the_workers_find_what_the_master_would(client, monkeypatch, settings):
    with monkeypatch.context() as patch:
        patch.delattr(PackedPoint, "_vectors")  # The master reads no origin's flows.
        result = assign(client, CLASSES, gap=1e-4, **settings)
    record = record_of(result)
    assert result.status == "converged" and record.solution.point.sums

    unpacked = replace(record.solution, point=list(record.solution.point))
    there = last_check.examine(record.instance, record.solution, Options(rel_gap=1e-4))
    here = last_check.examine(record.instance, unpacked, Options(rel_gap=1e-4))
    assert there.route_gap == pytest.approx(here.route_gap, abs=1e-13)
    assert here.route_gap > 1e-9 and not here.objection


def test_the_packed_flows_serve_as_any_others(client, tmp_path):
    result = assign(client)
    assert relative_gap(result.network.links, result.flow, result.time, DEMAND) <= 1.01e-10
    assert sum(route.flow for route in result.routes()) == pytest.approx(sum(DEMAND.values()))
    result.write(tmp_path)
    for start in (pickle.loads(pickle.dumps(result)), tmp_path):
        assert traffic.assign(ROADS, DEMAND, gap=1e-9, warm_start=start).iterations == 0


def test_hard_capacities_are_priced_on_the_workers(client):
    free = traffic.assign(ROADS, DEMAND)
    limit = 0.97 * free.volume_capacity.max()
    result = assign(client, gap=1e-8, hard_capacity=limit)
    assert result.status == "converged" and record_of(result).solution.point.sums
    assert result.shadow_price.max() > 0
    paid = result.time + result.shadow_price
    assert relative_gap(result.network.links, result.flow, paid, DEMAND) <= 2e-8


def test_a_false_claim_of_the_engine_is_withheld(client, monkeypatch):
    monkeypatch.setattr(stopping.StoppingRule, "tolerance", lambda rule, now: np.inf)
    result = assign(client)
    assert record_of(result).solution.point.sums
    assert result.status == "stalled" and "the routes' relative gap" in result.notes[-1]


def test_flows_that_miss_their_trips_are_not_mended_by_packing(client, monkeypatch):
    def spoil(resident):
        resident.by_graph[0].bundles[0].flows.in_use[:, 0] *= 1.001

    before_the_order(monkeypatch, Bundles.export_by, client, spoil)
    result = assign(client)
    assert result.status == "stalled" and "do not carry the trips from" in result.notes[-1]


def test_the_workers_trips_are_not_taken_on_trust(client, monkeypatch):
    def with_too_few_trips(instance):
        problem = as_problem(instance)
        problem.blocks[3].demand *= 0.5
        return problem

    as_problem = assignment.as_problem
    monkeypatch.setattr(assignment, "as_problem", with_too_few_trips)
    result = assign(client)
    assert result.status == "stalled" and "the last check failed" in result.notes[-1]


def test_the_workers_take_out_circuits(client, monkeypatch):
    """Flow is added to two opposite links as the optimum is counted, so the engine's totals have it."""
    collect = collecting._collect

    def with_a_circuit(instance, problem, solution, dispatch):
        graph = problem.blocks[0].graph
        back = np.flatnonzero((graph.tail == graph.head[0]) & (graph.head == graph.tail[0]))[0]
        circuit = np.zeros(len(graph.tail))
        circuit[[0, back]] = 7.0

        def add(resident):
            first, *others = resident.export()
            resident.load([Sparse.from_dense(first.dense(0, len(circuit)) + circuit), *others])

        before_the_order(monkeypatch, Bundles.export_by, client, add)
        totals = solution.totals.copy()
        totals[instance.layers[0].arc[[0, back]]] += 7.0 * len(dispatch.places)
        return collect(instance, problem, replace(solution, totals=totals), dispatch)

    monkeypatch.setattr(collecting, "_collect", with_a_circuit)
    result = assign(client)
    record = record_of(result)
    graph = record.instance.layers[0].graph
    assert result.status == "converged" and record.solution.point.had_circuits
    for flows in record.solution.point:
        assert not in_flow_order(graph.tail, graph.head, graph.nodes, flows)[1]
    gap = relative_gap(result.network.links, result.flow, result.time, DEMAND)
    assert gap <= 1.01e-10 and result.relative_gap == pytest.approx(gap, abs=1e-13)


@pytest.mark.parametrize("method", [Bundles.export_by, Bundles.check])
@pytest.mark.slow
def test_the_solve_goes_on_if_batches_are_lost_meanwhile(client, monkeypatch, method):
    lost = before_the_order(
        monkeypatch, method, client, lambda resident: setattr(resident, "orders", 0)
    )
    result = assign(client)
    assert lost and result.status == "converged" and record_of(result).solution.point.sums
    assert relative_gap(result.network.links, result.flow, result.time, DEMAND) <= 1.01e-10


def test_a_checkpoint_from_workers_resumes_in_process(client, tmp_path):
    there = assign(client, checkpoint=tmp_path / "saved.npz")
    here = traffic.assign(ROADS, DEMAND, gap=1e-9, checkpoint=tmp_path / "saved.npz")
    assert here.iterations == there.iterations and here.flow == pytest.approx(there.flow)


def test_a_solve_that_is_one_task_leaves_its_collector_behind():
    instance = record_of(traffic.assign(ROADS, DEMAND, gap=1e-2)).instance
    problem = collecting.with_collector(assignment.as_problem(instance), instance)
    assert problem.collector and type(pickle.loads(pickle.dumps(problem))) is Problem


def test_a_parcel_holds_arrays_of_any_shape():
    table = np.arange(12.0).reshape(3, 4)
    sent = [np.ones(3, np.uint8), table, table.T, table[:, 1], table[:0], np.arange(5)]
    for before, after in zip(sent, pickle.loads(pickle.dumps(Parcel(sent))).opened(), strict=True):
        np.testing.assert_array_equal(before, after, strict=True)
        assert after.flags.writeable and after.flags.aligned
    assert Parcel("no arrays").opened() == "no arrays"
