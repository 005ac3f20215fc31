"""The page /splt in a browser, and dask's own bars, while each kind of job runs and ends."""

import json
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.request import urlopen

import firms
import pandas as pd
import pyomo.environ as pyo
import pytest
from clusters import ByHand, InThisProcess, eventually, free_port, pretend_timings
from distributed import Event
from playwright.sync_api import expect
from roads import grid

import pyomo_splt
from pyomo_splt import traffic
from pyomo_splt.cluster import dashboard
from pyomo_splt.cluster.feed import Count
from pyomo_splt.cluster.tally import Tally

ROADS, DEMAND = grid(3, side=8, zones=24)
LINKS = pd.DataFrame({"from": [1, 2], "to": [2, 1], "free_flow_time": 10, "capacity": 1000})
TRIPS = {(1, 2): 900, (2, 1): 500}
PROJECTS = pd.DataFrame(
    [
        {"project": "out", "cost": 1, "from": 1, "to": 2, "capacity": 2000},
        {"project": "back", "cost": 1, "from": 2, "to": 1, "capacity": 2000},
    ]
)
# With the project "out", by BPR's formula.
BEST_TIME = 9000 * (1 + 0.15 * 0.45**4) + 5000 * (1 + 0.15 * 0.5**4)


@pytest.fixture(autouse=True)
def patient_expectations():
    """A busy machine may take longer to start a job than Playwright waits by default."""
    expect.set_options(timeout=30_000)
    yield
    expect.set_options(timeout=None)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def ctrl_c():
    """Return a function that presses Ctrl-C, whatever handler pytest was started with."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, handler)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ByHand(tmp_path_factory.mktemp("cluster")) as by_hand:
        by_hand.add("a", "b")
        by_hand.page = f"{dashboard.attach(by_hand.client)}/splt"
        yield by_hand


@pytest.fixture
def newest(cluster, page):
    """The newest job on the open page."""
    page.goto(cluster.page)
    return page.locator("section").first


def links_in(log):
    return [line for line in log if line.startswith("dashboard")]


def link_of(cluster):
    return f"dashboard: {cluster.client.dashboard_link} and {cluster.page}"


def figures(job):
    """Return the objective, the bound and the gap that a job's result shows."""
    expect(job.locator(".summary")).to_contain_text("Result")
    text = job.locator(".summary").inner_text()
    shown = dict(re.findall(r"(gap|objective|bound) ([^, ]+)", text))
    return [float(shown[name]) for name in ("objective", "bound", "gap")]


def bar_of(client, name):
    """Return the two numbers of one of dask's progress bars, counted as its status page does."""

    def states(dask_scheduler):
        return [task.state for task in dask_scheduler.tasks.values() if task.prefix.name == name]

    found = client.run_on_scheduler(states)
    return sum(state in ("memory", "released", "erred") for state in found), len(found)


def slow_down_solves(client, seconds):
    """Have each iteration on a worker take so many seconds more."""

    def patch():
        from pyomo_splt.engine.log import Log

        usual = getattr(Log.row, "usual", Log.row)

        def row(log, iteration):
            time.sleep(seconds)
            usual(log, iteration)

        row.usual = usual
        Log.row = row

    client.run(patch)


@pytest.mark.parametrize("count", [3, pytest.param(10, marks=pytest.mark.slow)])
def test_an_open_page_gets_the_ending_of_each_short_lived_cluster(page, count):
    address = f"127.0.0.1:{free_port()}"

    def open_page(line):
        if line.startswith("dashboard") and page.url == "about:blank":
            page.goto(line.split()[-1])
            expect(page.locator(".ending")).to_have_text("Running")
            expect(page.locator("#contact")).to_be_hidden()

    for number in range(count):
        algorithm = "pbj" if number % 2 == 0 else "auto"  # Spread, and as one task.
        result = traffic.assign(
            LINKS,
            {(1, 2): 900 + number},
            workers=2,
            dashboard_address=address,
            algorithm=algorithm,
            tee=open_page,
        )
        expect(page.locator(".ending")).to_have_text(["Ended: converged"] * (number + 1))
        assert figures(page.locator("section").first)[0] == pytest.approx(result.objective, 1e-11)
        expect(page.locator("#contact")).to_contain_text("No contact with the cluster")
        expect(page.locator("#contact")).to_be_visible()


def test_a_job_is_not_called_running_once_contact_is_lost(page):
    def crash(row):
        page.goto(f"http://127.0.0.1:{local.scheduler.http_server.port}/splt")
        expect(page.locator(".ending")).to_have_text("Running")
        local.crash()

    with InThisProcess() as local, pytest.raises(pyomo_splt.ClusterError):
        traffic.assign(ROADS, DEMAND, scheduler=local.address, callback=crash, cluster_timeout=0.5)
    expect(page.locator("#contact")).to_be_visible()
    expect(page.locator(".ending")).to_have_text(re.compile("Unknown: contact|Ended: lost"))


