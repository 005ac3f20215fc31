"""A study's runs equal the same assignments made by hand, and none is lost or done twice."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from roads import grid, read_csv, relative_gap
from studies import BYPASS, town_files

from pyomo_splt import InputError, OptionError, traffic
from pyomo_splt.cli import main
from pyomo_splt.traffic import Period, Scenario, Study, TrafficClass
from pyomo_splt.traffic.studies import advice, running, runs

GAP = 1e-12
SAME = {"rel": 1e-6, "abs": 1e-4}


@pytest.fixture(autouse=True)
def town(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    town_files(tmp_path)


def study(**more):
    periods = {
        "am": Period("am.csv", capacity_factor=2.0),
        "pm": Period("pm.csv", changes="toll.csv", toll_weight=2),
    }
    scenarios = {"base": None, "bypass": "bypass.csv"} | more.pop("scenarios", {})
    return Study("links.csv", periods, scenarios, **{"gap": GAP} | more)


def by_hand(scenario, period, **settings):
    changes = ["toll.csv"] * (period == "pm") + ["bypass.csv"] * (scenario == "bypass")
    network = traffic.read_network("links.csv", changes=changes)
    network.capacity *= 2 if period == "am" else 1
    return traffic.assign(
        network, f"{period}.csv", gap=GAP, toll_weight=2 if period == "pm" else None, **settings
    )


@pytest.mark.parametrize(("threads", "warm"), [(1, False), (1, True), (3, False)])
def test_every_run_equals_the_assignment_made_by_hand(threads, warm, monkeypatch):
    monkeypatch.setattr(running, "_WORTH_A_WARM_START", 0.0 if warm else np.inf)
    results = study(scenarios={"again": None}).run("out", threads=threads)
    assert results.ok and len(results.solved) == 6
    assert (results["again", "am"].iterations <= 1) == warm
    for key in results.solved:
        found, expected = results[key], by_hand(*key)
        assert found.flow == pytest.approx(expected.flow, **SAME) and found.status == "converged"
        written = json.loads(Path("out", *key, "summary.json").read_text("utf-8"))
        assert found.summary() | {"files": written["files"]} == written
        assert found.skims()["time"] == pytest.approx(expected.skims()["time"], **SAME)
        assert found.select_link(3)["flow"] == pytest.approx(
            expected.select_link(3)["flow"], **SAME
        )
        trips = traffic.read_demand(f"{key[1]}.csv").to_dict()
        assert relative_gap(found.network.links, found.flow, found.cost, trips) < 2 * GAP


def test_the_day_adds_vehicles_over_periods_with_other_links_and_classes():
    Path("lane.csv").write_text("from,to,free_flow_time,capacity,length\n24,0,1,50,1\n")
    classes = [
        TrafficClass("car", "am.csv"),
        TrafficClass("lorry", "pm.csv", pce=2.5, distance_weight=1),
    ]
    periods = {"am": Period(classes, changes="lane.csv"), "pm": [TrafficClass("car", "pm.csv")]}
    results = Study("links.csv", periods, {"base": None, "bypass": ["bypass.csv"]}, gap=GAP).run(
        "out"
    )
    day, due = results.daily("bypass"), {}
    for period in periods:
        own = results["bypass", period]
        for link, flow in zip(own.network.links, sum(own.class_flow.values()), strict=True):
            due[link] = due.get(link, 0) + flow
    assert dict(zip(day.links, day.flow, strict=True)) == pytest.approx(due) and day.links[-2:] == [
        BYPASS,
        (24, 0),
    ]
    rows = read_csv("out/bypass/daily.csv")
    for parts in (["am", "pm"], ["car", "lorry"], ["am_car", "am_lorry", "pm_car"]):
        assert [sum(float(row[f"flow_{own}"]) for own in parts) for row in rows] == pytest.approx(
            day.flow
        )
    time = sum(results["bypass", period].summary()["total_time"] for period in periods)
    assert (
        sum(float(row["vehicle_time"]) for row in rows)
        == pytest.approx(time)
        == day.totals["total_time"]
    )
    change = results.compare("base", "bypass")
    assert (
        change.flow_change[change.links.index(BYPASS)] == pytest.approx(due[BYPASS])
        and due[BYPASS] > 1
    )


def test_benefits_and_counts_by_period_and_by_day():
    counts = {(0, 1): 100.0}
    periods = {
        "am": Period("am.csv", 2.0, counts=counts),
        "pm": Period("pm.csv", changes="toll.csv", toll_weight=2),
    }
    results = Study(
        "links.csv", periods, {"base": None, "bypass": "bypass.csv"}, gap=GAP, counts=counts
    ).run("out")
    gains = {
        p: traffic.compare(by_hand("base", p), by_hand("bypass", p)).users_benefit for p in periods
    }
    change, summary = (
        results.compare("base", "bypass"),
        json.loads(Path("out/study.json").read_text("utf-8")),
    )
    assert {p: change[p].users_benefit for p in periods} == pytest.approx(gains)
    assert change.users_benefit == pytest.approx(sum(gains.values())) and "day" in str(change)
    assert summary["scenarios"]["bypass"]["users_benefit"] == pytest.approx(change.users_benefit)
    flows = {p: (own := by_hand("base", p)).flow[own.network.find((0, 1))[0]] for p in periods}
    assert float(read_csv("out/base/am/counts.csv")[0]["flow"]) == pytest.approx(flows["am"])
    assert summary["counts"]["flow_over_count"] == pytest.approx(sum(flows.values()) / 100)
    assert summary["format_version"] == 1 and not Path("out/bypass/am/counts.csv").exists()


@pytest.mark.parametrize("model", [traffic.Elastic, traffic.Gravity])
def test_a_pivot_takes_the_base_of_its_own_period(model):
    def pivot(base):
        return model(-0.5 if model is traffic.Elastic else 0.1, base=base)

    results = study(demand_model=pivot("base"), gap=1e-11).run("out", threads=4)
    for period in ("am", "pm"):
        base = by_hand("base", period)
        found, expected = (
            results["bypass", period],
            by_hand("bypass", period, demand_model=pivot(base)),
        )
        assert results["base", period].flow == pytest.approx(base.flow, abs=1e-3)
        assert found.flow == pytest.approx(expected.flow, abs=1e-3)
        assert found.demand().to_dict() == pytest.approx(expected.demand().to_dict(), abs=1e-3)
        assert found.gradient()["capacity"] == pytest.approx(
            expected.gradient()["capacity"], abs=1e-2
        )


@pytest.mark.parametrize(
    "settings",
    [
        {"route_choice": traffic.Logit(0.5)},
        {"objective": "so", "hard_capacity": 2.0},
        {"turns": "turns.csv", "ban_u_turns": True},
        {"demand_multiplier": 1.3},
        {"demand_model": traffic.ModeChoice(0.2, "pm.csv")},
    ],
    ids=lambda own: next(iter(own)),
)
def test_a_scenario_takes_any_setting(settings):
    found = study(scenarios={"other": Scenario(**settings)}).run("out")["other", "am"]
    expected = by_hand("base", "am", **settings)
    assert (
        found.notes == [advice.reworded(note) for note in expected.notes]
        and np.abs(found.flow - by_hand("base", "am").flow).max() > 0.1
    )
    for name in ("flow", "cost", "shadow_price"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), **SAME)
    assert found.turn_flows()["flow"] == pytest.approx(expected.turn_flows()["flow"], **SAME)


def test_a_scenario_multiplies_the_periods_multiplier():
    periods = {"am": Period("am.csv", demand_multiplier=0.5)}
    results = Study("links.csv", periods, {2020: None, 2040: Scenario(demand_multiplier=1.2)}).run(
        "out"
    )
    assert results[2040, "am"].summary()["trips"] == pytest.approx(
        0.6 * traffic.read_demand("am.csv").trips.sum()
    )


def test_only_runs_whose_inputs_changed_are_solved_again(tmp_path, monkeypatch):
    def again():
        pivot = Scenario(demand_model=traffic.Elastic(-0.3, "base"))
        return sorted(
            study(scenarios={"pivot": pivot}, turns="turns.csv", gap=1e-8).run("out").solved
        )

    assert len(again()) == 6 and again() == []
    shutil.copytree(tmp_path, moved := tmp_path.with_name(f"{tmp_path.name} moved"))
    monkeypatch.chdir(moved)
    Path("am.csv").write_text(Path("am.csv").read_text("utf-8") + "\n")
    assert again() == []
    Path("bypass.csv").write_text(Path("bypass.csv").read_text("utf-8").replace("80", "90"))
    assert again() == [("bypass", "am"), ("bypass", "pm")]
    Path("toll.csv").write_text(Path("toll.csv").read_text("utf-8").replace(",3", ",4"))
    assert again() == [("base", "pm"), ("bypass", "pm"), ("pivot", "pm")]
    Path("out/bypass/am/links.csv").unlink()
    Path("out/base/pm/run.npz").write_bytes(b"PK")
    assert again() == [("base", "pm"), ("bypass", "am")]
    Path("turns.csv").write_text(Path("turns.csv").read_text("utf-8").replace("2,5", "2,6"))
    assert len(again()) == 6


def test_results_refuse_a_folder_that_other_inputs_have_taken():
    first = study().run("out")
    study(demand_multiplier=2).run("out")
    with pytest.raises(InputError, match="other inputs"):
        first["base", "am"]
    with pytest.raises(OptionError, match="no period 'noon', only am, pm"):
        first["base", "noon"]


def test_a_run_that_fails_leaves_the_others(caplog):
    study().run("out")
    Path("bypass.csv").write_text("from,to,capacity\n0,1,x\n")
    results = study(
        scenarios={"tight": Scenario(hard_capacity=0.01), "more": Scenario(demand_multiplier=2)}
    ).run("out")
    assert (
        not results.ok
        and results.solved == [("more", "am"), ("more", "pm")]
        and len(results.failed) == 4
    )
    assert (
        "bypass.csv, line 2" in results.failed["bypass", "am"]
        and "tight / pm failed" in caplog.text
    )
    named = json.loads(Path("out/study.json").read_text("utf-8"))["runs"]
    assert [run["status"] for run in named] == ["converged"] * 2 + ["failed"] * 4 + [
        "converged"
    ] * 2
    assert [path.parent.name for path in sorted(Path("out").glob("*/daily.csv"))] == [
        "base",
        "more",
    ]
    with pytest.raises(InputError, match="tight, period am failed: the hard capacities"):
        results.daily("tight")


def test_a_pivot_fails_with_its_base():
    scenarios = {
        "base": Scenario(hard_capacity=0.01),
        "next": Scenario(demand_model=traffic.Elastic(-1, "base")),
    }
    assert (
        "base's run"
        in Study("links.csv", {"am": "am.csv"}, scenarios).run("out").failed["next", "am"]
    )


def test_an_interrupt_keeps_what_is_finished(monkeypatch):
    solve, calls = runs.solve, []

    def interrupted(*arguments):
        calls.append(result := solve(*arguments))
        result.status = "interrupted" if len(calls) == 3 else result.status
        return result

    monkeypatch.setattr(runs, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        study().run("out")
    assert json.loads(Path("out/study.json").read_text("utf-8"))["runs"][2]["status"] == "not_run"
    assert study().run("out").solved == [("bypass", "am"), ("bypass", "pm")]


def test_objects_serve_as_inputs_and_any_name_as_a_folder():
    roads, trips = grid(1)
    results = Study(roads, {"a/b": trips, "daily.csv": trips}, {"..": None}).run("out")
    assert results.daily("..").flow == pytest.approx(2 * traffic.assign(roads, trips).flow, abs=0.1)
    assert len(list(Path("out").glob("*/*/summary.json"))) == 2 and results.ok


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Period("am.csv", capacity_factr=2), "did you mean 'capacity_factor'"),
        (lambda: Period("am.csv", 0), "above 0"),
        (lambda: Scenario(workers=2), "give it to run"),
        (lambda: study(outputs={"skim": "omx"}), "did you mean 'skims'"),
        (lambda: study(scenarios={"Base": None}), "differ in more than case"),
        (lambda: Study("links.csv", {}), "one or more"),
    ],
)
def test_bad_definitions(make, message):
    with pytest.raises(OptionError, match=message):
        make()


FILE = """
network = "../links.csv"
gap = 1e-12
outputs = { skims = "csv", select_link = 3, subarea = "../toll.csv" }
[periods.am]
demand = "../am.csv"
capacity_factor = 2
[periods.pm]
classes = [{ name = "car", demand = "../pm.csv", toll_weight = 2 }]
changes = "../toll.csv"
[scenarios]
base = ""
bypass = ["../bypass.csv"]
induced = { changes = "../bypass.csv", demand_model = "elastic elasticity=-0.5 base=base", gap = 1e-9 }
"""


def study_file(text):
    Path("plans").mkdir(exist_ok=True)
    Path("plans/study.toml").write_text(text)
    return "plans/study.toml"


def test_the_command(capsys, monkeypatch):
    assert main(["check", study_file(FILE)]) == 0 and "bypass / pm: " in capsys.readouterr().out
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["study", "plans/study.toml", "--out", "out", "--threads", "2"]) == 0
    assert "] 6/6 runs" in capsys.readouterr().err
    for period in ("am", "pm"):
        flows = [float(row["flow"]) for row in read_csv(f"out/bypass/{period}/links.csv")]
        assert flows == pytest.approx(by_hand("bypass", period).flow, **SAME)
    assert traffic.compare("out/base/am", "out/induced/am").trips_change > 1
    assert {"skims.csv", "select_link.csv", "subarea"} <= {
        path.name for path in Path("out/base/pm").iterdir()
    }
    assert main(["study", study_file(FILE + 'lost = "none.csv"'), "--out", "out"]) == 1
    assert "lost / am" in capsys.readouterr().out


def test_check_names_every_fault(capsys):
    Path("bypass.csv").write_text("link_id,capacity\n999,1\n")
    text = FILE.replace("capacity_factor", "capacity_factr").replace("../pm.csv", "../noon.csv")
    text = text.replace("gap = 1e-12", "gap = -1\nthreds = 2").replace(
        "elasticity=-0.5", "elasticity=1"
    )
    assert main(["check", study_file(text.replace("select_link = 3", "select_link = 777"))]) == 2
    said = capsys.readouterr().out
    faults = "periods.am: unknown setting 'capacity_factr'|noon.csv|gap must|'threds'|bypass.csv, line 2|777|below 0"
    assert [own for own in faults.split("|") if own not in said] == []
    assert main(["study", "plans/study.toml"]) == 2 and not Path("results").exists()
    assert main(["check", study_file("network = \n")]) == 2 and "line 1" in capsys.readouterr().err


def test_the_page(page):
    scenarios = {"<img src=x>": Scenario("bypass.csv", iteration_limit=1), "lost": "none.csv"}
    results = study(scenarios=scenarios).run("out")
    page.goto(Path("out/study.html").absolute().as_uri())
    assert page.locator(
        "img"
    ).count() == 0 and "<img src=x> / am\titeration limit" in page.inner_text("#runs")
    assert page.locator(".warning").count() == 4
    assert f"{results.compare('base', 'bypass').users_benefit:,.0f}" in page.inner_text(
        "#scenarios"
    )
    page.get_by_label("Flow in base").check()
    page.locator("#altered1 button").click()
    assert page.get_by_label("Change in bypass").is_checked()
    assert f"bypass: vehicles a day {results.daily('bypass').flow[-1]:.0f}"[:-2] in page.inner_text(
        "#picked"
    )
