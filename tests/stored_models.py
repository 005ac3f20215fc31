"""The problems whose files commit ba93545 (0.3.0) wrote into tests/stored. They must never change.

Run with that commit on the path, this script writes the files.
"""

import sys
from pathlib import Path

import pyomo.environ as pyo
from roads import grid

from pyomo_splt import traffic

ROADS, DEMAND = grid(7, side=6, zones=20)
DEMAND = {pair: 0.1 * trips for pair, trips in DEMAND.items()}
TURNS = {(7, 8, 9): 2.0, (8, 14, 20): float("inf"), (15, 14, 13): 0.5}


def classes():
    lorries = {pair: 0.2 * trips for pair, trips in list(DEMAND.items())[::7]}
    return [
        traffic.TrafficClass("car", DEMAND),
        traffic.TrafficClass("lorry", lorries, pce=2.0, distance_weight=0.5),
    ]


def assignment(**options):
    return traffic.assign(ROADS, classes(), turns=TURNS, hard_capacity=1.2, **options)


def written_out():
    m = traffic.build_model(ROADS, DEMAND)
    m.limit = pyo.Constraint(expr=m.flow[40] + m.flow[41] <= 30)
    return m


def fixed_demand():
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(ROADS, classes(), turns=TURNS)
    m.limit = pyo.Constraint(expr=m.roads.flow[40] + m.roads.flow[41] <= 30)
    m.roads.flow[50].fix(0)
    m.cost = pyo.Objective(expr=m.roads.cost + 0.01 * m.roads.flow[3] ** 2)
    return m


def variable_demand():
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(ROADS, DEMAND, variable_demand=True)
    m.roads.flow[50].fix(0)
    origin = next(iter(DEMAND))[0]
    m.total = pyo.Constraint(expr=sum(m.roads.trips[:, origin, :]) == 30)
    benefit = sum(10 * q**2 / q.value - 25 * q for q in m.roads.trips.values())
    m.cost = pyo.Objective(expr=m.roads.cost + benefit)
    return m


CHECKPOINTS = {
    "checkpoint-2-model.npz": written_out,
    "checkpoint-1-flows.npz": fixed_demand,
    "checkpoint-1-flows-trips.npz": variable_demand,
}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name, build in CHECKPOINTS.items():
        options = {"checkpoint": folder / name, "iteration_limit": 2}
        print(name, pyo.SolverFactory("splt").solve(build(), options=options).problem.upper_bound)
        print(
            "  optimum", pyo.SolverFactory("splt").solve(build(), rel_gap=1e-12).problem.upper_bound
        )
    print(assignment(checkpoint=folder / "checkpoint-1-assign.npz", iteration_limit=2).objective)
    result = assignment(gap=1e-12)
    result.write(folder / "result-3")
    print("  optimum", result.objective)
