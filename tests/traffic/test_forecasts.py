"""Studies with a forecast year: scenarios' own trips, references, weights, and folders read alone."""

import csv
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stored_studies import STORED
from studies import town_files

from pyomo_splt import InputError, OptionError, traffic
from pyomo_splt.traffic import Period, Scenario, Study, TrafficClass
from pyomo_splt.traffic.data.matrices import write_omx
from pyomo_splt.traffic.studies import running
from pyomo_splt.traffic.studies.study_file import StudyFile

GAP = 1e-12
WEIGHTS = {"am": 2.5, "pm": 1.0}
FACTORS = {"am": 1.0, "pm": 2.0}
LATER = {"am": "am40.csv", "pm": "pm40.csv"}
ROAD = {("h", "w"): 900}


@pytest.fixture(autouse=True)
def town(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    town_files(Path())
    for period in WEIGHTS:
        trips = traffic.read_demand(f"{period}.csv").to_dict()
        grown = {pair: count * (1.1 + 0.01 * pair[0]) for pair, count in trips.items()}
        traffic.read_demand(grown).write(LATER[period])
    Path("peak.csv").write_text("from,to,toll\n0,24,2\n")
    Path("road.csv").write_text("from,to,free_flow_time,capacity\nh,w,10,1000\n")


def forecast(**keywords):
    periods = {name: Period(f"{name}.csv", FACTORS[name], weight=WEIGHTS[name]) for name in WEIGHTS}
    scenarios = {
        "2020": None,
        "build": Scenario(
            "bypass.csv", demand=LATER, period_changes={"pm": "peak.csv"}, against="no build"
        ),
        "no build": Scenario(demand=LATER),
    }
    return Study("links.csv", periods, scenarios, gap=GAP, toll_weight=1, **keywords)


def by_hand(scenario, period, **keywords):
    changes = []
    if scenario == "build":
        changes = ["bypass.csv", "peak.csv"] if period == "pm" else ["bypass.csv"]
    network = traffic.read_network("links.csv", changes=changes)
    network.capacity = network.capacity * FACTORS[period]
    demand = f"{period}.csv" if scenario == "2020" else LATER[period]
    return traffic.assign(network, demand, gap=GAP, toll_weight=1, **keywords)


def write_matrices(path, files):
    matrices = {name: np.zeros((25, 25)) for name in files}
    for name, file in files.items():
        for pair, trips in traffic.read_demand(file).to_dict().items():
            matrices[name][pair] = trips
    write_omx(path, range(25), matrices)


def summary_of(folder):
    return json.loads(Path(folder, "study.json").read_text("utf-8"))


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("threads", [1, 2])
def test_runs_days_and_benefits_equal_those_made_by_hand(threads):
    results = forecast().run("out", threads=threads)
    summary = summary_of("out")
    runs = {
        (name, period): by_hand(name, period) for name in results.scenarios for period in WEIGHTS
    }
    for key, run in runs.items():
        assert results[key].flow == pytest.approx(run.flow, abs=1e-2)
    for name in results.scenarios:
        flow = sum(weight * runs[name, period].flow for period, weight in WEIGHTS.items())
        time = sum(w * runs[name, period].summary()["total_time"] for period, w in WEIGHTS.items())
        day = results.daily(name)
        assert day.flow == pytest.approx(flow, abs=0.05)
        assert sum(day.period_flow.values()) == pytest.approx(day.flow)
        assert sum(day.table()["vehicle_time"]) == pytest.approx(time)
        assert summary["scenarios"][name]["total_time"] == pytest.approx(time)
        written = [float(row["flow"]) for row in rows_of(f"out/{name}/daily.csv")]
        assert written == pytest.approx(flow, abs=0.05)

    benefit = sum(
        weight * traffic.compare(runs["no build", period], runs["build", period]).users_benefit
        for period, weight in WEIGHTS.items()
    )
    assert summary["scenarios"]["build"]["users_benefit"] == pytest.approx(benefit, rel=1e-4)
    assert results.compare("no build", "build").users_benefit == pytest.approx(benefit, rel=1e-4)
    assert "Largest changes in build, against no build" in Path("out/study.html").read_text("utf-8")


def test_a_benefit_between_different_trips_is_marked():
    results = forecast().run("out")
    marks = {run["scenario"]: run["comparable"] for run in summary_of("out")["runs"]}
    assert marks == {"2020": None, "build": True, "no build": False}
    assert results.compare("no build", "build").comparable
    across_years = results.compare("2020", "build")
    assert not across_years.comparable and "not comparable" in str(across_years)
    assert "(not comparable)" in Path("out/study.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("other", "comparable"),
    [
        (Scenario(demand={"am": {("b", "c"): 50, ("a", "b"): 100}}), True),
        (Scenario(demand={"am": {("a", "b"): 50, ("b", "c"): 25}}, demand_multiplier=2), True),
        (Scenario(demand={"am": [TrafficClass("car", {("a", "b"): 100, ("b", "c"): 50})]}), True),
        (Scenario("cut.csv", drop_unreachable=True), False),
        (Scenario("slow.csv", demand_model=traffic.Elastic(-0.5, "base")), True),
        (Scenario(demand={"am": {("a", "b"): 50, ("b", "c"): 100}}), False),
        (Scenario(demand={"am": {("a", "b"): 100, ("a", "c"): 50}}), False),
        (Scenario(demand_multiplier=1.01, demand_model=traffic.Elastic(-0.5, "base")), False),
    ],
)
def test_runs_are_comparable_if_they_carry_the_same_listed_trips(other, comparable):
    Path("line.csv").write_text("from,to,free_flow_time,capacity\na,b,5,100\nb,c,5,100\n")
    Path("cut.csv").write_text("from,to,free_flow_time\nb,c,inf\n")
    Path("slow.csv").write_text("from,to,free_flow_time\nb,c,9\n")
    periods = {"am": {("a", "b"): 100, ("b", "c"): 50}}
    results = Study("line.csv", periods, {"base": None, "other": other}).run("out")
    assert results.ok and results.compare("base", "other").comparable == comparable


def test_a_demand_model_pivots_on_the_scenario_that_it_is_set_against():
    model = traffic.Elastic(-0.5, "base")
    scenarios = {
        "2020": None,
        "build": Scenario("bypass.csv", demand={"am": LATER["am"]}, against="no build"),
        "no build": Scenario(demand={"am": LATER["am"]}, against="no build"),
    }
    keywords = {"gap": GAP, "toll_weight": 1, "demand_model": model}
    results = Study("links.csv", {"am": "am.csv"}, scenarios, **keywords).run("out")
    no_build = by_hand("no build", "am")
    induced = by_hand("build", "am", demand_model=traffic.Elastic(-0.5, no_build))
    assert results["no build", "am"].flow == pytest.approx(no_build.flow, abs=1e-2)
    assert results["build", "am"].flow == pytest.approx(induced.flow, abs=1e-2)

    scenarios["no build"] = Scenario(demand={"am": "pm.csv"}, against="no build")
    again = Study("links.csv", {"am": "am.csv"}, scenarios, **keywords).run("out")
    assert "2020" not in dict(again.solved) and {*dict(again.solved), *dict(again.failed)} == {
        "build",
        "no build",
    }


def test_runs_that_pivot_on_each_other_fail_by_name():
    scenarios = {"a": Scenario(against="b"), "b": Scenario(against="a")}
    study = Study("road.csv", {"am": ROAD}, scenarios, demand_model=traffic.Elastic(-0.5, "base"))
    assert "in turn pivots on this one" in study.run("out").failed["b", "am"]
    assert Study("road.csv", {"am": ROAD}, scenarios).run("out").ok


def test_a_run_with_other_classes_than_its_reference_starts_afresh(monkeypatch):
    monkeypatch.setattr(running, "_WORTH_A_WARM_START", 0.0)
    classes = [TrafficClass("car", ROAD), TrafficClass("lorry", ROAD, pce=2)]
    scenarios = {"base": None, "later": Scenario(demand={"am": classes})}
    results = Study("road.csv", {"am": ROAD}, scenarios).run("out")
    assert results["later", "am"].flow == pytest.approx([2700])


def test_a_new_weight_or_reference_solves_nothing_again():
    scenarios = {"a": None, "b": Scenario(demand_multiplier=2), "c": Scenario(demand_multiplier=2)}
    Study("road.csv", {"am": ROAD}, scenarios).run("out")
    scenarios["c"] = Scenario(demand_multiplier=2, against="b")
    results = Study("road.csv", {"am": Period(ROAD, weight=3)}, scenarios).run("out")
    assert not results.solved and results.daily("a").flow == pytest.approx([2700])
    assert summary_of("out")["scenarios"]["c"]["users_benefit"] == pytest.approx(0)


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.floats(0.1, 9), st.integers(1, 3000)), min_size=1, max_size=3))
def test_a_day_on_one_road_has_its_closed_form(tmp_path_factory, periods):
    named = {k: Period({("h", "w"): trips}, weight=w) for k, (w, trips) in enumerate(periods)}
    day = Study("road.csv", named).run(tmp_path_factory.mktemp("day")).daily("base")
    time = sum(w * trips * 10 * (1 + 0.15 * (trips / 1000) ** 4) for w, trips in periods)
    assert day.totals["total_time"] == pytest.approx(time)
    assert day.flow == pytest.approx([sum(w * trips for w, trips in periods)])