def test_a_killed_masters_job_is_shown_as_lost(cluster, newest):
    code = (
        f"import sys; sys.path.append({str(Path(__file__).parents[1])!r})\n"
        "import roads\n"
        "from pyomo_splt import traffic\n"
        f"traffic.assign(*roads.grid(1), scheduler={cluster.address!r}, callback=lambda _: input())"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE) as master:
        try:
            expect(newest.locator(".summary")).to_contain_text("At iteration 0,")
            expect(newest.locator(".ending")).to_have_text("Running")
        finally:
            master.kill()
    expect(newest.locator(".ending")).to_contain_text("Ended: lost (its master has gone")
    expect(newest.locator(".summary")).to_contain_text("Last seen at iteration 0,")


@pytest.mark.parametrize("algorithm", ["pbj", "auto"])
def test_after_a_limit_the_page_has_the_results_figures(cluster, newest, monkeypatch, algorithm):
    pretend_timings(monkeypatch, first_solve=0.01)
    log = []
    result = traffic.assign(
        ROADS,
        DEMAND,
        scheduler=cluster.address,
        algorithm=algorithm,
        iteration_limit=2,
        tee=log.append,
    )
    expect(newest.locator(".ending")).to_contain_text("Ended: iteration_limit")
    objective, bound, gap = figures(newest)
    assert [objective, bound] == pytest.approx([result.objective, result.lower_bound], rel=1e-11)
    assert gap == float(f"{result.relative_gap:.1e}")
    assert objective < result.history[-1].objective
    assert bound < objective
    assert links_in(log) == [link_of(cluster)]

    with urlopen(f"{cluster.page}.json") as reply:
        solve = json.load(reply)["solves"][0]
    assert {"name", "rows", "ending", "lost"} <= solve.keys()
    assert [row["objective"] for row in solve["rows"]] == [row.objective for row in result.history]


@pytest.mark.parametrize("algorithm", ["pbj", "auto"])
def test_ctrl_c_is_called_ctrl_c(cluster, newest, monkeypatch, ctrl_c, algorithm):
    pretend_timings(monkeypatch, first_solve=0.01)
    log = []

    def press_at_first_row(line):
        log.append(line)
        if line.split()[0] == "0":
            ctrl_c()

    slow_down_solves(cluster.client, 0.6)
    try:
        result = traffic.assign(
            ROADS,
            DEMAND,
            gap=1e-13,
            scheduler=cluster.address,
            algorithm=algorithm,
            tee=press_at_first_row,
        )
    finally:
        slow_down_solves(cluster.client, 0)
    assert result.status == "interrupted"
    expect(newest.locator(".ending")).to_have_text("Ended: interrupted (Ctrl-C)")
    assert figures(newest)[0] == pytest.approx(result.objective, rel=1e-11)
    assert any(line.startswith("interrupted (Ctrl-C) after") for line in log)


def test_a_study_shows_its_runs_on_the_page_and_in_dasks_bar(cluster, newest):
    def hold_the_last(is_on):
        from pyomo_splt.traffic.studies import runs

        solve = getattr(runs.solve, "usual", runs.solve)

        def held(instance, *arguments):
            if instance.most_flow == 6:
                Event("seen").wait(60)
            return solve(instance, *arguments)

        held.usual = solve
        runs.solve = held if is_on else solve

    scenarios = {k: traffic.Scenario(demand_multiplier=k) for k in range(1, 7)}
    scenarios["tight"] = traffic.Scenario(hard_capacity=1e-6)
    study = traffic.Study(LINKS, {"am": {(1, 2): 1}}, scenarios)
    log = []
    cluster.client.run(hold_the_last, True)
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(study.run, "out", scheduler=cluster.address, tee=log.append)
        try:
            expect(newest.locator(".count")).to_have_text("5 of 7 runs done, 1 running, 1 failed")
            expect(newest).to_contain_text("Now: 6 / am")
            expect(newest).to_contain_text("Failed: tight / am")
            eventually(lambda: bar_of(cluster.client, "all runs") == (6, 7))
        finally:
            Event("seen", cluster.client).set()
            cluster.client.run(hold_the_last, False)
    assert len(running.result().solved) == 6
    expect(newest.locator(".ending")).to_have_text("Ended: only 6 of 7 runs converged")
    expect(newest.locator(".count")).to_have_text("6 of 7 runs done, 0 running, 1 failed")
    assert links_in(log) == [link_of(cluster)]
    eventually(lambda: bar_of(cluster.client, "all runs") == (0, 0))


def test_an_interrupted_study_says_so(cluster, newest, ctrl_c):
    def press_after_a_run(line):
        if "converged" in line:
            ctrl_c()

    study = traffic.Study(LINKS, {"am": TRIPS, "pm": TRIPS}, {"base": None})
    with pytest.raises(KeyboardInterrupt):
        study.run("out", scheduler=cluster.address, tee=press_after_a_run)
    expect(newest.locator("h2")).to_have_text("Study: out")
    expect(newest.locator(".ending")).to_have_text("Ended: interrupted (Ctrl-C)")
    expect(newest.locator(".count")).to_contain_text("1 of 2 runs done")


