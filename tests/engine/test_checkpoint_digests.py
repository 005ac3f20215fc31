"""A checkpoint never gives a stale answer, whichever field of whichever input has changed."""

import dataclasses
import shutil

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import objective, solve
from roads import grid

from pyomo_splt import InputError, traffic
from pyomo_splt.core.arrays import Sparse
from pyomo_splt.core.problem import (
    Graph,
    LinearBlock,
    NetworkBlock,
    Problem,
    RouteChoice,
    Trips,
    Utility,
)
from pyomo_splt.core.terms import Terms
from pyomo_splt.engine.checkpoint import BY_BLOCK
from pyomo_splt.engine.fingerprints import fingerprint


def full_problem():
    """Every field has a value. The numbers need not make sense, since nothing is solved."""
    two = np.array([1.0, 2.0])
    places = np.array([0, 1])
    sparse = Sparse(np.array([0, 1, 2]), places, two)
    graph = Graph(3, places, places + 1, two, sparse, RouteChoice(0.5, two, places))
    utility = Utility(1, two, two, 0.5, "both", "car")
    trips = Trips(places, two, two, two, sparse, places, 2, 4.0, utility)
    blocks = [
        LinearBlock("rows", sparse, two, two, two, two, sparse),
        NetworkBlock("roads", graph, 0, places, two, trips, two, two, places),
    ]
    terms = Terms(np.ones((2, 3)), two)
    return Problem(terms, blocks, 1.0, "model", 1.0, ["row"], [(0, 1, "pole")], joint="x*y")


def variants(content, path="problem"):
    """Copies of the content that each differ from it in one field, with the path to that field."""
    if dataclasses.is_dataclass(content):
        for field in dataclasses.fields(content):
            for where, new in variants(getattr(content, field.name), f"{path}.{field.name}"):
                yield where, dataclasses.replace(content, **{field.name: new})
    elif hasattr(content, "_fields"):
        for name in content._fields:
            for where, new in variants(getattr(content, name), f"{path}.{name}"):
                yield where, content._replace(**{name: new})
    elif isinstance(content, list | tuple):
        for i, item in enumerate(content):
            for where, new in variants(item, f"{path}[{i}]"):
                yield where, type(content)([*content[:i], new, *content[i + 1 :]])
        if isinstance(content, list):
            yield f"{path}.length", content[:-1]
    else:
        assert content is not None, f"full_problem gives no value to {path}"
        yield path, content + ("x" if isinstance(content, str) else 1)


def test_every_field_of_a_problem_but_the_names_is_in_its_digest():
    original = fingerprint(full_problem(), BY_BLOCK.version)
    unnoticed = [
        where
        for where, changed in variants(full_problem())
        if fingerprint(changed, BY_BLOCK.version) == original
    ]
    assert unnoticed == [
        "problem.blocks[0].name",
        "problem.blocks[1].name",
        "problem.name",
        "problem.coupling[0]",
        "problem.poles[0][2]",
    ]


def test_the_digest_of_a_version_never_changes():
    """Stored checkpoints hold it. To change the fields of a `Problem`, add a version."""
    assert fingerprint(full_problem(), 4).startswith("eb07a650fa42de21")


ROADS, DEMAND = grid(3, side=3, zones=4)
PAIR = next(iter(DEMAND))
COSTS = dict.fromkeys(DEMAND, 6.0)


def roads_with(**columns):
    roads = ROADS.copy()
    for link in roads.edges:
        roads.edges[link].update(toll=0.1 * link[0], alpha=0.15)
    for link in roads.out_edges(PAIR[0]):
        roads.edges[link].update(columns)
    return roads


def inputs(columns=(), lorry=(), **settings):
    """The network, the classes and the settings, with these changes."""
    of_lorries = {"name": "lorry", "demand": {PAIR: 9.0}, "pce": 2.0} | dict(lorry)
    classes = [traffic.TrafficClass("car", DEMAND), traffic.TrafficClass(**of_lorries)]
    usual = {"toll_weight": 1.0, "distance_weight": 0.1, "turns": {(3, 4, 5): 1.0}}
    return roads_with(**dict(columns)), classes, usual | settings


def with_model(model):
    return {"lorry": {"demand_model": model}}


