"""A study's choice of projects equals trying every set with plain `assign`."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pyomo_splt import InputError, OptionError, cli, traffic

ENDS = [(1, 2), (2, 4), (1, 3), (3, 4), (2, 3), (4, 2), (2, 1), (4, 3), (3, 1)]
LINKS = pd.DataFrame(ENDS, columns=["from", "to"]).assign(free_flow_time=10.0, capacity=1000.0)
PROJECTS = pd.DataFrame(
    [
        ("in", 5, 1, 2, None, 2000),
        ("out", 5, 2, 1, None, 2000),
        ("bypass", 8, 1, 4, 18, 500),
    ],
    columns=["project", "cost", "from", "to", "free_flow_time", "capacity"],
)
AM = {(1, 4): 2600, (1, 2): 400}
PM = {(4, 1): 2300, (2, 1): 500}


def changes(*ends, **cells):
    return pd.DataFrame([{"from": ends[0], "to": ends[1], **cells}])


def affordable(projects, budget):
    cost = projects.groupby("project", sort=False)["cost"].first()
    for size in range(len(cost) + 1):
        for names in itertools.combinations(cost.index, size):
            if cost[list(names)].sum() <= budget:
                yield names


def rows_of(projects, names):
    return [projects[projects.project == n].drop(columns=["project", "cost"]) for n in names]


def by_hand(links, tables, factor, demand, **settings):
    network = traffic.read_network(links, changes=tables or None)
    network.capacity = network.capacity * factor
    network.beta = np.where(np.asarray(network.delay) == "akcelik", factor, 1) * network.beta
    return traffic.assign(network, demand, gap=1e-11, **settings)


def time_of(result):
    return result.summary()["total_time"]


@pytest.mark.parametrize("seed", range(2))
def test_the_choice_equals_trying_every_set(seed):
    random = np.random.default_rng(seed)
    count = len(ENDS)
    is_akcelik = random.random(count) < 0.5
    links = LINKS.assign(
        free_flow_time=random.uniform(5, 15, count),
        capacity=random.uniform(600, 1400, count),
        delay=np.where(is_akcelik, "akcelik", "bpr"),
        alpha=np.where(is_akcelik, 0.4, 0.15),
        beta=np.where(is_akcelik, 60.0, 4.0),
    )
    projects = pd.DataFrame(
        [
            {"project": "in", "from": 1, "to": 2, "capacity": 2200},
            {"project": "out", "from": 4, "to": 3, "capacity": 2200},
            {"project": "faster", "from": 1, "to": 2, "free_flow_time": 4},
            {"project": "bypass", "from": 1, "to": 4, "free_flow_time": 16, "capacity": 400}
            | {"delay": "akcelik", "alpha": 0.4, "beta": 60},
            {"project": "back", "from": 4, "to": 1, "free_flow_time": 16, "capacity": 500},
        ]
    ).assign(cost=random.integers(3, 8, 5))
    budget = 11

    def trips(pairs, factor):
        listed = {pair: factor * n * random.uniform(0.5, 1) for pair, n in pairs.items()}
        if seed % 2:
            return listed
        lorries = {pair: 0.1 * n for pair, n in listed.items()}
        return [traffic.TrafficClass("car", listed), traffic.TrafficClass("lorry", lorries, pce=2)]

    factor = dict(zip(["am", "pm", "night"], random.uniform(0.5, 3, 3), strict=True))
    weight = dict(zip(factor, random.uniform(0.3, 4, 3), strict=True))
    demand = {"am": trips(AM, factor["am"]), "pm": trips(PM, factor["pm"]), "night": trips(AM, 0.3)}
    later_pm = trips(PM, 1.2 * factor["pm"])
    # All four kinds of change name the link from 1 to 2, so their order matters.
    of_period = changes(1, 2, capacity=500, free_flow_time=14)
    of_scenario = changes(1, 2, capacity=700, toll=1)
    of_both = changes(1, 2, capacity=900)
    periods = {name: traffic.Period(demand[name], factor[name], weight[name]) for name in factor}
    periods["am"] = traffic.Period(
        demand["am"], factor["am"], weight["am"], changes=of_period, demand_multiplier=0.9
    )
    later = traffic.Scenario(
        of_scenario, demand={"pm": later_pm}, period_changes={"am": of_both}, demand_multiplier=1.1
    )
    toll_weight = seed % 3
    study = traffic.Study(links, periods, {"now": None, "later": later}, toll_weight=toll_weight)
    runs = {
        "am": ([of_period, of_scenario, of_both], demand["am"], 0.9 * 1.1),
        "pm": ([of_scenario], later_pm, 1.1),
        "night": ([of_scenario], demand["night"], 1.1),
    }
    times = {
        names: {
            period: time_of(
                by_hand(
                    links,
                    tables + rows_of(projects, names),
                    factor[period],
                    its_trips,
                    demand_multiplier=multiplier,
                    toll_weight=toll_weight,
                )
            )
            for period, (tables, its_trips, multiplier) in runs.items()
        }
        for names in affordable(projects, budget)
    }
    day = {names: sum(weight[p] * own[p] for p in weight) for names, own in times.items()}
    ranked = sorted(day.values())

    log = []
    choice = study.choose_projects(projects, budget, "later", tee=log.append)
    assert "branch and bound" in "\n".join(log)
    assert choice.status == "optimal"
    chosen = tuple(choice.chosen)
    assert (choice.total_time, day[chosen]) == pytest.approx((ranked[0], ranked[0]), rel=1e-6)
    assert choice.lower_bound == pytest.approx(ranked[0], rel=1e-6)
    assert [time for _, time in choice.next_best] == pytest.approx(ranked[1:4], rel=1e-6)
    assert {p: time_of(r) for p, r in choice.results.items()} == pytest.approx(times[chosen])
    for name, saved in choice.benefit_alone.items():
        assert saved == pytest.approx(day[()] - day[name,], abs=1e-6 * ranked[0])

    # A search that ends early has only its cuts for a bound.
    early = study.choose_projects(projects, budget, "later", next_best=0, gap=0.5)
    assert 0 < early.lower_bound <= ranked[0] * (1 + 1e-7)


@pytest.mark.parametrize("against", ["now", "later", "between"])
def test_a_demand_model_pivots_on_the_reference_without_projects(against):
    model = traffic.Elastic(-0.5, base="base")
    works = changes(1, 3, capacity=600)
    toll = changes(3, 4, free_flow_time=13)
    periods = {"am": traffic.Period(AM, 1.2, 2, demand_model=model), "pm": traffic.Period(PM, 0.9)}
    scenarios = {"now": None, "between": toll, "later": traffic.Scenario(works, against=against)}
    choice = traffic.Study(LINKS, periods, scenarios, gap=1e-11).choose_projects(
        PROJECTS, 10, "later"
    )

    reference = by_hand(LINKS, [works] if against == "later" else [], 1.2, AM)
    if against == "between":
        reference = by_hand(LINKS, [toll], 1.2, AM, demand_model=replace(model, base=reference))

    def day(names):
        tables = [works, *rows_of(PROJECTS, names)]
        am = by_hand(LINKS, tables, 1.2, AM, demand_model=replace(model, base=reference))
        return am, by_hand(LINKS, tables, 0.9, PM)

    before = day(())
    gains = {}
    for names in affordable(PROJECTS, 10):
        am, pm = map(traffic.compare, before, day(names))
        gains[names] = 2 * am.users_benefit + pm.users_benefit
    assert (choice.criterion, choice.lower_bound) == ("users_benefit", None)
    assert tuple(choice.chosen) == max(gains, key=gains.get)
    assert choice.users_benefit == pytest.approx(max(gains.values()), rel=1e-5)
    alone = {name: gains[name,] for name in PROJECTS.project}
    assert choice.users_benefit_alone == pytest.approx(alone, rel=1e-5)


def test_a_turn_may_name_a_link_that_a_project_adds():
    turns = {(1, 4, 2): "ban"}
    trips = {(1, 2): 6000, (1, 4): 500}
    study = traffic.Study(LINKS, {"am": traffic.Period(trips, 2, turns=turns), "pm": PM})
    choice = study.choose_projects(PROJECTS[2:], 8)
    bypass = rows_of(PROJECTS, ["bypass"])
    banned = time_of(by_hand(LINKS, bypass, 2, trips, turns=turns))
    assert time_of(by_hand(LINKS, bypass, 2, trips)) < 0.99 * banned
    assert time_of(choice.results["am"]) == pytest.approx(banned)


def test_a_set_must_serve_every_period():
    roads = pd.DataFrame(
        [("east", 1, 4, 5, 3, 900), ("west", 1, 1, 6, 3, 900), ("in", 1, 1, 2, None, 3000)],
        columns=PROJECTS.columns,
    )
    periods = {"am": AM | {(1, 5): 10}, "pm": {(4, 6): 10}, "night": {(1, 2): 0}}
    study = traffic.Study(LINKS, periods)
    assert study.choose_projects(roads, 2).chosen == ["east", "west"]
    with pytest.raises(InputError, match="no set of projects within the budget"):
        study.choose_projects(roads, 1)
    with pytest.raises(InputError, match="period 'pm': "):
        study.choose_projects(roads[roads.project != "west"], 2)
    choice = traffic.Study(LINKS, periods, demand_model=traffic.Gravity(0.1)).choose_projects(
        roads, 3
    )
    assert any("over building east, west, in alone" in note for note in choice.notes)


def test_a_period_with_no_bound_leaves_the_day_with_the_right_choice():
    logit = traffic.Logit(0.3)
    periods = {"am": traffic.Period(AM, 1.1, route_choice=logit), "pm": traffic.Period(PM, 0.8, 3)}
    choice = traffic.Study(LINKS, periods).choose_projects(PROJECTS, 8, threads=2)
    day = {
        names: time_of(by_hand(LINKS, rows_of(PROJECTS, names), 1.1, AM, route_choice=logit))
        + 3 * time_of(by_hand(LINKS, rows_of(PROJECTS, names), 0.8, PM))
        for names in affordable(PROJECTS, 8)
    }
    assert tuple(choice.chosen) == min(day, key=day.get)
    assert choice.total_time == pytest.approx(min(day.values()), rel=1e-6)


def test_a_checkpoint_is_of_one_day(tmp_path):
    model = traffic.Elastic(-0.5, base="base")  # Its costs are solved anew for each search.

    def choose(tee=False, **pm):
        am = traffic.Period(AM, demand_model=model)
        study = traffic.Study(LINKS, {"am": am, "pm": traffic.Period(**{"demand": PM} | pm)})
        return study.choose_projects(PROJECTS[:2], 5, checkpoint=tmp_path / "search", tee=tee)

    first = choose()
    log = []
    assert choose(log.append).chosen == first.chosen
    assert any(line.startswith("resuming") for line in log)
    for other in (
        {"weight": 2},
        {"capacity_factor": 2},
        {"demand": PM | {(2, 1): 501}},
        {"changes": changes(4, 3, capacity=900)},
    ):
        with pytest.raises(InputError, match="another"):
            choose(**other)


def test_what_cannot_be_honoured_is_named(tmp_path):
    periods = {"am": traffic.Period(AM, 2, iteration_limit=1), "pm": PM}
    scenarios = {"now": None, "faulty": tmp_path / "missing.csv"}
    study = traffic.Study(LINKS, periods, scenarios, outputs={"routes": True})
    with pytest.raises(OptionError, match="no scenario 'later', only now, faulty"):
        study.choose_projects(PROJECTS, 5, "later")
    with pytest.raises(OptionError, match="toll_weight must be given to the study"):
        study.choose_projects(PROJECTS, 5, toll_weight=1)
    with pytest.raises(OptionError, match="budget"):
        study.choose_projects(PROJECTS, -1)
    with pytest.raises(InputError, match=r"period 'am': .*missing\.csv"):
        study.choose_projects(PROJECTS, 5, "faulty")
    choice = study.choose_projects(PROJECTS.assign(preload=[0, 0, 50]), 5)
    notes = "\n".join(choice.notes)
    assert "now / am: the search solves each set of projects exactly" in notes
    assert "now / am: the capacity factor of 2 does not multiply the preloads" in notes
    assert "the study's outputs are not written" in notes
    with pytest.raises(OptionError, match="counts"):
        choice.write(tmp_path, counts={(1, 2): 5})


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LINKS.to_csv("links.csv", index=False)
    PROJECTS.to_csv("projects.csv", index=False)
    for name, trips in (("am", AM), ("pm", PM)):
        rows = [f"{origin},{destination},{n}" for (origin, destination), n in trips.items()]
        (tmp_path / f"{name}.csv").write_text("\n".join(["origin,destination,trips", *rows]))
    lines = [
        'network = "links.csv"',
        'periods."7:00" = { demand = "am.csv", capacity_factor = 1.5 }',
        'periods.pm = { demand = "pm.csv", weight = 2.5 }',
        'scenarios.now = ""',
        'scenarios."2040 no build" = { demand_multiplier = 1.2 }',
    ]
    (tmp_path / "study.toml").write_text("\n".join(lines))
    return tmp_path


def test_the_command_writes_a_folder_for_each_period(files, capsys):
    words = ["projects", "study.toml", "--budget", "5", "projects.csv"]
    assert cli.main([*words, "--scenario", "2040 no build", "--time-limit=600"]) == 0
    assert "optimal: build out" in capsys.readouterr().out
    summary = json.loads((files / "results" / "projects.json").read_text())
    assert (summary["format_version"], summary["scenario"]) == (1, "2040 no build")
    built = rows_of(PROJECTS, ["out"])
    am = time_of(by_hand(LINKS, built, 1.5, AM, demand_multiplier=1.2))
    pm = time_of(by_hand(LINKS, built, 1, PM, demand_multiplier=1.2))
    assert summary["total_time"] == pytest.approx(am + 2.5 * pm)
    assert [row["folder"] for row in summary["periods"]] == ["7%3A00", "pm"]
    for row, time in zip(summary["periods"], (am, pm), strict=True):
        written = json.loads((files / "results" / row["folder"] / "summary.json").read_text())
        assert (row["total_time"], written["total_time"]) == pytest.approx((time, time))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("study.toml projects.csv --objective ue --two-way", "leave out --objective, --two-way"),
        ("study.toml projects.csv --counts=am.csv", "leave out --counts"),
        ("study.toml am.csv projects.csv", "and no demand"),
        ("study.toml", "a table of projects"),
        ("links.csv am.csv projects.csv --scenario now", "--scenario needs a study's file"),
    ],
)
def test_the_command_refuses_what_the_file_settles(files, capsys, words, message):
    assert cli.main(["projects", *words.split(), "--budget", "5"]) == 2
    assert message in capsys.readouterr().err
