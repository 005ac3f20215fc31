"""`choose_projects` judges each set as `assign` judges the network with the set's tables applied."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest
import random_projects
from roads import read_csv

from pyomo_splt import InputError, traffic
from pyomo_splt.cli import main
from pyomo_splt.core.budget import Budget
from pyomo_splt.traffic import TrafficClass
from pyomo_splt.traffic.projects.trials import Trials

HEADER = "link_id,from,to,free_flow_time,capacity"
ROADS = HEADER, "1,1,2,10,1000", "2,1,3,6,1000", "3,3,2,6,1000"
LANES = "link_id,from,to,length,free_speed,lanes,lane_capacity", "1,1,2,5,30,2,1000"
TRIPS = {(1, 2): 3000}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(*lines):
    return pd.read_csv(io.StringIO("\n".join(lines)), dtype=str)


def write(name, *lines):
    Path(name).write_text("\n".join(lines) + "\n")
    return name


def total_time(links, demand, *changes, **settings):
    network = traffic.read_network(links, changes=list(changes))
    return traffic.assign(network, demand, gap=1e-12, **settings).summary()["total_time"]


def choose(links, demand, projects, budget, **keywords):
    return traffic.choose_projects(links, demand, projects, budget, threads=1, **keywords)


def has_proved_a_bound(found):
    return found.status == "optimal" and "tried" not in found.message


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow
def test_seeded_lists_equal_trying_every_set(seed):
    assert random_projects.judge(seed) in ("bound", "every set")


@pytest.mark.parametrize(("column", "value"), [("lanes", 3), ("free_speed", 45)])
def test_a_project_may_add_a_lane_or_raise_a_speed(column, value):
    wanted = total_time(table(*LANES), TRIPS, table(f"link_id,{column}", f"1,{value}"))
    listed = table(f"project,cost,link_id,{column}", f"upgrade,1,1,{value}")
    found = choose(table(*LANES), TRIPS, listed, 1)
    assert found.total_time == pytest.approx(wanted)
    assert has_proved_a_bound(found)


def test_lanes_and_the_capacity_of_a_lane_multiply():
    listed = table("project,cost,link_id,lanes,lane_capacity", "better,1,1,,1200", "more,1,1,4,")
    found = choose(table(*LANES), TRIPS, listed, 2)
    assert found.total_time == pytest.approx(3000 * 10 * (1 + 0.15 * (3000 / 4800) ** 4))
    assert has_proved_a_bound(found)


def test_a_project_may_undo_an_earlier_one():
    listed = table("project,cost,link_id,capacity", "narrow,1,1,500", "restore,1,1,1000")
    found = choose(table(*ROADS), TRIPS, listed, 2)
    assert found.chosen == []
    times = {tuple(names): time for names, time in found.next_best}
    assert times["narrow", "restore"] == pytest.approx(found.total_time)


@pytest.mark.parametrize(
    ("column", "value"), [("toll_truck", 9), ("allowed_uses", "hov"), ("max_flow", 400)]
)
def test_a_project_may_change_a_class_toll_access_or_a_limit(column, value):
    classes = [TrafficClass(name, {(1, 2): 600}) for name in ("hov", "truck")]
    listed = table(f"project,cost,link_id,{column}", f"managed,1,1,{value}")
    found = choose(table(*ROADS), classes, listed, 1, toll_weight=1)
    before = total_time(table(*ROADS), classes, toll_weight=1)
    change = table(f"link_id,{column}", f"1,{value}")
    after = total_time(table(*ROADS), classes, change, toll_weight=1)
    assert (found.status, found.message) == ("optimal", "all 2 designs were tried")
    assert abs(before - after) > 1
    assert found.benefit_alone["managed"] == pytest.approx(before - after, rel=1e-5)


def test_a_project_may_change_a_column_that_a_formula_reads():
    links = table(f"{HEADER},delay,signals", "1,1,2,10,1000,town,4")
    delays = {"town": "free_flow_time + signals * flow / capacity"}
    listed = table("project,cost,link_id,signals", "bridge,1,1,1")
    found = choose(links, TRIPS, listed, 1, delays=delays)
    assert found.total_time == pytest.approx(3000 * (10 + 3))


def test_a_project_that_is_not_built_leaves_the_traffic_alone():
    links = table(f"{HEADER},allowed_uses", "1,1,2,10,1000,auto", "2,1,2,30,1000,")
    listed = table(f"project,cost,{HEADER},allowed_uses", "pool lane,100,3,2,1,5,1000,hov")
    classes = [TrafficClass("sov", {(1, 2): 100}), TrafficClass("hov", {(1, 2): 500})]
    found = choose(links, classes, listed, 0)
    assert found.chosen == []
    assert found.total_time == pytest.approx(total_time(links, classes))


def test_two_widths_of_one_new_road_are_not_two_roads():
    listed = table(f"project,cost,{HEADER}", "narrow,10,9,2,4,3,500", "wide,18,9,2,4,3,1000")
    found = choose(table(*ROADS, "4,2,4,9,500"), {(1, 4): 2000}, listed, 30)
    assert found.chosen == ["wide"]
    assert any("narrow and wide name one road" in note for note in found.notes)


def test_a_project_may_widen_a_road_that_an_earlier_one_adds():
    rows = "road,1,9,1,2,5,500", "wider,1,9,,,,2000"
    found = choose(table(*ROADS), TRIPS, table(f"project,cost,{HEADER}", *rows), 2)
    assert found.chosen == ["road", "wider"]
    assert found.benefit_alone["wider"] is None
    assert any("wider can be built only with an earlier one" in note for note in found.notes)
    with pytest.raises(InputError, match="has no link 9"):
        choose(table(*ROADS), TRIPS, table(f"project,cost,{HEADER}", *rows[::-1]), 2)


def test_turns_and_closures_may_name_a_projects_link():
    listed = table(f"project,cost,{HEADER}", "slip,1,9,3,2,1,900", "link,1,10,3,4,1,900")
    classes = [TrafficClass("car", TRIPS), TrafficClass("hgv", {(1, 2): 300}, closed=[9])]
    turns = {(2, 9): 2.0, (2, 3): 1.0}
    found = choose(table(*ROADS), classes, listed, 1, turns=turns)
    after = total_time(table(*ROADS), classes, table(HEADER, "9,3,2,1,900"), turns=turns)
    open_to_all = [classes[0], TrafficClass("hgv", {(1, 2): 300})]
    before = total_time(table(*ROADS), open_to_all, turns={(2, 3): 1.0})
    assert found.total_time == pytest.approx(after)
    assert found.benefit_alone["slip"] == pytest.approx(before - after, rel=1e-5)
    with pytest.raises(InputError, match="has no link 77"):
        choose(table(*ROADS), classes, listed, 1, turns={(2, 77): 2.0})


@pytest.mark.parametrize("drop", [False, True])
def test_a_new_zone_must_be_served(drop):
    listed = table(f"project,cost,{HEADER}", "estate,2,9,2,7,1,900", "wider,1,1,,,,2000")
    trips = TRIPS | {(1, 7): 100}
    found = choose(table(*ROADS), trips, listed, 2, drop_unreachable=drop)
    assert found.chosen == ["estate"]
    with pytest.raises(InputError, match="no set of projects within the budget"):
        choose(table(*ROADS), trips, listed, 1, drop_unreachable=drop)


def test_a_closure_that_sends_trips_through_a_centroid_is_judged_as_assign_judges_it():
    links = table(
        HEADER,
        "1,1,10,1,9000",
        "2,10,11,10,1000",
        "3,11,2,1,9000",
        "4,10,3,1,9000",
        "5,3,11,1,9000",
    )
    nodes = write("nodes.csv", "node_id,is_centroid", "1,1", "2,1", "3,1", "10,0", "11,0")
    network = traffic.read_network(links, nodes=nodes)
    found = choose(network, {(1, 2): 500}, table("project,cost,link_id,capacity", "shut,1,2,0"), 1)
    shut = traffic.read_network(links, nodes=nodes, changes=table("link_id,capacity", "2,0"))
    assert found.chosen == ["shut"]
    wanted = traffic.assign(shut, {(1, 2): 500}).summary()["total_time"]
    assert found.total_time == pytest.approx(wanted)


def test_under_logit_a_shorter_time_makes_a_route_efficient():
    links = table(HEADER, "1,1,2,10,1000", "2,1,3,12,2000", "3,3,2,2,2000")
    trips, logit = {(1, 2): 2000}, traffic.Logit(0.5)
    wanted = total_time(links, trips, table("link_id,free_flow_time", "2,6"), route_choice=logit)
    listed = table("project,cost,link_id,free_flow_time", "quicker,1,2,6")
    found = choose(links, trips, listed, 1, route_choice=logit)
    assert found.chosen == ["quicker"]
    assert found.total_time == pytest.approx(wanted, rel=1e-5)


def test_a_demand_model_and_classes_of_two_sizes_have_assigns_total_time():
    model = traffic.ModeChoice(0.2, {(1, 2): 8})
    classes = [
        TrafficClass("car", {(1, 2): 2000}),
        TrafficClass("hgv", {(1, 2): 1000}, pce=2.5, demand_model=model),
    ]
    found = choose(
        table(*ROADS), classes, table("project,cost,link_id,capacity", "widen,1,1,1800"), 1
    )
    wanted = total_time(table(*ROADS), classes, table("link_id,capacity", "1,1800"))
    assert found.total_time == pytest.approx(wanted, rel=1e-5)


def test_driving_people_off_the_road_is_no_benefit():
    links, trips = table(HEADER, "1,1,2,20,1000"), {(1, 2): 2000}
    listed = table("project,cost,link_id,capacity", "widen,1,1,2000", "narrow,1,1,500")
    model = traffic.ModeChoice(0.1, {(1, 2): 30})
    found = choose(links, trips, listed, 1, demand_model=model)
    before = traffic.assign(links, trips, demand_model=model, gap=1e-12)
    assert (found.chosen, found.criterion) == (["widen"], "users_benefit")
    assert found.users_benefit == pytest.approx(traffic.compare(before, found.result).users_benefit)
    assert found.benefit_alone["narrow"] > 0 > found.users_benefit_alone["narrow"]
    assert "users' benefit" in str(found) and any("users' benefit" in note for note in found.notes)
    found.write("out")
    assert (
        json.loads(Path("out/projects.json").read_text("utf-8"))["next_best"][1]["users_benefit"]
        < 0
    )
    assert float(read_csv("out/projects.csv")[0]["users_benefit_within"]) > 0


def test_the_chosen_sets_links_lack_the_rejected_roads():
    listed = table(f"project,cost,{HEADER}", "a,10,9,1,2,3,500", "b,99,10,1,2,1,900")
    choose(table(*ROADS), TRIPS, listed, 10).write("out")
    assert [row["link_id"] for row in read_csv("out/links.csv")] == ["1", "2", "3", "9"]


def test_the_command_compares_counts():
    files = [
        write("links.csv", *ROADS),
        write("trips.csv", "origin,destination,trips", "1,2,1500"),
        write("p.csv", "project,cost,link_id,capacity", "a,1,1,2000"),
    ]
    words = ["projects", *files, "--budget", "1", "--counts", "seen.csv", "--out", "out"]
    write("seen.csv", "link_id,count", "1,900")
    assert main(words) == 0
    assert float(read_csv("out/counts.csv")[0]["flow"]) == pytest.approx(1500)


def test_no_benefit_is_worked_out_after_the_time_limit(monkeypatch):
    """The clock here counts trials, 100 seconds for each."""
    tried = []
    try_one = Trials._try

    def counted(self, job, deadline):
        tried.append(job)
        return try_one(self, job, deadline)

    monkeypatch.setattr(Trials, "_try", counted)
    monkeypatch.setattr(Budget, "elapsed", property(lambda _: 100.0 * len(tried)))
    rows = (f"p{k},1,{1 + k % 3},{400 + 100 * k}" for k in range(6))
    listed = table("project,cost,link_id,max_flow", *rows)
    found = choose(table(*ROADS), {(1, 2): 700}, listed, 3, time_limit=250)
    assert found.status == "time_limit"
    assert len(tried) == 3
    assert None in found.benefit_alone.values()
    assert any("before every benefit was worked out" in note for note in found.notes)


def test_with_no_time_nothing_is_built_and_nothing_is_claimed():
    listed = table("project,cost,link_id,capacity", "a,1,1,2000", "b,1,1,3000")
    found = choose(table(*ROADS), TRIPS, listed, 2, time_limit=0)
    assert (found.status, found.chosen, found.lower_bound) == ("time_limit", [], None)
    assert found.total_time == pytest.approx(total_time(table(*ROADS), TRIPS))
    assert found.benefit_alone == {"a": None, "b": None}


@pytest.mark.parametrize("model", [None, traffic.ModeChoice(0.1, {(1, 2): 30})])
def test_rebuilt_trials_resume_from_their_own_checkpoint(model):
    def run(toll=3, **keywords):
        listed = table("project,cost,link_id,toll_car", f"a,1,1,{toll}", "b,1,2,2", "c,1,3,1")
        classes = [TrafficClass("car", TRIPS, toll_weight=1, demand_model=model)]
        return choose(table(*ROADS), classes, listed, 2, **keywords)

    whole = run()
    assert run(checkpoint="search.npz", iteration_limit=3).status == "iteration_limit"
    lines = []
    again = run(checkpoint="search.npz", tee=lines.append)
    assert any("3 trials done" in line for line in lines)
    assert again.total_time == pytest.approx(whole.total_time)
    with pytest.raises(InputError, match="another problem"):
        run(toll=4, checkpoint="search.npz")


@pytest.mark.parametrize(
    "where",
    [
        {"threads": 2},
        pytest.param({"workers": 1, "dashboard_address": "127.0.0.1:0"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_rebuilt_trials_are_spread(where):
    listed = table("project,cost,link_id,max_flow,capacity", "a,1,1,1200,", "b,1,2,,2000")
    given = table(*ROADS), TRIPS, listed, 2
    model = traffic.ModeChoice(0.1, {(1, 2): 30})
    found = traffic.choose_projects(*given, demand_model=model, **where)
    assert found.users_benefit == pytest.approx(choose(*given, demand_model=model).users_benefit)


def test_a_project_may_change_a_streets_direction():
    links = table(f"{HEADER},dir", "1,1,2,10,1000,0", "2,2,3,2,1000,1", "3,3,1,2,1000,1")
    trips = {(1, 2): 500, (2, 1): 500, (1, 3): 100}

    def network(*changes):
        return traffic.read_network(links, columns={"direction": "dir"}, changes=list(changes))

    listed = table("project,cost,link_id,dir", "one way,1,1,1", "both ways,1,3,0")
    found = choose(network(), trips, listed, 2)
    built = traffic.assign(network(table("link_id,dir", "3,0")), trips, gap=1e-12)
    assert found.chosen == ["both ways"]
    assert found.result.network.links == built.network.links
    assert found.total_time == pytest.approx(built.summary()["total_time"])
