"""Studies on real dask workers, which may or may not share a folder with the master."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from clusters import ByHand, eventually
from distributed import Client, Event, LocalCluster, get_task_stream
from studies import town_files

from pyomo_splt import ClusterError, traffic
from pyomo_splt.core.files import write_text
from pyomo_splt.traffic import Period, Scenario, Study
from pyomo_splt.traffic.studies import jobs, reading, reading_ahead, records, scratch
from pyomo_splt.traffic.studies.placing import Site


@pytest.fixture(autouse=True)
def town(tmp_path, monkeypatch):
    (tmp_path / "master").mkdir()
    monkeypatch.chdir(tmp_path / "master")
    town_files(Path())


def study():
    scenarios = {
        "base": None,
        "bypass": Scenario("bypass.csv", demand_model=traffic.Elastic(-0.5, "base")),
        "tight": Scenario(hard_capacity=0.01),
        "more": Scenario(demand_multiplier=1.5),
    }
    periods = {"am": Period("am.csv", 2.0), "pm": "pm.csv"}
    return Study(
        "links.csv",
        periods,
        scenarios,
        gap=1e-11,
        turns="turns.csv",
        outputs={"subarea": "toll.csv"},
    )


def check(results):
    here = study().run("here")
    assert (
        results.failed == here.failed
        and sorted(results.solved) == sorted(here.solved)
        and len(here.solved) == 6
    )
    for key in here.solved:
        assert results[key].flow == pytest.approx(here[key].flow, abs=1e-2)
    assert (results.folder / "more/pm/subarea").is_dir()


def hide_the_folder(client, *workers):
    """Put these workers, or all, on hosts that lack the master's folder."""

    def hide():
        from pyomo_splt.traffic.studies.scratch import Scratch

        Scratch.is_seen = lambda scratch: False

    client.run(hide, workers=list(workers) or None)


def names_in(stream):
    return [task["key"].rpartition("-")[0] for task in stream.data]


@pytest.mark.parametrize("is_shared", [False, True])
def test_workers_need_no_folder_and_one_may_be_lost(tmp_path, is_shared):
    """The inputs are deleted once they have been read, and a worker is killed after the first run."""

    def disturb(line):
        if "dashboard" in line:
            for path in Path().glob("*.csv"):
                path.unlink()
        elif "converged" in line and "a" in cluster.workers:
            cluster.kill("a")

    with ByHand(tmp_path) as cluster:
        cluster.add("a", "b")
        if not is_shared:
            hide_the_folder(cluster.client)
        with get_task_stream(cluster.client) as stream:
            results = study().run("out", scheduler=cluster.address, tee=disturb)
        assert any(task["key"].startswith("bypass / pm-") for task in stream.data)
        assert ("the study's page" in names_in(stream)) == is_shared
        assert ("input" in names_in(stream)) != is_shared
        assert not list(Path("out").rglob("*.tmp"))
        eventually(
            lambda: cluster.client.run_on_scheduler(lambda dask_scheduler: not dask_scheduler.tasks)
        )
        cluster.kill("b")
        town_files(Path())
        with pytest.raises(ClusterError, match="no workers"):
            study().run("none", scheduler=cluster.address, cluster_timeout=1)
    check(results)


@pytest.mark.slow
def test_a_run_whose_base_is_lost_with_its_worker_is_sent_again(tmp_path, monkeypatch):
    """The second run waits for the first, so a worker is free to take the base."""
    bypass = Scenario("bypass.csv", demand_model=traffic.Elastic(-0.5, "base"))
    pivoting = Study("links.csv", {"am": "am.csv"}, {"base": None, "bypass": bypass}, gap=1e-11)
    scatter, lost = Client.scatter, []

    def scatter_and_lose(client, data, workers=None, **keywords):
        futures = scatter(client, data, workers, **keywords)
        if workers and not lost:  # The marks of dask's progress bar go to no worker by name.
            lost.extend(name for name, address in cluster.names().items() if address == workers[0])
            cluster.kill(lost[0])
        return futures

    monkeypatch.setattr(Client, "scatter", scatter_and_lose)
    with ByHand(tmp_path) as cluster:
        cluster.add("a", "b")
        hide_the_folder(cluster.client)
        results = pivoting.run("out", scheduler=cluster.address)
    assert lost and results.ok
    here = pivoting.run("here")["bypass", "am"]
    assert results["bypass", "am"].flow == pytest.approx(here.flow, abs=1e-2)


@pytest.fixture(scope="module")
def two_workers(tmp_path_factory):
    with ByHand(tmp_path_factory.mktemp("workers")) as cluster:
        cluster.add("a", "b")
        yield cluster