def test_select_links_are_added_over_the_day():
    results = forecast(outputs={"select_link": [(0, 1)]}).run("out")
    found = {period: by_hand("build", period).select_link((0, 1)) for period in WEIGHTS}
    flow = sum(weight * found[period]["flow"] for period, weight in WEIGHTS.items())
    assert results.daily("build").select_link["0>1"] == pytest.approx(flow, abs=0.05)
    written = sum(float(row["flow"]) for row in rows_of("out/build/select_link.csv"))
    assert written == pytest.approx(flow.sum(), abs=0.5)
    trips = sum(float(row["flow"]) for row in rows_of("out/build/select_link_pairs.csv"))
    assert trips == pytest.approx(flow[results.daily("build").links.index((0, 1))], abs=0.05)

    forecast().run("out")
    assert not list(Path("out").rglob("select_link*"))


def test_a_select_link_of_only_some_periods_gets_a_note():
    classes = [TrafficClass("car", ROAD), TrafficClass("lorry", ROAD, pce=2)]
    periods = {"am": Period(classes, weight=2, outputs={"select_link": [("h", "w")]}), "pm": ROAD}
    Study("road.csv", periods).run("out")
    assert summary_of("out")["notes"] == ["base: the day's select link h>w covers only am"]
    (row,) = rows_of("out/base/select_link.csv")
    assert [float(row[name]) for name in ("flow", "flow_car", "flow_lorry")] == [5400, 1800, 1800]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Period(ROAD, weight=0), "weight"),
        (lambda: Period(ROAD, weight=float("nan")), "weight"),
        (lambda: Scenario(demand="am.csv"), "demand must be a mapping from the names of periods"),
        (lambda: Scenario(demand=ROAD), "demand must be a mapping from the names of periods"),
        (lambda: Scenario(period_changes={"am": 3}), r"period_changes\['am'\]"),
        (lambda: Scenario(agaist="base"), "did you mean 'against'"),
        (lambda: Study("road.csv", {"am": ROAD}, {"s": Scenario(against="t")}), "no scenario 't'"),
        (
            lambda: Study("road.csv", {"am": ROAD}, {"s": Scenario(demand={"pm": ROAD})}),
            "no period 'pm'",
        ),
    ],
)
def test_bad_keywords_are_refused_by_name(make, message):
    with pytest.raises(OptionError, match=message):
        make()


