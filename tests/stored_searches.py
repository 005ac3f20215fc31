"""The searches whose checkpoints commit 71fb192 (0.5.1) wrote into tests/stored. They must never change.

Run as a script, with a folder, this stops each search midway and leaves its checkpoint there.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_splt import traffic

LINKS = """from,to,free_flow_time,capacity,length,toll
h,w,10,1000,9,0
h,r,7,2000,5,0
r,w,7,1500,6,1
h,s,6,900,4,0
s,w,9,800,7,0
r,s,1,500,1,0
"""
PROJECTS = """project,cost,from,to,free_flow_time,capacity
widen,4,h,w,,1800
quicker,3,h,r,5,
bypass,5,h,n,4,900
bypass,,n,w,5,900
south,2,s,w,,1400
close,1,r,s,,0
"""
TOLLS = """project,cost,from,to,toll,capacity
widen,4,h,w,,1800
charge,1,h,w,3,
free,2,r,w,0,
south,2,s,w,,1400
"""
WIDENINGS = """project,cost,from,to,capacity
widen,4,h,w,1800
north,3,r,w,2500
south,2,s,w,1400
"""
QUICKER = """project,cost,from,to,free_flow_time,capacity
widen,4,h,w,,1800
quicker,3,h,r,4,
south,2,s,w,,1400
"""
LENGTHS = """project,cost,from,to,free_flow_time,capacity,length
widen,4,h,w,,1800,
bypass,5,h,n,4,900,3
bypass,,n,w,5,900,4
straighten,2,s,w,7,,5
"""
TWO_WIDTHS = """project,cost,from,to,free_flow_time,capacity
narrow,5,r,n,2,500
wide,6,r,n,2,1500
onward,1,n,w,2,2000
widen,4,h,w,,1800
"""
TRIPS = {("h", "w"): 4000, ("r", "w"): 500}
CLASSES = [
    traffic.TrafficClass("car", TRIPS),
    traffic.TrafficClass("lorry", {("h", "w"): 400}, pce=2.0),
]
SLOW_CLASSES = [CLASSES[0], traffic.TrafficClass("lorry", {("h", "w"): 400}, max_speed=40)]
OTHER_MODE = dict.fromkeys(TRIPS, 15)
TRIALS_DONE = 4


def network(folder):
    path = Path(folder, "links.csv")
    path.write_text(LINKS)
    return path


def projects(table, demand, settings, folder, **options):
    """The total time of the best set."""
    path = Path(folder, "projects.csv")
    path.write_text(table)
    found = traffic.choose_projects(network(folder), demand, path, 9, **settings, **options)
    return found.total_time


def design(has_toll, folder, **options):
    """The objective of the best design."""
    m = pyo.ConcreteModel()
    m.build = pyo.Var(range(4), within=pyo.Binary)
    m.toll = pyo.Var(bounds=(0, 5), initialize=0)
    m.roads = traffic.Equilibrium(
        network(folder),
        TRIPS,
        capacity={0: 1000 + 800 * m.build[0], 4: 800 + 600 * m.build[1]},
        free_flow_time={1: 7 - 2 * m.build[2]},
        built={5: m.build[3]},
        extra_cost={0: m.toll} if has_toll else None,
    )
    m.budget = pyo.Constraint(
        expr=4 * m.build[0] + 2 * m.build[1] + 3 * m.build[2] + m.build[3] <= 7
    )
    m.time = pyo.Objective(expr=m.roads.total_time)
    found = SolverFactory("splt").solve(m, raise_exception_on_nonoptimal_result=False, **options)
    return found.incumbent_objective


SEARCHES = {
    "search-1-projects.npz": partial(projects, PROJECTS, TRIPS, {}),
    "search-1-lorries.npz": partial(projects, PROJECTS, CLASSES, {}),
    "search-1-tolls.npz": partial(projects, TOLLS, TRIPS, {"toll_weight": 2.0}),
    "search-1-logit.npz": partial(projects, WIDENINGS, TRIPS, {"route_choice": traffic.Logit(0.5)}),
    "search-1-two-widths.npz": partial(projects, TWO_WIDTHS, TRIPS, {}),
    "search-1-lengths.npz": partial(projects, LENGTHS, SLOW_CLASSES, {"distance_weight": 0.5}),
    "search-1-design.npz": partial(design, False),
    "search-1-mixed-design.npz": partial(design, True),
}
# Version 2 of the format, whose digest follows the attributes of an Instance.
SEARCHES_2 = {
    f"search-2-{name}.npz": SEARCHES[f"search-1-{name}.npz"]
    for name in ("lorries", "mixed-design", "two-widths")
}
# That commit gave every set the same logit routes, and ranked sets by their time under a demand model.
JUDGED_OTHERWISE = {
    "search-1-logit-times.npz": partial(
        projects, QUICKER, TRIPS, {"route_choice": traffic.Logit(0.5)}
    ),
    "search-1-mode-choice.npz": partial(
        projects, WIDENINGS, TRIPS, {"demand_model": traffic.ModeChoice(0.2, OTHER_MODE)}
    ),
}

if __name__ == "__main__":
    for name, search in (SEARCHES | JUDGED_OTHERWISE).items():
        with tempfile.TemporaryDirectory() as inputs:
            checkpoint = Path(sys.argv[1], name)
            search(inputs, checkpoint=checkpoint, iteration_limit=TRIALS_DONE, threads=1)