def test_workers_that_share_the_folder_read_add_up_and_draw(two_workers, monkeypatch):
    def refuse(*arguments, **keywords):
        raise AssertionError("the master did a worker's job")

    with monkeypatch.context() as patch, get_task_stream(two_workers.client) as stream:
        patch.setattr(reading, "read_demand", refuse)
        patch.setattr(Site, "do_here", refuse)
        results = study().run("out", scheduler=two_workers.client)
    expected = {"read am.csv", "benefit of more / pm", "day of bypass", "the study's page"}
    assert expected <= set(names_in(stream)) and names_in(stream).count("base / am") == 1
    check(results)
    there, here = (json.loads(Path(name, "study.json").read_bytes()) for name in ("out", "here"))
    assert there["scenarios"]["bypass"] == pytest.approx(here["scenarios"]["bypass"], rel=1e-4)
    assert [run["notes"] for run in there["runs"]] == [run["notes"] for run in here["runs"]]
    assert records.files_in(Path("out")) == records.files_in(Path("here"))


def test_another_file_at_the_same_path_is_not_read(two_workers, monkeypatch):
    """The master's file has another stamp than the one that the workers find."""
    monkeypatch.setattr(reading_ahead._Stamp, "of", lambda path: reading_ahead._Stamp(0, 0, 0))
    monkeypatch.setattr(reading.InputReader, "adopt", lambda *arguments: pytest.fail("adopted"))
    check(study().run("out", scheduler=two_workers.client))


def test_a_faulty_file_is_named_as_in_one_process(two_workers):
    Path("pm.csv").write_text("origin,destination,trips\n0,1,many\n")
    results = study().run("out", scheduler=two_workers.client)
    assert results.failed == study().run("here").failed and "pm.csv" in results.failed["base", "pm"]


def test_no_run_waits_behind_a_long_one(two_workers):
    """The first run does not end until the other worker has carried out all the rest."""

    def hold_the_first(is_on):
        from pyomo_splt.traffic.studies import runs

        solve = getattr(runs.solve, "usual", runs.solve)

        def held(instance, *arguments):
            if instance.most_flow == 1:
                Event("the rest are done").wait(60)
            return solve(instance, *arguments)

        held.usual = solve
        runs.solve = held if is_on else solve

    def release(line):
        if line.startswith("6 / am: converged"):
            Event("the rest are done", two_workers.client).set()

    scenarios = {k: Scenario(demand_multiplier=k) for k in range(1, 7)}
    two_workers.client.run(hold_the_first, True)
    results = Study("links.csv", {"am": {(0, 1): 1}}, scenarios).run(
        "out", scheduler=two_workers.address, tee=release
    )
    two_workers.client.run(hold_the_first, False)
    assert [scenario for scenario, _ in results.solved] == list("234561")


def test_a_task_that_outlives_its_master_leaves_nothing():
    def write_late(supplies, bench):
        shutil.rmtree("out")
        write_text(bench / "links.csv", "half a run")
        assert supplies.must_stop()

    with scratch.opened(Path("out").absolute()) as place:
        assert jobs.in_shared_folder(None, jobs.Job("late", write_late), place) is None
        assert not list(Path("out").iterdir())


def test_a_worker_with_a_stale_view_of_the_base_does_not_pivot_on_it():
    study().run("out")
    stale = records.FinishedRun(Path("out/base/am"), "the digest of a later run")
    job = jobs.Job("pivot", lambda supplies, bench: "solved", reference=stale)
    with scratch.opened(Path("out").absolute()) as place:
        assert jobs.in_shared_folder(None, job, place) is None


@pytest.mark.slow
def test_an_adaptive_cluster_with_no_workers_grows():
    where = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **where) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        check(study().run("out", scheduler=client))


def test_a_killed_master_costs_only_the_runs_under_way():
    scenarios = "".join(f"s{k} = {{ demand_multiplier = {1 + k / 100} }}\n" for k in range(40))
    Path("study.toml").write_text(
        f'network = "links.csv"\n[periods]\nam = "am.csv"\n[scenarios]\n{scenarios}'
    )
    command = (
        "-m pyomo_splt.cli study study.toml --verbose --workers 2 --dashboard-address 127.0.0.1:0"
    )
    with subprocess.Popen(
        [sys.executable, *command.split()], stderr=subprocess.PIPE, text=True
    ) as master:
        done = [next(line for line in master.stderr if "converged" in line) for _ in range(3)]
        master.kill()
    assert not Path("results/study.json").exists()
    again = subprocess.run(
        [sys.executable, *command.split()[:5]], capture_output=True, text=True, check=True
    ).stderr
    assert all(f"{line.split(':')[0]}: kept" in again for line in done) and "converged" in again
    assert json.loads(Path("results/study.json").read_text("utf-8"))["ok"] and not list(
        Path("results").rglob("*.tmp")
    )
