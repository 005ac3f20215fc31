"""Studies on real dask workers, which share no folder with the master."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from clusters import ByHand, eventually
from distributed import Client, LocalCluster, get_task_stream
from studies import town_files

from pyomo_splt import ClusterError, traffic
from pyomo_splt.traffic import Period, Scenario, Study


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


def test_workers_need_no_folder_and_one_may_be_lost(tmp_path):
    """The inputs are deleted once the master has read them, and a worker is killed after the first run."""

    def disturb(line):
        if "dashboard" in line:
            for path in Path().glob("*.csv"):
                path.unlink()
        elif "converged" in line and "a" in cluster.workers:
            cluster.kill("a")

    with ByHand(tmp_path) as cluster:
        cluster.add("a", "b")
        with get_task_stream(cluster.client) as stream:
            results = study().run("out", scheduler=cluster.address, tee=disturb)
        assert any(task["key"].startswith("bypass / pm-") for task in stream.data)
        eventually(
            lambda: cluster.client.run_on_scheduler(lambda dask_scheduler: not dask_scheduler.tasks)
        )
        cluster.kill("b")
        town_files(Path())
        with pytest.raises(ClusterError, match="no workers"):
            study().run("none", scheduler=cluster.address, cluster_timeout=1)
    check(results)


def test_a_run_whose_base_is_lost_with_its_worker_is_sent_again(tmp_path, monkeypatch):
    """The second run waits for the first, so a worker is free to take the base."""
    bypass = Scenario("bypass.csv", demand_model=traffic.Elastic(-0.5, "base"))
    pivoting = Study("links.csv", {"am": "am.csv"}, {"base": None, "bypass": bypass}, gap=1e-11)
    scatter, lost = Client.scatter, []

    def scatter_and_lose(client, data, workers, **keywords):
        futures = scatter(client, data, workers, **keywords)
        if not lost:
            lost.extend(name for name, address in cluster.names().items() if address == workers[0])
            cluster.kill(lost[0])
        return futures

    monkeypatch.setattr(Client, "scatter", scatter_and_lose)
    with ByHand(tmp_path) as cluster:
        cluster.add("a", "b")
        results = pivoting.run("out", scheduler=cluster.address)
    assert lost and results.ok
    here = pivoting.run("here")["bypass", "am"]
    assert results["bypass", "am"].flow == pytest.approx(here.flow, abs=1e-2)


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
