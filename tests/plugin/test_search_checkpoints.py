"""The checkpoint of a search over designs is refused if any field of any input has changed."""

from dataclasses import fields, replace

import pyomo.environ as pyo
import pytest
from stored_searches import OTHER_MODE, TRIPS, network

from pyomo_splt import InputError, traffic
from pyomo_splt.traffic.data.network import COLUMNS
from pyomo_splt.traffic.data.settings import SETTINGS

OF_SETTINGS = {
    "objective": "so",
    "toll_weight": 2.0,
    "distance_weight": 1.0,
    "demand_multiplier": 1.1,
    "hard_capacity": 9.0,
    "drop_unreachable": True,
    "through_zones": False,
    "zone_nodes": "all",
    "turns": {("h", "r", "w"): 1.0},
    "ban_u_turns": True,
    "listed_turns_only": True,
    "delays": {"bpr": "t0 * (1 + flow / capacity)"},
    "demand_model": traffic.ModeChoice(0.2, OTHER_MODE),
    "route_choice": traffic.Logit(0.5),
}
OF_CLASS = {
    "name": "van",
    "demand": TRIPS | {("r", "w"): 501},
    "pce": 1.5,
    "toll_weight": 2.0,
    "distance_weight": 1.0,
    "closed": [("h", "s")],
    "use": "truck",
    "demand_model": traffic.ModeChoice(0.2, OTHER_MODE),
    "route_choice": traffic.Logit(0.5),
    "toll_column": "length",
    "max_speed": 30,
}
PROJECTS = """project,cost,from,to,free_flow_time,capacity,length
widen,4,h,w,,1800,
quicker,3,h,r,5,,
bypass,5,h,n,4,900,3
bypass,,n,w,5,900,4
south,2,s,w,,1400,
"""
OF_TABLE = [("widen,4", "widen,3"), ("1800", "1801"), ("h,r,5", "h,r,4"), ("2,s,w", "2,h,s")]
# A project that needs another has each set's network rebuilt from the tables.
TABLES = {"variants": PROJECTS, "rebuilt": PROJECTS + "wider bypass,1,h,n,,1200,\n"}


def test_every_setting_and_every_field_of_a_class_is_varied():
    assert list(OF_SETTINGS) == SETTINGS
    assert list(OF_CLASS) == [field.name for field in fields(traffic.TrafficClass)]


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
@pytest.mark.slow
def test_a_checkpoint_of_projects_knows_each_field_of_each_input(table, tmp_path):
    roads = traffic.read_network(network(tmp_path))
    cars = traffic.TrafficClass("car", TRIPS)

    def search(roads=roads, cars=cars, table=table, budget=9, **keywords):
        (tmp_path / "p.csv").write_text(table)
        given = {"turns": {("h", "r", "w"): 0.5}} | keywords
        stopped = {"checkpoint": tmp_path / "search.npz", "iteration_limit": 2, "threads": 1}
        traffic.choose_projects(roads, cars, tmp_path / "p.csv", budget, **given, **stopped)

    changes = [{"budget": 8}, {"next_best": 1}]
    changes += [{name: value} for name, value in OF_SETTINGS.items()]
    changes += [{"cars": replace(cars, **{name: value})} for name, value in OF_CLASS.items()]
    changes += [{"table": table.replace(old, new)} for old, new in OF_TABLE]
    for name in COLUMNS:
        column = getattr(roads, name).copy()
        column[3] = min(column[3] + 1, 1e5)
        changes.append({"roads": replace(roads, **{name: column})})
    search()
    for change in changes:
        with pytest.raises(InputError, match="another problem"):
            search(**change)
            pytest.fail(f"{change} went unnoticed")
    (tmp_path / "moved").mkdir()
    search(roads=network(tmp_path / "moved"))


def test_a_checkpoint_of_a_mixed_design_knows_the_blocks_expressions(tmp_path):
    def search(wider=2000, link=0, rate=1, held=1, opens=0, more=1, cap=9000, top=5, most=1):
        m = pyo.ConcreteModel()
        m.y = pyo.Var([0, 1], within=pyo.Binary)
        m.toll = pyo.Var(bounds=(0, top), initialize=0)
        m.rate = pyo.Param(initialize=rate, mutable=True)
        m.held = pyo.Var()
        m.held.fix(held)
        m.charge = pyo.Expression(expr=m.rate * m.toll)
        m.roads = traffic.Equilibrium(
            network(tmp_path),
            {("h", "w"): 4000 + more * m.y[1]},
            capacity={link: 1000 + wider * m.y[0]},
            free_flow_time={4: m.held},
            extra_cost={0: m.charge},
            built={5: m.y[opens]},
        )
        m.roads.flow[0].setub(cap)
        m.one = pyo.Constraint(expr=m.y[0] + m.y[1] <= most)
        m.time = pyo.Objective(expr=m.roads.total_time)
        options = {"checkpoint": tmp_path / "search.npz", "iteration_limit": 1}
        pyo.SolverFactory("splt").solve(m, options=options)

    search()
    changes = {"wider": 1, "link": 1, "rate": 1 + 1e-9, "held": 2, "opens": 1}
    changes |= {"more": 2, "cap": 8000, "top": 4, "most": 2}
    for name, value in changes.items():
        with pytest.raises(InputError, match="another problem"):
            search(**{name: value})
            pytest.fail(f"{name} went unnoticed")
    search()
