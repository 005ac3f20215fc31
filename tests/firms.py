"""Firms split their loads between two roads. The model has a `Blocks`, and a closed form.

The cost is north² + 3·south². So three quarters of the whole load L go north, the cost is 3L²/4,
and one more unit of any firm's load costs 3L/2.
"""

import pyomo.environ as pyo

import pyomo_splt

ROADS = ["north", "south"]
LOADS = {"mill": 3, "dairy": 5, "forge": 4}
OPTIMUM = 108
PRICE = 18


def carry(block, load):
    block.x = pyo.Var(ROADS, within=pyo.NonNegativeReals)
    block.carry = pyo.Constraint(expr=sum(block.x.values()) == load)
    return dict(block.x.items())


def firm(block, name):
    return carry(block, LOADS[name])


def model(rule=firm, keys=LOADS, m=None):
    m = pyo.ConcreteModel() if m is None else m
    m.firms = pyomo_splt.Blocks(keys, totals=ROADS, rule=rule)
    total = m.firms.total
    m.goal = pyo.Objective(expr=total["north"] ** 2 + 3 * total["south"] ** 2 + m.firms.cost)
    return m


def with_a_typo(block, name):
    if name == "dairy":
        return carry(block, LOADS["diary"])
    return firm(block, name)


def with_a_negative_load(block, name):
    return carry(block, -1 if name == "dairy" else 1)


def with_crossed_bounds(block, name):
    shares = firm(block, name)
    if name == "dairy":
        block.negative = pyo.Constraint(expr=block.x["north"] <= -1)
    return shares


def with_rows_in_conflict(block, name):
    """No bound shows the conflict, so only a solve can find it."""
    shares = firm(block, name)
    if name == "dairy":
        block.y = y = pyo.Var(range(3))
        block.ring = pyo.Constraint(range(3), rule=lambda _, i: y[i] >= y[(i + 1) % 3] + 1)
    return shares


def with_a_concave_cost(block, name):
    shares = firm(block, name)
    if name == "dairy":
        block.cost = pyo.Objective(expr=-(block.x["north"] ** 2))
    return shares
