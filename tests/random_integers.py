"""Small seeded models with integer variables, and their optimum by trying every choice."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo

import pyomo_splt  # noqa: F401

KINDS = ("linear", "terms", "poles", "rows", "joint", "defined", "infeasible", "unbounded")


def build(kind, seed):
    """Return plants that meet a demand. Each is on or off, but the first may have several units."""
    random = np.random.default_rng(seed)
    plants = range(3)
    m = pyo.ConcreteModel()
    m.n = pyo.Var(plants, within=pyo.Binary)
    if random.random() < 0.5:
        m.n[0].domain = pyo.Integers
        m.n[0].bounds = (-1, 3.5)
    m.x = pyo.Var(plants, bounds=(0, None))
    size = random.uniform(2, 6, 3)
    demand = random.uniform(0.2, 0.8) * size.sum()
    m.capacity = pyo.Constraint(plants, rule=lambda m, i: m.x[i] <= size[i] * m.n[i])
    m.demand = pyo.Constraint(expr=sum(m.x.values()) == demand)
    cost = sum(random.uniform(0, 8) * m.n[i] + random.uniform(-1, 3) * m.x[i] for i in plants)
    a, b, c = random.uniform(0.2, 2, 3)
    if kind == "terms":
        cost += a * m.x[0] ** 2 + b * m.x[1] ** 2.5 + pyo.exp(c * (m.x[2] - m.x[0]) / 2)
        cost += (m.n[0] + m.n[1] - 1.3) ** 2
    elif kind == "poles":
        cost += a / (0.9 * demand - m.x[0]) - 0.1 * b * pyo.log(m.x[1]) - c * pyo.sqrt(m.x[2])
    elif kind == "rows":
        m.ball = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= (0.3 + a / 4) * demand**2)
        m.wear = pyo.Constraint(expr=pyo.exp(m.x[0] / 4) <= 1 + b + m.n[1])
    elif kind == "joint":
        cost += 4 * a * pyo.log(sum(pyo.exp(b * x) for x in m.x.values()))
        cost += c * pyo.sqrt(1 + m.x[0] ** 2 + (m.x[1] - m.n[2]) ** 2)
    elif kind == "defined":
        m.time = pyo.Var()
        m.delay = pyo.Constraint(expr=m.time == a * m.x[0] ** 2 + b * m.x[1] ** 4 / 20)
        cost += m.time
    elif kind == "infeasible":
        m.between = pyo.Constraint(expr=(1.1, m.n[0] + m.n[1] + m.n[2], 1.1 + a / 2))
        cost += round(b) * m.x[0] ** 2
    elif kind == "unbounded":
        m.free = pyo.Var(bounds=(0, None))
        m.between = pyo.Constraint(expr=(1.1, m.n[0] + m.n[1] + m.n[2], 1.1 + a))
        cost += round(b) * m.x[0] ** 2 - m.free
    if random.random() < 0.5:
        m.obj = pyo.Objective(expr=cost)
    else:
        m.obj = pyo.Objective(expr=-cost, sense=pyo.maximize)
    return m


def by_trying(m):
    """Return the least objective, signed to be minimised, over continuous solves of every choice."""
    ranges = [range(math.ceil(n.lb), math.floor(n.ub) + 1) for n in m.n.values()]
    best = math.inf
    for choice in itertools.product(*ranges):
        for n, value in zip(m.n.values(), choice, strict=True):
            n.fix(value)
        ending = pyo.SolverFactory("splt").solve(m).solver.termination_condition
        assert ending in ("optimal", "infeasible", "unbounded"), (choice, ending)
        if ending == "unbounded":
            return -math.inf
        if ending == "optimal":
            best = min(best, int(m.obj.sense) * pyo.value(m.obj))
    return best
