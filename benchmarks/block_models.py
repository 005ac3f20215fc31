"""Models whose blocks each come from one rule.

Each function gives (keys, names of the totals, rule, rest). `rule(block, key)` fills a Pyomo block, and
returns its share of each total that it touches. A block's own cost is its Objective. `rest(model, total)`
adds any rows, and returns the cost of the totals. `whole` makes one ordinary model of those four,
and `by_blocks` one with a `Blocks`.
"""

from itertools import pairwise, product

import numpy as np
import pyomo.environ as pyo

import pyomo_splt


def equilibrium(name="Anaheim"):
    """The thesis's traffic assignment, with a block for each origin. Its blocks are networks."""
    from large_models import read

    city = read(name)
    tail = city.tail
    demand = city.demand
    arcs = range(len(tail))
    out = {}
    into = {}
    for arc, (start, end) in enumerate(zip(tail.tolist(), city.head.tolist(), strict=True)):
        out.setdefault(start, []).append(arc)
        into.setdefault(end, []).append(arc)
    nodes = sorted(out.keys() | into.keys())
    first_through_node = city.thru

    def rule(block, origin):
        supply = dict(enumerate((-demand[origin]).tolist()))
        supply[origin] = float(demand[origin].sum())
        block.x = x = pyo.Var(arcs, within=pyo.NonNegativeReals)
        for arc in np.flatnonzero((tail < first_through_node) & (tail != origin)).tolist():
            x[arc].fix(0)

        def balance(_, node):
            leaving = sum(x[arc] for arc in out.get(node, ()))
            entering = sum(x[arc] for arc in into.get(node, ()))
            return leaving - entering == supply.get(node, 0)

        block.balance = pyo.Constraint(nodes, rule=balance)
        return dict(x.items())

    def rest(m, total):
        figures = zip(arcs, city.a.tolist(), city.b.tolist(), city.p.tolist(), strict=True)
        return sum(a * total[e] + b / (p + 1) * total[e] ** (p + 1) for e, a, b, p in figures)

    return np.flatnonzero(demand.sum(1)).tolist(), list(arcs), rule, rest


def transit(side=8, seed=0):
    """Spiess and Florian's optimal strategies with crowding, on a grid of bus lines.

    A block is a destination, and is no network.
    """
    rng, stops = np.random.default_rng(seed), list(product(range(side), repeat=2))
    lines = [[(i, j) for j in range(side)] for i in range(side)] + [
        [(j, i) for j in range(side)] for i in range(side)
    ]
    lines += [line[::2] for line in lines[::3]]
    lines += [line[::-1] for line in lines]
    arcs = []  # Tail, head, minutes, vehicles a minute if it is a boarding, and places if it is a ride.
    for n, line in enumerate(lines):
        rate = 1 / float(rng.choice([4, 6, 10, 15]))
        for here, there in pairwise(line):
            minutes = float(rng.uniform(1.5, 2.5)) * (1 if len(line) == side else 1.5)
            arcs += [
                (here, (n, here), 0.5, rate, 0),
                ((n, here), (n, there), minutes, 0, 4000 * rate),
                ((n, there), there, 0.0, 0, 0),
            ]
    arcs += [
        (u, v, 9.0, 0, 0) for u in stops for v in stops if abs(u[0] - v[0]) + abs(u[1] - v[1]) == 1
    ]
    trips = rng.uniform(0, 4000 / side**3, (len(stops), len(stops)))
    out, into = {}, {}
    for e, (tail, head, *_) in enumerate(arcs):
        out.setdefault(tail, []).append(e), into.setdefault(head, []).append(e)
    nodes, rides = list(out), [e for e, arc in enumerate(arcs) if arc[4]]

    def rule(block, k):
        supply = dict(zip(stops, trips[k].tolist(), strict=False))
        block.v = v = pyo.Var(range(len(arcs)), within=pyo.NonNegativeReals)
        block.wait = pyo.Var(stops, within=pyo.NonNegativeReals)
        block.balance = pyo.Constraint(
            [i for i, node in enumerate(nodes) if node != stops[k]],
            rule=lambda _, i: (
                sum(v[e] for e in out[nodes[i]]) - sum(v[e] for e in into[nodes[i]])
                == supply.get(nodes[i], 0)
            ),
        )
        block.board = pyo.Constraint(
            [e for e, arc in enumerate(arcs) if arc[3]],
            rule=lambda b, e: v[e] <= arcs[e][3] * b.wait[arcs[e][0]],
        )
        block.cost = pyo.Objective(
            expr=sum(arc[2] * v[e] for e, arc in enumerate(arcs)) + sum(block.wait.values())
        )
        return {e: v[e] for e in rides}

    def rest(m, total):
        return sum(arcs[e][2] * arcs[e][4] / 3 * (total[e] / arcs[e][4]) ** 3 for e in rides)

    return list(range(len(stops))), rides, rule, rest


def depots(count=40, days=7, seed=0):
    """Depots with batteries and chargers share a feeder, whose load has a cost and a limit.

    A block is a depot, with squares in its own cost.
    """
    hours = range(24 * days)

    def rule(block, k):
        rng = np.random.default_rng([seed, k])
        need, size = (
            (
                rng.uniform(0, 2, len(hours))
                * (1.2 + np.sin(np.arange(len(hours)) / 24 * 2 * np.pi))
            ).tolist(),
            float(rng.uniform(5, 15)),
        )
        block.charge, block.release = pyo.Var(hours, bounds=(0, 3)), pyo.Var(hours, bounds=(0, 3))
        block.level, block.served = (
            pyo.Var(hours, bounds=(0, size)),
            pyo.Var(hours, bounds=lambda _, h: (0, need[h])),
        )
        block.keep = pyo.Constraint(
            hours,
            rule=lambda b, h: (
                b.level[h] == b.level[(h - 1) % len(hours)] + 0.9 * b.charge[h] - b.release[h]
            ),
        )
        block.cost = pyo.Objective(
            expr=sum(8 * (need[h] - block.served[h]) ** 2 + 0.05 * block.release[h] for h in hours)
        )
        return {h: block.served[h] + block.charge[h] - block.release[h] for h in hours}

    def rest(m, total):
        m.feeder = pyo.Constraint(hours, rule=lambda m, h: total[h] <= 1.15 * count)
        return sum(total[h] ** 2 / count for h in hours)

    return list(range(count)), list(hours), rule, rest


def whole(keys, names, rule, rest):
    """One ordinary Pyomo model, as any solver takes it."""
    m, shares, own = pyo.ConcreteModel(), {name: [] for name in names}, []
    m.part = pyo.Block(keys)
    for key in keys:
        for name, share in rule(m.part[key], key).items():
            shares[name].append(share)
        for cost in list(m.part[key].component_data_objects(pyo.Objective)):
            own.append(cost.expr), cost.deactivate()
    m.total = pyo.Var(names)
    m.sums = pyo.Constraint(names, rule=lambda m, name: m.total[name] == sum(shares[name]))
    m.o = pyo.Objective(expr=rest(m, m.total) + sum(own))
    return m


def by_blocks(keys, names, rule, rest):
    """The same model with a `Blocks`, whose rule the solver calls."""
    m = pyo.ConcreteModel()
    m.parts = pyomo_splt.Blocks(keys, totals=names, rule=rule)
    m.o = pyo.Objective(expr=rest(m, m.parts.total) + m.parts.cost)
    return m
