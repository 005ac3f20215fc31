"""The model with a `Blocks` whose checkpoint of version 5 is in tests/stored. It must never change.

Run with the commit that added the file on the path, this script writes it.
"""

import sys
from pathlib import Path

import pyomo.environ as pyo
from stored_models import DEMAND, ROADS

import pyomo_splt
from pyomo_splt import traffic

NAME = "checkpoint-5-blocks.npz"
SIDE = 4
NODES = range(SIDE * SIDE)
ARCS = [
    (i, j)
    for i in NODES
    for j in NODES
    if abs(i // SIDE - j // SIDE) + abs(i % SIDE - j % SIDE) == 1
]


def freight(load=1.0, weight=1.0, limit=9.0):
    """Blocks that are networks, each with another arc closed, beside a variable and rows of the outer model."""

    def origin(block, source):
        block.x = pyo.Var(ARCS, within=pyo.NonNegativeReals)
        block.x[ARCS[3 * source]].fix(0)

        def balance(block, node):
            leaving = sum(block.x[arc] for arc in ARCS if arc[0] == node)
            entering = sum(block.x[arc] for arc in ARCS if arc[1] == node)
            return leaving - entering == load * (len(NODES) - 1 if node == source else -1)

        block.balance = pyo.Constraint(NODES, rule=balance)
        return {arc: block.x[arc] + 0.01 for arc in ARCS}

    m = pyo.ConcreteModel()
    m.origins = pyomo_splt.Blocks(NODES, totals=ARCS, rule=origin)
    total = m.origins.total
    total[9, 10].setub(limit)
    m.bought = pyo.Var(bounds=(0, 2))
    m.room = pyo.Constraint(expr=3 * total[5, 6] <= 20 + m.bought)
    delays = sum(total[i, j] + (1 + i % 3) * (total[i, j] / 10) ** 4 for i, j in ARCS)
    m.goal = pyo.Objective(expr=weight * delays + m.bought**2)
    return m


def with_depots_and_roads(demand=DEMAND):
    """The freight, with a Flows and a second Blocks, whose blocks have curved costs and are no networks."""

    def depot(block, size):
        block.x = pyo.Var(range(3), bounds=(0, size))
        block.sent = pyo.Var()
        block.adds_up = pyo.Constraint(expr=block.sent == block.x[0] + 2 * block.x[1])
        block.need = pyo.Constraint(expr=block.x[0] + 3 * block.x[1] + block.x[2] >= 2 * size)
        block.cost = pyo.Objective(expr=sum((i + 1) * block.x[i] ** 2 for i in range(3)))
        return {"sent": block.sent}

    m = freight()
    m.depots = pyomo_splt.Blocks([2, 3, 5], totals=["sent"], rule=depot)
    m.roads = traffic.Flows(ROADS, demand)
    shared = m.depots.total["sent"] + m.origins.total[0, 1] + m.roads.flow[3]
    m.goal.expr += m.depots.cost + m.roads.cost + 0.01 * shared**2
    return m


if __name__ == "__main__":
    options = {"checkpoint": Path(sys.argv[1]) / NAME, "iteration_limit": 4}
    pyo.SolverFactory("splt").solve(with_depots_and_roads(), options=options)