@pytest.mark.parametrize(
    "demand",
    [
        '{ am = "both40.omx", pm = "both40.omx" }',
        '{ am = "am40.csv", pm = "pm40.omx" }',
        '{ am = { demand = "both40.omx", matrix = "am" }, pm = [{ name = "all", demand = "pm40.csv" }] }',
    ],
)
def test_a_file_has_the_same_keys(demand):
    write_matrices("both.omx", {"am": "am.csv", "pm": "pm.csv"})
    write_matrices("both40.omx", LATER)
    traffic.read_demand(LATER["pm"]).write("pm40.omx")
    Path("study.toml").write_text(f"""
        network = "links.csv"
        gap = {GAP}
        toll_weight = 1
        [periods]
        am = {{ demand = "both.omx", matrix = "am", weight = 2.5 }}
        pm = {{ demand = "both.omx", matrix = "pm", capacity_factor = 2 }}
        [scenarios.2020]
        [scenarios."no build"]
        demand = {demand}
        [scenarios.build]
        changes = "bypass.csv"
        demand = {demand}
        period_changes = {{ pm = "peak.csv" }}
        against = "no build"
    """)
    file = StudyFile(Path("study.toml"))
    assert not file.faults and file.study.run("from file").ok and forecast().run("out").ok
    expected = summary_of("out")["scenarios"]["build"]
    assert summary_of("from file")["scenarios"]["build"] == pytest.approx(expected, rel=1e-4)


