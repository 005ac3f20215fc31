"""Changing any one field of any input changes a run's digest. Moving its file does not."""

import shutil
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stored_studies import NETWORKS, STUDIES, TRIPS, write_files

from pyomo_splt import traffic
from pyomo_splt.core.options import DECLARED
from pyomo_splt.traffic import Elastic, Gravity, Logit, ModeChoice, Period, Scenario, Study
from pyomo_splt.traffic.data.formulas import Formula
from pyomo_splt.traffic.studies.definitions import _KEYWORDS, _REFUSED, Wanted


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files()


def digest_of(network="plain.csv", period=TRIPS, scenario=None, **settings):
    plan = Study(network, {"am": period}, {"base": scenario}, **settings)._plan()
    assert not plan.faults
    return plan.runs["base", "am"].digest


def altered(value):
    """Yield the path to each field within the value, and a copy in which only that field differs."""
    if is_dataclass(value):
        for field in fields(value):
            if field.compare:
                for path, other in altered(getattr(value, field.name)):
                    yield f".{field.name}{path}", replace(value, **{field.name: other})
    elif isinstance(value, Formula):
        yield "", Formula(value.name, value.text + " + 1")
    elif hasattr(value, "_fields"):
        for name in set(value._fields) - {"where"}:
            for path, other in altered(getattr(value, name)):
                yield f".{name}{path}", value._replace(**{name: other})
    elif isinstance(value, dict) and value:
        key = next(iter(value))
        yield "", {name: part for name, part in value.items() if name != key}
        if not isinstance(value[key], str):  # Such as the message for a blank.
            for path, other in altered(value[key]):
                yield f"[{key!r}]{path}", value | {key: other}
    elif isinstance(value, list | tuple) and value:
        for path, other in altered(value[-1]):
            yield f"[-1]{path}", type(value)([*value[:-1], other])
    elif isinstance(value, np.ndarray):
        other = value.copy()
        other.flat[-1] = "other" if value.dtype.kind == "U" else value.flat[-1] != 1
        yield "", other
    elif isinstance(value, set):
        yield "", value | {"other"}
    elif isinstance(value, str):
        yield "", value + "x"
    elif isinstance(value, int | float):
        yield "", type(value)(value != 1)
    elif value is None:
        yield "", [1]


@pytest.mark.parametrize("kind", NETWORKS)
def test_every_field_of_a_network_counts(kind):
    network = NETWORKS[kind]()
    digests = {path: digest_of(other) for path, other in altered(network)}
    before = digest_of(network)
    assert len(digests) > 20
    assert [path for path, digest in digests.items() if digest == before] == []


def test_what_decides_how_further_files_are_read_counts():
    Path("two.csv").write_text("from,to,count,mon,tue\n1,2,800,700,600\n")
    Path("fees.csv").write_text("from,via,to,penalty,mon,tue\n1,3,2,1,2,3\n")
    period = Period(TRIPS, counts="two.csv", turns="fees.csv")
    readings = [{}, {"encoding": "latin-1"}]
    for name in ("counts.count", "turns.penalty"):
        readings += [{"columns": {name: day}} for day in ("mon", "tue")]
    digests = {digest_of(traffic.read_network("plain.csv", **each), period) for each in readings}
    assert len(digests) == len(readings)


def test_the_order_of_zones_counts():
    network = replace(NETWORKS["plain"](), zones={1: [1], 2: [2]})
    reordered = replace(network, zones=dict(reversed(network.zones.items())))
    assert digest_of(network) != digest_of(reordered)


def test_every_field_of_a_demand_counts():
    demand = traffic.read_demand(TRIPS)
    others = [other for path, other in altered(demand) if not path.startswith("._")]
    others.append(replace(demand, defaults={"demand_multiplier": 2.0}))
    assert len({digest_of(period=each) for each in [demand, *others]}) == 6


def test_every_field_of_a_class_counts():
    others = {
        "name": "van",
        "demand": {(1, 2): 1},
        "pce": 2,
        "toll_weight": 1,
        "distance_weight": 1,
        "closed": [3],
        "use": "auto",  # Unlike the default, it does not give way to a use named car.
        "demand_model": Gravity(0.1),
        "route_choice": Logit(1),
        "toll_column": "length",
        "max_speed": 30,
    }
    assert others.keys() == {field.name for field in fields(traffic.TrafficClass)}
    car = traffic.TrafficClass("car", TRIPS)
    classes = [car, *(replace(car, **{name: value}) for name, value in others.items())]
    assert len({digest_of(period=[each]) for each in classes}) == len(classes)