@pytest.mark.slow
def test_a_choice_of_projects_shows_its_trials_design_and_bound(cluster, newest):
    log = []

    def look(row):
        expect(newest.locator(".summary")).to_contain_text(f"At trial {row.iteration},")

    choice = traffic.choose_projects(
        LINKS, TRIPS, PROJECTS, 1, scheduler=cluster.address, tee=log.append, callback=look
    )
    expect(newest.locator(".ending")).to_contain_text("Ended: converged")
    expect(newest).to_contain_text("Best design: out")
    expect(newest.locator(".count")).to_have_text(f"{choice.trials} trials done, 0 running")
    assert figures(newest) == pytest.approx([BEST_TIME, BEST_TIME, 0], abs=1e-3)
    assert links_in(log) == [link_of(cluster)]


def test_a_search_over_designs_keeps_its_models_sign(cluster, newest):
    model = pyo.ConcreteModel()
    model.widen = pyo.Var([1, 2], within=pyo.Binary)
    capacity = {(1, 2): 1000 + 1000 * model.widen[1], (2, 1): 1000 + 1000 * model.widen[2]}
    model.roads = traffic.Equilibrium(LINKS, TRIPS, capacity=capacity)
    model.budget = pyo.Constraint(expr=model.widen[1] + model.widen[2] <= 1)
    model.goal = pyo.Objective(expr=-model.roads.total_time, sense=pyo.maximize)
    options = {"scheduler": cluster.address}
    pyo.SolverFactory("splt").solve(model, options=options, logfile="log")
    expect(newest).to_contain_text("Best design: widen[1]")
    assert figures(newest) == pytest.approx([-BEST_TIME, -BEST_TIME, 0], abs=1e-3)
    assert links_in(Path("log").read_text().splitlines()) == [link_of(cluster)]


@pytest.mark.parametrize("algorithm", ["pbj", "auto"])
@pytest.mark.slow
def test_blocks_are_shown_as_built_solved_and_checked(cluster, page, algorithm):
    page.goto(cluster.page)
    options = {"scheduler": cluster.address, "algorithm": algorithm}
    pyo.SolverFactory("splt").solve(firms.model(), options=options, logfile="log")
    check, solve, build = (page.locator("section").nth(place) for place in range(3))
    expect(check.locator("h2")).to_contain_text("Checking blocks")
    expect(check.locator(".ending")).to_have_text("Ended: done")
    expect(build.locator("h2")).to_have_text("Building blocks: the rule of 'firms'")
    expect(build.locator(".count")).to_have_text("3 of 3 blocks done, 0 running")
    assert figures(solve)[0] == pytest.approx(firms.OPTIMUM)
    assert links_in(Path("log").read_text().splitlines()) == [link_of(cluster)]


def test_a_faulty_rule_ends_the_building_with_its_error(cluster, newest):
    with pytest.raises(pyomo_splt.ModelError):
        model = firms.model(firms.with_a_typo)
        pyo.SolverFactory("splt").solve(model, options={"scheduler": cluster.address})
    expect(newest.locator(".ending")).to_have_text("Ended: stopped by an error")
    expect(newest).to_contain_text("diary")


def test_dasks_bar_counts_a_large_job_in_hundreds(cluster):
    tally = Tally(cluster.client)
    tally.show(Count("blocks", done=2_550, running=64, total=12_000))
    eventually(lambda: bar_of(cluster.client, "blocks x100") == (25, 120))
    tally.close()
    eventually(lambda: bar_of(cluster.client, "blocks x100") == (0, 0))


def test_the_lost_worker_of_a_one_task_solve_is_named(cluster, newest, monkeypatch):
    """This comes last, since it leaves the cluster with one worker."""
    pretend_timings(monkeypatch, first_solve=0.01)
    log = []
    killed = []

    def kill_at_second_row(line):
        log.append(line)
        if line.split()[0] == "1" and not killed:
            processing = cluster.client.processing()
            killed.extend(name for name, address in cluster.names().items() if processing[address])
            cluster.kill(killed[0])
            slow_down_solves(cluster.client, 0)

    slow_down_solves(cluster.client, 0.6)
    result = traffic.assign(
        ROADS, DEMAND, gap=1e-11, scheduler=cluster.address, tee=kill_at_second_row
    )
    expect(newest.locator(".ending")).to_have_text("Ended: converged")
    expect(newest.locator(".lost")).to_have_text(f"Workers lost: {killed[0]}")
    assert sum(line.startswith("splt ") for line in log) == 1
    assert sum(line.split()[0] == "iter" for line in log) == 1
    assert sum(line.startswith(f"worker '{killed[0]}' was lost") for line in log) == 1
    assert any(line.startswith(f"converged after {result.iterations} iterations") for line in log)
    with urlopen(f"{cluster.page}.json") as reply:
        rows = json.load(reply)["solves"][0]["rows"]
    assert [row["objective"] for row in rows] == [row.objective for row in result.history]