def test_a_folder_opens_without_its_inputs():
    live = forecast(outputs={"select_link": [(0, 1)]}).run("out")
    expected = live["build", "pm"]
    shutil.copytree("out", "moved")
    for path in Path().glob("*.csv"):
        path.unlink()
    found = traffic.read_study("moved")
    assert found.ok and not found.solved and str(found) == str(live)
    assert (found.scenarios, found.periods, found.against) == (
        live.scenarios,
        live.periods,
        live.against,
    )
    day = found.daily("build")
    assert day.table() == live.daily("build").table()
    assert day.select_link["0>1"] == pytest.approx(live.daily("build").select_link["0>1"])
    assert str(found.compare("no build", "build")) == str(live.compare("no build", "build"))

    run = pickle.loads(pickle.dumps(found["build", "pm"]))
    for name in ("flow", "time", "cost", "volume_capacity", "shadow_price", "relative_gap"):
        assert getattr(run, name) == pytest.approx(getattr(expected, name))
    assert (
        run.network.links == expected.network.links
        and run.table().keys() == expected.table().keys()
    )
    assert traffic.compare(found["no build", "pm"], run).users_benefit > 0
    with pytest.raises(AttributeError, match="needs the study's inputs"):
        run.skims()


def test_counts_in_an_opened_folder_take_the_weighted_preloads():
    Path("road.csv").write_text("from,to,free_flow_time,capacity,preload\nh,w,10,1000,100\n")
    Study("road.csv", {"am": Period(ROAD, weight=2)}).run("out")
    day = traffic.read_study("out").daily("base")
    assert day.compare_counts({("h", "w"): 1}).flow == pytest.approx([2000])
    with pytest.raises(InputError, match="does not keep the links' capacity"):
        day.compare_counts({("h", "w"): 1}, by="capacity")


def test_a_released_folder_opens_without_its_inputs():
    shutil.copytree(STORED / "out", "old")
    found = traffic.read_study("old")
    written = summary_of("old")["scenarios"]["wider"]
    assert found.ok and found.against == {"base": "base", "wider": "base"}
    assert found.compare("base", "wider").users_benefit == pytest.approx(
        written.pop("users_benefit")
    )
    day = found.daily("wider")
    assert day.totals == pytest.approx(written)
    rows = rows_of("old/wider/daily.csv")
    assert day.flow == pytest.approx(np.array([row["flow"] for row in rows], float))
    assert list(map(str, day.link_ids)) == [row["link_id"] for row in rows]
    assert list(found["base", "am"].class_flow) == ["car", "lorry"]
    assert "preloads" in day.compare_counts({(1, 2): 4000}).notes[-1]


def test_a_folder_with_failed_or_altered_runs_says_which():
    scenarios = {
        "base": None,
        "tight": Scenario(hard_capacity=0.01),
        "more": Scenario(demand_multiplier=2),
    }
    Study("road.csv", {"am": ROAD}, scenarios).run("out")
    traffic.assign("road.csv", ROAD).write("out/more/am")
    found = traffic.read_study("out")
    assert not found.ok and found.daily("base").flow == pytest.approx([900])
    assert "hard capacities" in found.failed["tight", "am"]
    with pytest.raises(InputError, match="no longer the file that the study wrote"):
        found["more", "am"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "has no study.json"),
        ("{", "damaged"),
        ("[]", "damaged"),
        ('{"format_version": 9}', "newer"),
    ],
)
def test_a_folder_that_holds_no_study_is_refused(text, message):
    if text:
        Path("study.json").write_text(text)
    with pytest.raises(InputError, match=message):
        traffic.read_study(".")
