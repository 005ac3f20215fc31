"""Real dask workers, in their own processes."""

import datetime
import json
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from urllib.request import urlopen

import dask
import demand_models
import flow_models
import numpy as np
import psutil
import pyomo.environ as pyo
import pytest
from checks import kkt_residual, objective, reference, solve
from clusters import ByHand, eventually, free_port, pretend_timings
from distributed import Client, get_task_stream
from equilibrium import build
from roads import grid, relative_gap

from pyomo_splt import ClusterError, InputError, traffic
from pyomo_splt.blocks.mover import Survey
from pyomo_splt.cluster.pool import BatchesLost
from pyomo_splt.core.arrays import Sparse
from pyomo_splt.solvers.decomposition.sweep.effects import Effects
from pyomo_splt.traffic.result import record_of

ROADS, DEMAND = grid(3, side=8, zones=24)
EXAMPLES = Path(sys.modules["equilibrium"].__file__).parent


def assign(**options):
    result = traffic.assign(ROADS, DEMAND, gap=1e-11, **options)
    assert result.status == "converged"
    assert relative_gap(result.network.links, result.flow, result.time, DEMAND) <= 1.01e-11
    return result


def is_clear(cluster):
    def lodgers(dask_worker):
        return sum(len(getattr(plugin, "residents", ())) for plugin in dask_worker.plugins.values())

    idle = cluster.client.run_on_scheduler(lambda dask_scheduler: not dask_scheduler.tasks)
    return idle and not any(cluster.client.run(lodgers).values())


