"""A public keyword refuses a value of the wrong type by name, and takes NumPy's scalars."""

import inspect
import json

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_splt
from pyomo_splt import InputError, OptionError, traffic
from pyomo_splt.core.options import DECLARED
from pyomo_splt.traffic.data.settings import SETTINGS

LINKS = pd.DataFrame(
    {"link_id": [1, 2, 3], "from": [1, 1, 3], "to": [2, 3, 2], "time": [10, 6, 6], "capacity": 1000}
)
TRIPS = {(1, 2): 2000}
PROJECTS = pd.DataFrame({"project": ["wide"], "cost": [1], "link_id": [1], "capacity": [2000]})

# For each kind of value: some that are not of that kind, and the keywords that take it.
KINDS = [
    (
        ["no", 2, [True], np.ones(2)],
        "two_way blank_as_zero tee drop_unreachable through_zones ban_u_turns listed_turns_only "
        "variable_demand quiet routes geojson tntp report turn_flows geopackage parquet "
        "select_matrices capacity_value",
    ),
    (
        ["1", True, np.True_, [1], 1j, np.ones(2), np.nan],
        "snap lane_capacity gap toll_weight distance_weight demand_multiplier hard_capacity pce "
        "max_speed intrazonal prior_weight budget beta elasticity theta",
    ),
    (["1", True, 1.5, [1]], "first_through_node connectors steps next_best"),
    (
        [1.5, True, ["a"], {"a": 1}, np.ones(2)],
        "encoding length_unit speed_unit layer crs matrix lookup origin_column destination_column "
        "objective zone_nodes name use toll_column totals by traffic_class match skims",
    ),
    (
        [3, True, object()],
        "network demand nodes zones changes turns counts subarea warm_start before after folder path "
        "columns delays demand_model route_choice origin destination trips names built",
    ),
    (["12", 12, [{}], [None], iter([1])], "closed"),
    ([3, "12", [3], [[]], [[{}]]], "select_any select_all"),
    ([True, [{}], object()], "select_link link"),
    ([3, [None], [["a"]]], "of skim_columns"),
    ([3, True, {1}], "base other_cost"),
    ([3, [1], {0: "1"}], "extra_cost capacity free_flow_time"),
]
WRONG = {keyword: values for values, keywords in KINDS for keyword in keywords.split()}
# A refusal of these says what was to be read from them.
SOURCES = {"source": "network|demand|source", "prior": "demand", "projects": "projects"}
BY_LINK = ["extra_cost", "capacity", "free_flow_time"]


@pytest.fixture(scope="module")
def result():
    return traffic.assign(LINKS, TRIPS)


def assign_class(**fields):
    return traffic.assign(LINKS, [traffic.TrafficClass(**fields)])


def small_model():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 3))
    model.cost = pyo.Objective(expr=(model.x - 8) ** 2)
    return model


def analyze_a_model(quiet):
    return pyomo_splt.analyze(small_model(), quiet)


# The fields of a Demand that only its reader fills.
INTERNAL = {"provenance", "defaults"}


def calls(result, folder):
    """Each public callable, with arguments that it accepts and the names that its ** takes."""
    inputs = {"network": LINKS, "demand": TRIPS}
    pairs = {"zones": [1, 2], "origin": [0], "destination": [1], "trips": [5.0]}
    comparison = traffic.compare(result, result)
    return [
        (traffic.read_network, {"source": LINKS}, []),
        (result.network.find, {"link": 1}, []),
        (traffic.read_demand, {"source": TRIPS}, []),
        (traffic.assign, inputs, SETTINGS),
        (traffic.check, inputs, SETTINGS),
        (traffic.build_model, inputs, SETTINGS),
        (traffic.Flows, inputs, SETTINGS + BY_LINK),
        (traffic.Equilibrium, inputs, [*SETTINGS, *BY_LINK, "built"]),
        (traffic.estimate_demand, {"network": LINKS, "prior": TRIPS, "counts": {1: 9}}, SETTINGS),
        (traffic.choose_projects, inputs | {"projects": PROJECTS, "budget": 1}, SETTINGS),
        (traffic.compare, {"before": result, "after": result}, []),
        (traffic.fetch, {"name": "Braess", "folder": folder, "source": folder.as_uri()}, []),
        (traffic.Demand, pairs, []),
        (traffic.Logit, {"theta": 1}, []),
        (traffic.Gravity, {"beta": 1}, []),
        (traffic.ModeChoice, {"beta": 1, "other_cost": TRIPS}, []),
        (traffic.Elastic, {"elasticity": -1, "base": result}, []),
        (
            assign_class,
            {"name": "car", "demand": TRIPS},
            inspect.signature(traffic.TrafficClass).parameters,
        ),
        (analyze_a_model, {}, []),
        (result.write, {"folder": folder}, []),
        (result.gradient, {}, []),
        (result.totals, {}, []),
        (result.skims, {}, []),
        (result.demand, {}, []),
        (result.select_link, {"link": 1}, []),
        (result.compare_counts, {"counts": {1: 9}}, []),
        (result.demand().write, {"path": folder / "trips.csv"}, []),
        (comparison.write, {"path": folder / "changes.csv"}, []),
        (comparison.report, {"path": folder / "changes.html"}, []),
    ]