def test_every_field_of_a_demand_model_counts():
    costs = [TRIPS, "fares.csv", np.ones((3, 3)), np.full((3, 3), 2.0)]
    models = [Gravity(0.1), Gravity(0.2), Gravity(0.1, "origins")]
    models += [ModeChoice(0.2, TRIPS), Elastic(-2, TRIPS)]
    for each in costs:
        models += [Gravity(0.1, base=each), ModeChoice(0.1, each), Elastic(-1, each)]
    assert len({digest_of(demand_model=model) for model in models}) == len(models)


def test_every_setting_and_option_counts_wherever_it_is_given():
    others = {
        name: option.default * 1.01
        for name, option in DECLARED.items()
        if isinstance(option.default, float)
    }
    others |= dict.fromkeys(["drop_unreachable", "through_zones", "ban_u_turns"], True)
    others |= dict.fromkeys(["listed_turns_only", "accelerate"], True)
    others |= dict.fromkeys(["toll_weight", "distance_weight", "demand_multiplier", "gap"], 2)
    others |= dict.fromkeys(["hard_capacity", "abs_gap", "time_limit", "iteration_limit"], 2)
    others |= {
        "threads": 2,
        "line_search_steps": 2,
        "objective": "so",
        "zone_nodes": "all",
        "algorithm": "fw",
        "subsolver": "highs",
        "turns": "turns.csv",
        "delays": {"bpr": "t0 + flow"},
        "demand_model": Gravity(0.1),
        "route_choice": Logit(1),
        "outputs": {"routes": True},
    }
    before = digest_of()
    for name in _KEYWORDS - _REFUSED.keys():
        given = {name: others[name]}
        assert digest_of(**given) != before
        assert digest_of(period=Period(TRIPS, **given)) != before
        assert digest_of(scenario=Scenario(**given)) != before


def test_every_output_counts():
    others = {name: True for name, default in Wanted._field_defaults.items() if default is False}
    others |= {"skims": "csv", "demand": "csv", "intrazonal": 0.5, "by": "toll"}
    others |= {"select_link": 1, "select_any": [[1]], "select_all": [[1]]}
    others |= {"counts": "counts.csv", "subarea": [1], "skim_columns": ["toll"]}
    outputs = [{}, *({name: others[name]} for name in Wanted._fields), {"subarea": [2]}]
    for middle in (1, 2):  # A long series prints only its ends.
        outputs.append({"select_link": pd.Series([3] * 50 + [middle] + [3] * 50)})
    assert len({digest_of(outputs=each) for each in outputs}) == len(outputs)


@pytest.mark.parametrize(
    ("keyword", "header", "rows"),
    [
        ("turns", "from,via,to,penalty,class", "1,3,2,1, 1,2,1,1, 1,3,2,2, 1,3,2,ban, 1,3,2,1,all"),
        ("counts", "from,to,count,class,screenline", "1,2,8,, 2,1,8,, 1,2,9,, 1,2,8,all, 1,2,8,,s"),
        ("changes", "from,to,capacity,toll", "1,2,5, 2,1,5, 1,2,6, 1,2,5,1 1,2,,5"),
    ],
)
def test_every_cell_of_a_table_counts(keyword, header, rows):
    digests = {digest_of()}
    for row in rows.split():
        Path("table.csv").write_text(f"{header}\n{row}\n")
        digests.add(digest_of(period=Period(TRIPS, **{keyword: "table.csv"})))
    assert len(digests) == 1 + len(rows.split())


def test_the_capacity_factor_and_the_order_of_changes_count():
    periods = [TRIPS, Period(TRIPS, 2)]
    periods += [Period(TRIPS, changes=["toll.csv", "road.csv"][::way]) for way in (1, -1)]
    assert len({digest_of(period=period) for period in periods}) == len(periods)


def test_the_places_of_files_do_not_count(tmp_path):
    def digests(place):
        networks = [place / name for name in ("gmns", "lanes.csv", "town_net.tntp")]
        tables = {"changes": "toll.csv", "counts": "counts.csv", "turns": "turns.csv"}
        period = Period(place / "fares.csv", **{key: place / name for key, name in tables.items()})
        return [digest_of(network, period) for network in networks]

    moved = shutil.copytree(tmp_path, tmp_path.with_name(tmp_path.name + " moved"))
    assert digests(tmp_path) == digests(moved)


@pytest.mark.parametrize("kind", STUDIES)
def test_inputs_that_are_read_again_have_the_same_digests(kind):
    first, second = (STUDIES[kind]()._plan().runs for _ in range(2))
    assert [run.digest for run in first.values()] == [run.digest for run in second.values()]