COLUMNS = {"free_flow_time": 9, "capacity": 9, "alpha": 1, "beta": 3, "length": 9, "toll": 9}
OF_A_CLASS = {
    "demand": {PAIR: 20.0},
    "pce": 3.0,
    "toll_weight": 5.0,
    "distance_weight": 5.0,
    "closed": [next(iter(ROADS.out_edges(PAIR[0])))],
    "max_speed": 0.1,
}
SETTINGS = {
    "objective": "so",
    "toll_weight": 3.0,
    "distance_weight": 3.0,
    "demand_multiplier": 2.0,
    "hard_capacity": 1.5,
    "turns": {(3, 4, 5): 4.0},
    "ban_u_turns": True,
}
# The changes in the solve that writes the checkpoint, and those in the solve that finds it.
CHANGES = {
    **{f"link {name}": ({}, {"columns": {name: new}}) for name, new in COLUMNS.items()},
    **{f"class {name}": ({}, {"lorry": {name: new}}) for name, new in OF_A_CLASS.items()},
    **{name: ({}, {name: new}) for name, new in SETTINGS.items()},
    "logit": ({}, {"route_choice": traffic.Logit(0.5)}),
    "theta": ({"route_choice": traffic.Logit(1)}, {"route_choice": traffic.Logit(0.5)}),
    "gravity": ({}, {"demand_model": traffic.Gravity(0.1)}),
    "beta": ({"demand_model": traffic.Gravity(0.1)}, {"demand_model": traffic.Gravity(0.3)}),
    "totals": (
        {"demand_model": traffic.Gravity(0.1)},
        {"demand_model": traffic.Gravity(0.1, "origins")},
    ),
    "base": (
        {"demand_model": traffic.Gravity(0.1)},
        {"demand_model": traffic.Gravity(0.1, base=COSTS | {PAIR: 1.0})},
    ),
    "mode beta": (
        with_model(traffic.ModeChoice(0.1, COSTS)),
        with_model(traffic.ModeChoice(0.3, COSTS)),
    ),
    "other cost": (
        with_model(traffic.ModeChoice(0.1, COSTS)),
        with_model(traffic.ModeChoice(0.1, {PAIR: 1.0})),
    ),
    "elasticity": (
        with_model(traffic.Elastic(-0.5, COSTS)),
        with_model(traffic.Elastic(-0.2, COSTS)),
    ),
    "elastic base": (
        with_model(traffic.Elastic(-0.5, COSTS)),
        with_model(traffic.Elastic(-0.5, {PAIR: 1.0})),
    ),
}


def by_assign(changes, **options):
    roads, classes, settings = inputs(**changes)
    return traffic.assign(roads, classes, **settings, **options).objective


def by_flows(changes, **options):
    roads, classes, settings = inputs(**changes)
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(roads, classes, **settings)
    m.cost = pyo.Objective(expr=m.roads.cost)
    solve(m, **options)
    return objective(m)


@pytest.mark.parametrize("optimum", [by_assign, by_flows])
@pytest.mark.parametrize("name", CHANGES)
def test_a_checkpoint_of_other_traffic_inputs_is_refused(tmp_path, optimum, name):
    before, after = CHANGES[name]
    path = tmp_path / "checkpoint"
    found = optimum(before, checkpoint=path)
    with pytest.raises(InputError, match="another problem"):
        optimum(after, checkpoint=path)
    assert optimum(before, checkpoint=path) == pytest.approx(found, rel=1e-7)


def allocation(weights=(1, 2, 3), lower=(0, 0, 1), upper=(2, 4, 9), **changes):
    """Two blocks of three variables, under one coupling row."""
    numbers = {"sides": (6, 7), "row": (1, 2), "limit": 5.5, "power": 2, "cost": 0, "sign": 1}
    numbers |= changes
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), range(3), bounds=lambda m, k, j: (lower[j], upper[j]))
    m.total = pyo.Constraint(range(2), rule=lambda m, k: sum(m.x[k, :]) == numbers["sides"][k])
    load = numbers["row"][0] * m.x[0, 0] + numbers["row"][1] * m.x[1, 1]
    m.limit = pyo.Constraint(expr=numbers["sign"] * load <= numbers["sign"] * numbers["limit"])
    terms = sum(weights[j] * sum(m.x[:, j]) ** numbers["power"] for j in range(3))
    m.cost = pyo.Objective(expr=terms + numbers["cost"] * m.x[0, 1])
    return m


# Numbers that only change places leave the digest of a model as it was.
MODEL_CHANGES = [
    {"weights": (3, 2, 1)},
    {"lower": (1, 0, 0)},
    {"upper": (9, 4, 2)},
    {"upper": (1, 4, 9)},
    {"sides": (7, 6)},
    {"sides": (6, 8)},
    {"row": (2, 1)},
    {"limit": 4},
    {"power": 4},
    {"cost": 5},
    {"sign": -1},
]


@pytest.mark.parametrize("options", [{}, {"algorithm": "bgs"}], ids=["auto", "bgs"])
def test_a_changed_model_is_refused_or_solved_aright(tmp_path, options):
    solve(allocation(), checkpoint=tmp_path / "original", **options)
    resumed_count = 0
    for changes in MODEL_CHANGES:
        path = shutil.copy(tmp_path / "original", tmp_path / "copy")
        try:
            solve(resumed := allocation(**changes), checkpoint=path, **options)
        except InputError as refusal:
            assert "another problem" in str(refusal)
            continue
        resumed_count += 1
        solve(fresh := allocation(**changes))
        assert objective(resumed) == pytest.approx(objective(fresh), rel=1e-6), changes
    assert 0 < resumed_count < len(MODEL_CHANGES)