def refusal(function, arguments):
    """The message of the refusal; or else what happened."""
    try:
        outcome = function(**arguments)
    except (OptionError, InputError) as error:
        return str(error)
    except Exception as error:
        return type(error).__name__
    return getattr(outcome, "error", None) or "accepted"


def test_every_keyword_refuses_wrong_types_by_name(result, tmp_path):
    misses = []
    for function, arguments, further in calls(result, tmp_path):
        parameters = inspect.signature(function).parameters.values()
        named = [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        for keyword in (name for name in (*named, *further) if name not in INTERNAL):
            for value in WRONG["network" if keyword in SOURCES else keyword]:
                message = refusal(function, arguments | {keyword: value})
                if not any(word in message for word in SOURCES.get(keyword, keyword).split("|")):
                    misses.append(f"{function.__name__}({keyword}={value!r}): {message}")
    assert not misses, "\n".join(misses)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", [*DECLARED, "logfile"])
def test_every_option_refuses_wrong_types_by_name(name):
    wrong = [[1], {"a": 1}, object(), b"1", np.ones(1), 1j]
    for value in wrong if name == "accelerate" else [*wrong, True, np.True_]:
        with pytest.raises(OptionError, match=name):
            SolverFactory("splt").solve(small_model(), **{name: value})


@pytest.mark.parametrize("flag, links", [(1, 6), (np.True_, 6), (0, 3), (np.int8(0), 3), (None, 3)])
def test_a_flag_may_be_a_bit(flag, links):
    assert len(traffic.read_network(LINKS, two_way=flag).links) == links


def test_numpy_scalars_give_the_same_files_as_pythons(tmp_path):
    def written(whole, real, text, flag):
        network = traffic.read_network(LINKS, connectors=whole(1), first_through_node=whole(2))
        trips = traffic.Demand([whole(1), whole(2)], [0], [1], [real(2000)])
        lorries = traffic.TrafficClass(text("lorry"), trips, real(2), closed=[whole(2)])
        classes = [lorries, traffic.TrafficClass("car", {(whole(1), whole(2)): whole(500)})]
        found = traffic.assign(
            network,
            classes,
            gap=real(2**-30),
            threads=whole(1),
            demand_multiplier=real(0.5),
            toll_weight=whole(1),
            drop_unreachable=flag(True),
            route_choice=traffic.Logit(real(0.5)),
        )
        folder = tmp_path / whole.__name__
        found.write(
            folder, select_any=[[whole(1), real(2)]], counts={whole(1): real(9)}, report=flag(True)
        )
        summary = json.loads((folder / "summary.json").read_text("utf-8"))
        del summary["solve_seconds"]
        return summary, {path.name: path.read_text("utf-8") for path in folder.glob("*.csv")}

    assert written(np.int64, np.float32, np.str_, np.bool_) == written(int, float, str, bool)


def test_searches_take_numpy_scalars_and_write_them_as_numbers(tmp_path):
    choice = traffic.choose_projects(LINKS, TRIPS, PROJECTS, np.int64(1), next_best=np.int64(1))
    choice.write(tmp_path)
    assert json.loads((tmp_path / "projects.json").read_text("utf-8"))["budget"] == 1
    estimate = traffic.estimate_demand(
        LINKS, TRIPS, {1: 900}, prior_weight=np.float32(0.5), steps=np.int64(2)
    )
    assert json.loads(json.dumps(estimate.summary()))["prior_weight"] == 0.5


@pytest.mark.parametrize("link", [np.int64(1), np.float64(1), np.array([1])])
def test_a_select_link_may_come_from_a_frames_cell(result, tmp_path, link):
    result.write(tmp_path, select_link=link)
    (row,) = pd.read_csv(tmp_path / "select_link.csv", dtype={"selected": str}).to_dict("records")
    assert row["selected"] == "1"
    assert row["flow"] == pytest.approx(result.flow[0])


@pytest.mark.parametrize("origin", [[-1], [2], [0, 1]])
def test_a_demands_ends_must_be_positions_among_its_zones(origin):
    with pytest.raises(InputError, match="origin must hold a position"):
        traffic.assign(LINKS, traffic.Demand([1, 2], origin, [1], [5.0]))
