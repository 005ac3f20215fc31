"""What each kind of work asks of a scheduler, and what happens when that is lost."""

import logging
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from clusters import ByHand, InThisProcess, eventually
from dask.utils import key_split
from distributed import Client
from hypothesis import example, given
from hypothesis import strategies as st

from pyomo_splt import ClusterError, traffic
from pyomo_splt.cluster.dask_executor import task_key

LINKS = pd.DataFrame({"from": [1, 2], "to": [2, 1], "free_flow_time": 10, "capacity": 1000})
TRIPS = {(1, 2): 900}
PROJECTS = pd.DataFrame([{"project": "wider", "cost": 1, "from": 1, "to": 2, "capacity": 2000}])


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def by_batches(**where):
    result = traffic.assign(LINKS, TRIPS, algorithm="pbj", **where)
    assert result.flow == pytest.approx([900, 0])


def as_one_task(**where):
    assert traffic.assign(LINKS, TRIPS, **where).flow == pytest.approx([900, 0])


def search(**where):
    assert list(traffic.choose_projects(LINKS, TRIPS, PROJECTS, 1, **where).chosen) == ["wider"]


def study(**where):
    results = traffic.Study(LINKS, {"am": TRIPS}, {"base": None}).run("out", **where)
    assert results["base", "am"].flow == pytest.approx([900, 0])


def crash_before(monkeypatch, cluster, method, prefix="", is_noticed=False):
    """Crash at the first call of this method of a client, for a key with this prefix. Returns a list of crashes."""
    original = getattr(Client, method)
    crashes = []

    def call(client, *arguments, **keywords):
        is_open = client.status == "running"  # The garbage collector closes old clients again.
        if is_open and not crashes and keywords.get("key", "").startswith(prefix):
            crashes.append(method)
            cluster.crash()
            if is_noticed:
                eventually(lambda: client.status != "running")
        return original(client, *arguments, **keywords)

    monkeypatch.setattr(Client, method, call)
    return crashes


@pytest.mark.parametrize("is_noticed", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("work", "method", "prefix"),
    [
        (by_batches, "run_on_scheduler", ""),
        (by_batches, "register_plugin", ""),
        (by_batches, "submit", "splt-load"),
        (by_batches, "submit", "splt-start"),
        (as_one_task, "submit", "splt-solve"),
        (search, "submit", "splt-trials"),
        (study, "submit", "base / am"),
    ],
)
def test_a_lost_scheduler_is_a_cluster_error(monkeypatch, work, method, prefix, is_noticed):
    with InThisProcess() as cluster:
        crash_before(monkeypatch, cluster, method, prefix, is_noticed)
        with pytest.raises(ClusterError, match="scheduler was lost"):
            work(scheduler=cluster.address, cluster_timeout=0.5)


@pytest.mark.parametrize("is_noticed", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", ["cancel", "close"])
def test_a_scheduler_lost_while_closing_down_costs_no_result(monkeypatch, method, is_noticed):
    with InThisProcess() as cluster:
        crashes = crash_before(monkeypatch, cluster, method, is_noticed=is_noticed)
        by_batches(scheduler=cluster.address, cluster_timeout=0.5)
    assert crashes


@pytest.mark.slow
@pytest.mark.parametrize("work", [by_batches, as_one_task, search, study])
def test_a_scheduler_is_killed_while_our_task_waits(tmp_path, work):
    with ByHand(tmp_path) as cluster, ThreadPoolExecutor(1) as thread:
        cluster.add("busy")
        blocker = cluster.client.submit(time.sleep, 120)
        eventually(lambda: any(cluster.client.processing().values()))
        working = thread.submit(work, scheduler=cluster.address, cluster_timeout=3)
        eventually(
            lambda: (
                cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
                > 1
            )
        )
        cluster.scheduler.kill()
        with pytest.raises(ClusterError, match="scheduler was lost"):
            working.result(60)
        blocker.release()


@pytest.mark.parametrize("work", [by_batches, as_one_task, search, study])
def test_workers_are_found_where_scheduler_info_lists_none(monkeypatch, work):
    info = Client.scheduler_info
    monkeypatch.setattr(
        Client, "scheduler_info", lambda client, **_: info(client) | {"workers": {}}
    )
    with InThisProcess() as cluster:
        work(scheduler=cluster.address, cluster_timeout=2)


def test_looking_at_the_workers_does_not_fill_the_schedulers_log(caplog, monkeypatch):
    with InThisProcess() as cluster, caplog.at_level(logging.INFO, "distributed.worker"):
        monkeypatch.setattr(logging.getLogger("distributed.worker"), "handlers", [caplog.handler])
        by_batches(scheduler=cluster.address)
    assert "'eval'" in caplog.text
    assert caplog.text.count("_describe_workers") <= 1


def test_the_dashboard_names_each_run():
    scenarios = dict.fromkeys(["2030-low", "2030-high", "рост-2", "2040, 東"])
    with InThisProcess() as cluster:
        traffic.Study(LINKS, {"am": TRIPS}, scenarios).run("out", scheduler=cluster.address)
        names = set(cluster.scheduler.task_prefixes)
    shown = {name for name in names if " / " in name and not name.startswith("benefit of")}
    assert {name.replace("\N{HYPHEN}", "-") for name in shown} == {
        "2030-low / am",
        "2030-high / am",
        "рост-2 / am",
        "run 2040, 東 / am",
    }


@given(st.text(min_size=1))
@example("<new> (b)")
@example("-1")
def test_any_name_is_shown_whole(name):
    assert key_split(task_key(name)).endswith(name.replace("-", "\N{HYPHEN}"))