@pytest.fixture(autouse=True)
def every_pass_pays(monkeypatch):
    """These networks are so small that `auto` would solve each as one task."""
    pretend_timings(monkeypatch, first_solve=60.0)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with ByHand(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.add("<b>one</b>", "two")
        yield cluster


@pytest.fixture
def direct(shared):
    with Client(shared.address, direct_to_workers=True, set_as_default=False) as client:
        yield client


@pytest.fixture
def own(tmp_path):
    with ByHand(tmp_path) as cluster:
        yield cluster


@pytest.mark.parametrize("subsolver", ["network", "highs"])
@pytest.mark.parametrize("algorithm", ["auto", "pbj", "pbgs", "bgs"])
def test_every_method_with_coupling(shared, algorithm, subsolver):
    m = build("steenbrink")
    m.limit, m.dual = (
        pyo.Constraint(expr=m.flow[2, 4] <= 1000),
        pyo.Suffix(direction=pyo.Suffix.IMPORT),
    )
    results = solve(m, scheduler=shared.client, algorithm=algorithm, subsolver=subsolver)
    assert m.dual[m.limit] < 0 and kkt_residual(m) < 1e-4
    assert len(results.history[-1].busy) == 2 and results.history[-1].bytes > 0


@pytest.mark.parametrize(
    "extra", ["origin totals", "counts", pytest.param("own limits", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_variable_demand_on_workers(shared, extra):
    m = demand_models.build(7, "exponential demand", extra=extra)
    best = reference(m.clone())
    solve(m, scheduler=shared.client, algorithm="async", rel_gap=1e-7)
    assert objective(m) == pytest.approx(best, rel=1e-6)


@pytest.mark.slow
def test_solves_share_a_cluster_and_free_their_state(shared, direct):
    jobs = (shared.address, "network"), (direct, "highs"), (direct, "network")
    with ThreadPoolExecutor(3) as threads:
        runs = [threads.submit(assign, scheduler=where, subsolver=s) for where, s in jobs]
    objectives = [run.result().objective for run in runs]
    assert min(objectives) == pytest.approx(max(objectives), rel=1e-10)
    eventually(lambda: is_clear(shared))


@pytest.mark.parametrize("algorithm", ["fw", "rg", "pltr"])
def test_methods_without_the_sweep(shared, algorithm):
    solve(m := build(), scheduler=shared.client, algorithm=algorithm, rel_gap=1e-2)
    assert objective(m) == pytest.approx(85028.0717351, rel=1e-2)


def test_flows_do_not_travel_and_the_route_does_not_matter(shared, direct):
    """PBJ's iterates do not depend on timing."""
    roads, demand = grid(5, side=20, zones=200)
    demand = {pair: trips / 300 for pair, trips in demand.items()}
    proxied, straight = (
        traffic.assign(roads, demand, scheduler=client, iteration_limit=5, gap=0, algorithm="pbj")
        for client in (shared.client, direct)
    )
    assert proxied.flow.tolist() == straight.flow.tolist()
    assert proxied.status == "iteration_limit" and proxied.lower_bound < proxied.objective
    assert proxied.history[-1].bytes < 12 * sum(
        len(x.idx) for x in record_of(proxied).solution.point
    )


def on_residents(client, change):
    def apply(dask_worker):
        for plugin in dask_worker.plugins.values():
            for resident in getattr(plugin, "residents", {}).values():
                change(resident)

    client.run(apply)


@pytest.mark.parametrize("snapshots", [False, True])
@pytest.mark.slow
def test_a_batch_that_dask_has_reset_goes_back_to_its_snapshot(shared, monkeypatch, snapshots):
    def disturb(row):
        if row.iteration == 3:
            on_residents(shared.client, lambda resident: setattr(resident, "orders", 0))

    monkeypatch.setattr(
        "pyomo_splt.solvers.master.recovery._SNAPSHOT_SHARE", 1e9 if snapshots else 1e-12
    )
    rows = assign(scheduler=shared.client, algorithm="pbj", callback=disturb).history
    assert (
        rows[4].objective == pytest.approx(rows[3].objective)
        if snapshots
        else rows[4].gap > rows[3].gap
    )


@pytest.mark.parametrize("last", [0, 255, 256, 65_535, 65_536])
@pytest.mark.parametrize("weight", [-1.0, 0.5, 300.0])
def test_a_survey_arrives_as_it_was_sent(last, weight):
    effect, every = Sparse.of([0, 2], [0, last], [1.0, weight]), np.arange(1)
    sent = Survey(every, every, effect, np.ones(1), np.ones((2, 1)))
    for before, after in zip(effect, pickle.loads(pickle.dumps(sent)).effect, strict=True):
        np.testing.assert_array_equal(before, after, strict=True)


def test_effects_that_were_lost_on_the_way_are_described_again(shared, monkeypatch):
    def lose_the_third(surveys, last):
        effects = of(surveys, last)
        unknown.append(int((effects.group < 0).sum()))
        if len(unknown) == 3:
            raise BatchesLost
        return effects

    of, unknown = Effects.of, []
    monkeypatch.setattr(Effects, "of", lose_the_third)
    assign(scheduler=shared.client, algorithm="pbgs")
    assert unknown[3] > 0 and not any(unknown[4:])


@pytest.mark.parametrize("converged", [False, True])
def test_a_loss_after_the_last_iteration(shared, converged):
    def disturb(row):
        if not lost and (row.gap <= 1e-11 if converged else row.iteration == 1):
            lost.append(
                on_residents(shared.client, lambda resident: setattr(resident, "orders", 0))
            )
            return not converged

    lost = []
    result = traffic.assign(ROADS, DEMAND, gap=1e-11, scheduler=shared.client, callback=disturb)
    assert result.status == ("converged" if converged else "interrupted") and lost
    gap = relative_gap(result.network.links, result.flow, result.time, DEMAND)
    assert result.relative_gap == pytest.approx(gap, abs=1e-13)
    assert sum(route.flow for route in result.routes()) == pytest.approx(sum(DEMAND.values()))


def test_an_error_in_a_block_reaches_the_master(shared):
    def fail(*_):
        raise KeyError("broken")

    def disturb(row):
        on_residents(shared.client, lambda resident: setattr(resident, "solve", fail))

    with pytest.raises(KeyError, match="broken"):
        assign(scheduler=shared.client, callback=disturb)
    eventually(lambda: is_clear(shared))


def test_every_request_is_a_task_with_a_readable_name(shared):
    with get_task_stream(shared.client) as stream:
        result = assign(scheduler=shared.client)
    names = [dask.utils.key_split(task["key"]) for task in stream.data]
    assert {"splt-load", "splt-start", "splt-sweep", "splt-totals", "splt-snapshot"} <= set(names)
    assert names.count("splt-subproblems") == result.iterations * names.count("splt-start")
    assert "splt-bound" in names
    eventually(lambda: is_clear(shared))


@pytest.mark.slow
def test_the_dashboard_shows_live_data(shared, page):
    model, seen, curves = build("steenbrink"), [], []
    model.name = "<img src=x>"

    def look(row):
        if row.iteration == 1:
            page.goto(shared.client.dashboard_link.replace("/status", "/splt"))
        if row.iteration in (1, 3):
            page.locator(".summary").first.filter(has_text=f"iteration {row.iteration},").wait_for()
            seen.append(page.inner_text("main"))
            curves.append(page.locator(".panels").first.locator("polyline").count())

    solve(model, scheduler=shared.address, callback=look)
    assert seen[0] != seen[1] and curves == [5, 5]
    assert "<img src=x>" in seen[1] and "<b>one</b>: " in seen[1] and "s waiting" in seen[1]
    assert page.locator("img, b").count() == 0


def test_the_dashboard_gets_every_row_of_a_solve_whose_client_then_closes(shared):
    def shown():
        with urlopen(shared.client.dashboard_link.replace("/status", "/splt.json")) as reply:
            return [
                row["objective"] for own in json.load(reply)["solves"][:1] for row in own["rows"]
            ]

    result = assign(scheduler=shared.address)
    eventually(lambda: shown() == [row.objective for row in result.history])


def test_a_short_solve_is_one_task_and_the_page_shows_its_end(shared, page, monkeypatch):
    pretend_timings(monkeypatch, first_solve=0.01)
    lines = []
    with get_task_stream(shared.client) as stream:
        result = assign(scheduler=shared.address, tee=lines.append)
    assert len(stream.data) == 1 and any("one task on one worker, since" in line for line in lines)
    page.goto(shared.client.dashboard_link.replace("/status", "/splt"))
    assert page.locator(".ending").first.inner_text() == "Ended: converged"
    assert (
        f"iteration {result.history[-1].iteration}," in page.locator(".summary").first.inner_text()
    )


@pytest.mark.slow
def test_the_page_names_a_lost_worker(own, page):
    own.add("stays", "goes")
    assign(
        scheduler=own.address,
        algorithm="pbgs",
        callback=lambda row: row.iteration == 1 and own.kill("goes"),
    )
    page.goto(own.client.dashboard_link.replace("/status", "/splt"))
    assert page.locator(".lost").inner_text() == "Workers lost: goes"


@pytest.mark.slow
def test_a_worker_with_several_threads(own):
    own.add("host", threads=3)
    assert assign(scheduler=own.address, algorithm="pbgs").summary()["workers"] == 1


@pytest.mark.slow
def test_a_worker_that_spills_in_mid_task(shared):
    def spill(dask_worker):
        """Each order then begins with everything in dask's store going to disk."""

        def evict(carry_out, order):
            while dask_worker.data.fast:
                dask_worker.data.evict()
            return carry_out(order)

        for plugin in dask_worker.plugins.values():
            for resident in getattr(plugin, "residents", {}).values():
                resident.carry_out = partial(evict, resident.carry_out)

    def disturb(row):
        if row.iteration == 1:
            shared.client.run(spill)

    calm, spilled = (
        assign(scheduler=shared.client, algorithm="pbj", callback=own) for own in (None, disturb)
    )
    assert spilled.flow.tolist() == calm.flow.tolist()


@pytest.mark.parametrize("subsolver", ["network", "highs"])
@pytest.mark.slow
def test_work_leaves_a_paused_worker(shared, subsolver):
    def press(share, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = share

    def disturb(row):
        if row.iteration == 1:
            shared.client.run(press, 1e-9, workers=[shared.names()["two"]])
            eventually(lambda: statuses() == {"running", "paused"})

    def pause(row):
        shared.client.run(press, 1e-9)
        eventually(lambda: statuses() == {"paused"})

    def statuses():
        return shared.client.run_on_scheduler(
            lambda dask_scheduler: {own.status.name for own in dask_scheduler.workers.values()}
        )

    try:
        rows = assign(scheduler=shared.client, callback=disturb, subsolver=subsolver).history
        assert rows[-1].busy["two"] == rows[3].busy["two"]
        with pytest.raises(ClusterError, match="when the solve had to end; its 2 are paused"):
            assign(scheduler=shared.client, callback=pause, time_limit=1, cluster_timeout=1000)
    finally:
        shared.client.run(press, 0.8)
        eventually(lambda: statuses() == {"running"})


@pytest.mark.slow
def test_a_worker_lost_on_highs_blocks(own):
    own.add("a", "b")
    result = assign(
        scheduler=own.address,
        subsolver="highs",
        callback=lambda row: row.iteration == 2 and own.kill("a"),
    )
    assert result.objective == pytest.approx(assign().objective, rel=1e-11)


def test_routes_are_priced_on_workers(shared):
    m = flow_models.build("minmax", traffic.read_network(ROADS), DEMAND)
    here, there = (solve(m, **where) for where in ({}, {"scheduler": shared.client}))
    assert (
        there.problem.lower_bound == pytest.approx(here.problem.upper_bound)
        and len(there.history[-1].busy) == 2
    )


def test_scenarios_map_over_a_cluster(shared):
    def scenario(factor, roads=ROADS, demand=DEMAND):
        return traffic.assign(roads, demand, demand_multiplier=factor, gap=1e-11)

    half, whole = shared.client.gather(shared.client.map(scenario, [0.5, 1.0]))
    assert half.objective < whole.objective == pytest.approx(assign().objective, rel=1e-11)
    whole.gradient(), whole.turn_flows()
    again = pickle.loads(pickle.dumps(whole))
    assert (
        again.skims()["cost"].tolist() == whole.skims()["cost"].tolist()
        and assign(warm_start=again).iterations <= 1
    )


@pytest.mark.parametrize(
    ("algorithm", "direct"), [pytest.param("pbgs", False, marks=pytest.mark.slow), ("async", True)]
)
def test_workers_come_and_go(own, algorithm, direct):
    """One solve sees a worker killed, one restarted, one retired and one added."""
    own.add("a", "b", "c")

    def disturb(row):
        if row.iteration == 0:
            threading.Timer(0.03, own.kill, ["a"]).start()  # While tasks are running.
        elif row.iteration == 2:
            own.kill("b")
            eventually(lambda: "b" not in own.names())
            own.add("b")
        elif row.iteration == 3:
            own.client.retire_workers([own.names()["c"]], close_workers=True)
        elif row.iteration == 4:
            own.add("d")

    options = {"algorithm": algorithm, "callback": disturb}
    with dask.config.set({"distributed.client.direct-to-workers": direct}):
        result = assign(scheduler=own.address, **options)
    assert result.iterations > 5 and "d" in result.history[-1].busy
    assert result.objective == pytest.approx(assign().objective, rel=1e-11)
    eventually(lambda: is_clear(own))


def test_a_killed_master_resumes_on_its_workers_and_bad_checkpoints_are_refused(
    shared, direct, tmp_path
):
    path, seen = tmp_path / "run.ckpt", tmp_path / "objective"
    code = (
        "import pathlib, psutil, roads\n"
        "from pyomo_splt import traffic\n"
        "def die(row):\n"
        "    if row.iteration == 3:\n"
        f"        pathlib.Path({str(seen)!r}).write_text(repr(row.objective))\n"
        "        psutil.Process().kill()\n"
        f"options = dict(scheduler={shared.address!r}, checkpoint={str(path)!r}, callback=die)\n"
        "traffic.assign(*roads.grid(3, side=8, zones=24), checkpoint_interval=0, **options)\n"
    )
    environment = os.environ | {"DASK_DISTRIBUTED__CLIENT__DIRECT_TO_WORKERS": "True"}
    master = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[1], env=environment
    )
    # On Windows, psutil gives a process that it kills the number of SIGTERM as its exit code.
    assert master.returncode == (signal.SIGTERM if psutil.WINDOWS else -signal.SIGKILL)
    eventually(lambda: is_clear(shared))

    resumed = assign(scheduler=direct, checkpoint=path, subsolver="highs")
    assert resumed.history[0].iteration == 3
    assert resumed.history[0].objective == pytest.approx(float(seen.read_text("utf-8")), rel=1e-12)
    assert resumed.objective == pytest.approx(assign().objective, rel=1e-11)

    with pytest.raises(InputError, match="another problem"):
        traffic.assign(*grid(4), scheduler=direct, checkpoint=path)
    path.write_bytes(damaged := path.read_bytes()[:-30])
    with pytest.raises(InputError, match="run.ckpt is truncated"):
        assign(scheduler=direct, checkpoint=path)
    assert path.read_bytes() == damaged
    eventually(lambda: is_clear(shared))


@pytest.mark.slow
def test_unusable_clusters_get_clear_errors(own, tmp_path):
    def refused(message, address=own.address, **more):
        with pytest.raises(ClusterError, match=message):
            assign(scheduler=address, cluster_timeout=2, **more)

    refused("cannot reach the scheduler", f"tcp://127.0.0.1:{free_port()}")
    refused("no workers")
    for name, module, text, message in (
        ("old", "pyomo_splt.py", "__version__ = '0.0.1'", "has pyomo_splt 0.0.1"),
        (
            "bare",
            "sitecustomize.py",
            "import sys; sys.modules['pyomo_splt'] = None",
            "does not have pyomo_splt",
        ),
    ):
        (tmp_path / name).mkdir()
        (tmp_path / name / module).write_text(text)
        own.add(name, python_path=tmp_path / name)
        refused(message)
        own.kill(name)
        eventually(lambda: not own.names())
    own.add("last")
    refused("no workers", callback=lambda row: row.iteration == 0 and own.kill("last"))
    own.add("last")
    refused("scheduler was lost", callback=lambda row: own.scheduler.kill())


@pytest.mark.slow
def test_tls(tmp_path):
    why = "the certificate is made with cryptography, whose library does not load under Wine 8"
    pytest.importorskip("cryptography.x509", reason=why, exc_type=ImportError)
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives import serialization as pem
    from cryptography.hazmat.primitives.asymmetric import rsa

    key, name = rsa.generate_private_key(65537, 2048), x509.Name.from_rfc4514_string("CN=splt")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
    signed = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day).sign(
        key, hashes.SHA256()
    )
    secret = key.private_bytes(pem.Encoding.PEM, pem.PrivateFormat.PKCS8, pem.NoEncryption())
    (tmp_path / "both.pem").write_bytes(secret + signed.public_bytes(pem.Encoding.PEM))
    files = [
        "ca-file",
        *(
            f"{role}.{part}"
            for role in ("scheduler", "worker", "client")
            for part in ("cert", "key")
        ),
    ]
    config = {f"distributed.comm.tls.{file}": str(tmp_path / "both.pem") for file in files}
    environment = {
        "DASK_" + k.upper().replace(".", "__").replace("-", "_"): v for k, v in config.items()
    }
    with dask.config.set(config), ByHand(tmp_path, "tls", environment) as cluster:
        cluster.add("secure")
        for direct in (False, True):
            with dask.config.set({"distributed.client.direct-to-workers": direct}):
                assert list(assign(scheduler=cluster.address).history[-1].busy) == ["secure"]


def test_local_workers_listen_on_loopback_and_leave_nothing():
    me, seen = psutil.Process(), {}
    before = set(me.children(recursive=True))

    def look(row):
        seen["workers"] = set(me.children(recursive=True)) - before
        sockets = [c for process in (me, *seen["workers"]) for c in process.net_connections()]
        seen["hosts"] = {c.laddr.ip for c in sockets if c.status == "LISTEN"}

    log = []
    result = assign(workers=2, callback=look, tee=log.append)
    assert result.objective == pytest.approx(assign().objective, rel=1e-11)
    assert len(seen["workers"]) == 2
    assert not any(process.is_running() for process in seen["workers"])
    assert any(line.startswith("dashboard: http://127.0.0.1:") for line in log)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        listening = [c.laddr.port for c in me.net_connections() if c.status == "LISTEN"]
        if probe.getsockname()[1] not in listening:
            pytest.skip("this system does not list a process's listening sockets, as Wine does not")
    assert seen["hosts"] == {"127.0.0.1"}


@pytest.mark.slow
@pytest.mark.skipif(psutil.WINDOWS, reason="there Ctrl-C would reach the whole console, and pytest")
def test_ctrl_c_in_a_terminal_stops_the_solve_and_spares_the_workers(tmp_path):
    (tmp_path / "script.py").write_text(
        f"import sys; sys.path.append({str(Path(__file__).parents[1])!r})\n"
        "import signal, roads\n"
        "from pyomo_splt import traffic\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "wait = lambda row: bool(row.iteration == 0 and input('running\\n'))\n"
        "result = traffic.assign(*roads.grid(3, side=8, zones=24), workers=1, callback=wait)\n"
        "print(result.status, result.relative_gap > 0)\n"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, tmp_path / "script.py"]
    with subprocess.Popen(command, start_new_session=True, **pipes) as master:
        try:
            assert master.stdout.readline() == "running\n"
            os.killpg(master.pid, signal.SIGINT)
            assert master.communicate("\n", timeout=60)[0] == "interrupted True\n"
        finally:
            master.kill()


@pytest.mark.slow
def test_a_script_with_no_guard_and_a_killed_master(tmp_path):
    (tmp_path / "script.py").write_text(
        f"import sys; sys.path.append({str(EXAMPLES)!r})\n"
        "import pyomo.environ as pyo, equilibrium\n"
        "solver = pyo.SolverFactory('splt', options={'workers': 2})\n"
        "print(solver.solve(equilibrium.build()).solver.termination_condition, flush=True)\n"
        "solver.solve(equilibrium.build(), options={'callback': lambda row: input('running\\n')})\n"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], **pipes) as master:
        try:
            assert [master.stdout.readline() for _ in range(2)] == ["optimal\n", "running\n"]
            workers = psutil.Process(master.pid).children()
        finally:
            master.kill()
    assert len(workers) == 2
    eventually(
        lambda: all(not p.is_running() or p.status() == psutil.STATUS_ZOMBIE for p in workers)
    )


def test_inside_a_running_event_loop_as_in_a_notebook():
    import asyncio

    async def cell():
        model = build()
        solve(model, workers=1)
        return objective(model)

    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(asyncio.run, cell()).result() == pytest.approx(85028.0717351)
