"""Seeded models with `Blocks`, each compared with a twin that is typed out as one ordinary model.

Duals need not be unique, so they are copied into the twin and checked by its KKT conditions.
`python tests/random_blocks.py FIRST LAST [option=value ...]` runs a range of seeds.
"""

import contextlib
import io
import logging
import sys
import warnings
from collections import Counter
from random import Random
from typing import NamedTuple

import networkx as nx
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate

import pyomo_splt
from pyomo_splt import traffic

NODES = range(4)
RING = [(i, (i + 1) % 4) for i in NODES]
ARCS = [*RING, (0, 2), (2, 0), (1, 3), (3, 2)]


class Draw(Random):
    def chance(self, probability):
        return self.random() < probability

    def number(self, low, high):
        return round(self.uniform(low, high), 2)


def two_roads(trips):
    graph = nx.MultiDiGraph()
    for minutes in (1, 2):
        graph.add_edge("a", "b", free_flow_time=minutes, capacity=2, alpha=1, beta=1)
    return traffic.Flows(graph, {("a", "b"): trips})


def network(block, draw):
    """Fill the block with a flow problem. Return its variables by arc, and its linear cost."""
    arcs = [arc for arc in ARCS if arc in RING or draw.chance(0.7)] if draw.chance(0.4) else ARCS
    block.x = x = pyo.Var(arcs, within=pyo.NonNegativeReals)
    block.closed = pyo.ConstraintList()
    for arc in arcs[len(RING) :]:
        kind = draw.randrange(16)
        if kind == 0:
            x[arc].fix(0)
        elif kind == 1:
            x[arc].setub(0)
        elif kind == 2:
            block.closed.add(x[arc] == 0)
        elif kind == 3:
            x[arc].setub(draw.number(0.2, 2))

    source, sink, other, _ = draw.sample(NODES, 4)
    trips = draw.number(1, 3)
    cost = 0
    if draw.chance(0.2):
        block.trips = trips = pyo.Var(bounds=(0, 4))
        cost = (trips - 4) ** 2 if draw.chance(0.5) else -5 * trips
    further = draw.choice([0, 0.5, 0.5, -0.5])  # A negative one makes a second source.
    supply = {source: trips + further, sink: -trips, other: -further}

    def balance(_, node):
        leaving = sum(x[arc] for arc in arcs if arc[0] == node)
        entering = sum(x[arc] for arc in arcs if arc[1] == node)
        return leaving - entering == supply.get(node, 0)

    block.balance = pyo.Constraint(NODES[draw.chance(0.2) :], rule=balance)
    if draw.chance(0.5):
        lowest = draw.choice([0, 0, -1.5])
        cost += sum(draw.number(lowest, 2) * x[arc] for arc in arcs)
    return dict(x.items()), cost


def general(block, draw):
    """Fill the block with rows of each sense, which the point 1 meets."""
    arcs = draw.sample(ARCS, 4)
    block.x = x = pyo.Var(arcs, bounds=(draw.choice([0, 0, -1]), draw.choice([3, 3, None])))
    if draw.chance(0.2):
        x[arcs[0]].fix(1)
    block.rows = pyo.ConstraintList()
    for _ in range(draw.randrange(4)):
        weights = {arc: draw.number(0.5, 2) for arc in draw.sample(arcs, draw.choice([2, 3]))}
        body = sum(weight * x[arc] for arc, weight in weights.items())
        side = sum(weights.values())
        block.rows.add(draw.choice([body == side, body <= side + 0.5, body >= side - 0.5]))
    return dict(x.items()), sum(draw.number(-1, 2) * x[arc] for arc in arcs)


def curved_cost(block, draw, variables, may_be_joined):
    first, second = draw.sample(variables, 2)
    kind = draw.randrange(7 if may_be_joined else 4)
    if kind == 0:
        return sum(draw.number(0.1, 1) * (v - 1) ** 2 for v in variables)
    if kind == 1:
        return (first + 2 * second - 1) ** 2
    if kind == 2:
        return -pyo.log(8 - first)
    if kind == 3:
        block.defined = pyo.Var()
        block.definition = pyo.Constraint(expr=block.defined == first + second + 1)
        return block.defined**2
    if kind == 4:
        block.defined = pyo.Var()
        block.definition = pyo.Constraint(expr=block.defined == (first - 1) ** 2)
        return block.defined
    if kind == 5:
        return pyo.log(pyo.exp(first) + pyo.exp(second))
    block.disc = pyo.Constraint(expr=first**2 + second**2 <= 6)
    return 0


class Family(NamedTuple):
    """The keys and the rule of one Blocks."""

    seed: str
    keys: list
    network_share: float
    curved_share: float
    odd_share: float  # Of the shares that are more than a bare variable.
    may_be_joined: bool  # Whether a block may have what cannot be solved apart.

    def rule(self, block, key):
        draw = Draw(f"{self.seed} {key}")
        if draw.chance(0.04):
            return {}
        if draw.chance(0.03):
            block.inner = two_roads(draw.number(1, 3))
            block.cost = pyo.Objective(expr=block.inner.cost)
            return {RING[0]: block.inner.flow[0]}
        x, cost = (network if draw.chance(self.network_share) else general)(block, draw)
        if draw.chance(self.curved_share):
            cost += curved_cost(block, draw, list(x.values()), self.may_be_joined)
        if draw.chance(0.015):
            block.impossible = pyo.Constraint(expr=sum(x.values()) <= -9)
        if draw.chance(0.2):
            block.cost = pyo.Objective(expr=1 - cost, sense=pyo.maximize)
        elif not isinstance(cost, int):
            block.cost = pyo.Objective(expr=cost)

        shares = dict(x)
        for arc, v in x.items():
            if draw.chance(self.odd_share):
                another = draw.choice(list(x.values()))
                shares[arc] = draw.choice([2.5 * v, -v, v + 0.5, v - 0.5, v + another, 0.75])
            if draw.chance(self.odd_share / 2):
                del shares[arc]
        return shares


def families(seed):
    draw = Draw(f"families {seed}")
    return {
        name: Family(
            seed=f"{seed} {name}",
            keys=list(range(draw.choice([0, 1, 2, 2, 3, 3, 3, 4, 4, 5]))),
            network_share=draw.choice([1, 1, 0.5, 0]),
            curved_share=draw.choice([0, 0, 0.6]),
            odd_share=draw.choice([0, 0, 0.3]),
            may_be_joined=draw.chance(0.2),
        )
        for name in ["first", "second"][: 1 + draw.chance(0.2)]
    }


def typed_out(family):
    """Return an ordinary block with the `total` and the `cost` that a Blocks would have."""
    group = pyo.Block(concrete=True)
    group.part = pyo.Block(family.keys)
    shares = {arc: [] for arc in ARCS}
    costs = []
    for key in family.keys:
        part = group.part[key]
        for arc, share in family.rule(part, key).items():
            shares[arc].append(share)
        if part.component("inner") is not None:
            pyo.TransformationFactory("splt.expand").apply_to(part)
        if part.component("cost") is not None:
            costs.append(int(part.cost.sense) * part.cost.expr)
            part.cost.deactivate()
    group.total = pyo.Var(ARCS)
    group.sums = pyo.Constraint(ARCS, rule=lambda _, *arc: group.total[arc] - sum(shares[arc]) == 0)
    group.cost = pyo.Expression(expr=sum(costs))
    return group


def build(seed, is_twin=False):
    """Return the seed's model. Its `may_be_joined` tells whether the blocks may have to be written out."""
    draw = Draw(f"outer {seed}")
    m = pyo.ConcreteModel()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.rows = pyo.ConstraintList()
    m.may_be_joined = False
    groups = []
    goal = 0
    for name, family in families(seed).items():
        group = typed_out(family) if is_twin else pyomo_splt.Blocks(family.keys, ARCS, family.rule)
        m.add_component(name, group)
        groups.append(group)
        weight = draw.choice([1, 1, 1, 1, 2.5, 0])
        goal += weight * group.cost
        m.may_be_joined |= weight == 0  # A curved cost stays apart only if it is minimised.
        m.may_be_joined |= family.may_be_joined and family.curved_share > 0
        if family.keys and draw.chance(0.08):
            m.rows.add(group.cost + group.total[ARCS[0]] <= draw.number(5, 25))
            m.may_be_joined = True  # A curved cost in a row is a nonlinear row.
        if draw.chance(0.25):
            total = group.total[draw.choice(ARCS)]
            level = draw.number(0.3, 2)
            total.bounds = draw.choice([(None, level), (level, None), (level, level)])
        if draw.chance(0.05):
            group.total[draw.choice(ARCS)].fix(draw.choice([0, 1]))

    totals = [sum(group.total[arc] for group in groups) for arc in ARCS]
    kinds = draw.choice([[0], [0, 1], [0, 1, 2, 3], [2, 3], [2, 2, 4]])
    for total in totals:
        weight = draw.number(0.2, 2)
        terms = [total**2, (total - 2) ** 2, total, pyo.exp(total / 4), -total / 2]
        goal += weight * terms[draw.choice(kinds)]
    for _ in range(draw.choice([0, 0, 1, 2])):
        first, second = draw.sample(totals, 2)
        level = draw.number(1, 4)
        rows = [first + second <= level + 1, first + 2 * second >= level, first - second == 0.5]
        m.rows.add(draw.choice(rows))
    if draw.chance(0.3):
        m.added = pyo.Var(bounds=(0, 10))
        m.rows.add(draw.choice(totals) <= 0.5 + m.added)
        goal += draw.choice([m.added, m.added**2])
    if draw.chance(0.08):
        m.rows.add(totals[0] ** 2 + totals[1] ** 2 <= draw.number(4, 20))
    if draw.chance(0.1):
        m.road = two_roads(3)
        goal += m.road.cost + (m.road.flow[0] + totals[2]) ** 2
    sense = draw.choice([1, 1, -1])
    m.goal = pyo.Objective(expr=sense * goal, sense=sense)
    return m


def solved(m, warmstart=False, **options):
    """Solve, and load any optimum. Return the status and the log."""
    log = io.StringIO()
    with contextlib.redirect_stdout(log):
        results = pyo.SolverFactory("splt").solve(
            m, options={"time_limit": 20} | options, tee=True, warmstart=warmstart
        )
    return str(results.solver.termination_condition), log.getvalue()


def copy_solution(m, twin, seed):
    """Put the values and duals of the model and its blocks into the twin."""
    twin.dual.clear()
    twin.rc.clear()
    pairs = [(m, twin)]
    for name, family in families(seed).items():
        pairs += [(m.component(name).block(k), twin.component(name).part[k]) for k in family.keys]
    for source, target in pairs:
        for original in source.component_data_objects((pyo.Var, pyo.Constraint)):
            copy = target.find_component(pyo.ComponentUID(original))
            if copy is None:
                continue
            if original.ctype is pyo.Var:
                copy.set_value(original.value, skip_validation=True)
                twin.rc[copy] = m.rc.get(original, 0.0)
            elif original in source.dual:
                twin.dual[copy] = source.dual[original]


def kkt_breach(twin, seed):
    """Return the twin's largest breach of feasibility, and that of the other KKT conditions."""
    groups = [twin.component(name) for name in families(seed)]
    road = twin.component(
        "road"
    )  # Its routes are hidden, so only the objective can vouch for them.
    variables = [
        v
        for v in twin.component_data_objects(pyo.Var)
        if not v.fixed and v.value is not None and v.parent_block() is not road
    ]
    rows = [r for r in twin.component_data_objects(pyo.Constraint) if r.parent_block() is not road]

    def slopes(wanted):
        lagrangian = twin.goal.expr - sum(twin.dual.get(row, 0.0) * row.body for row in rows)
        return differentiate(lagrangian, wrt_list=wanted, mode=Modes.reverse_numeric)

    # The dual of a total's sum is whatever makes that total stationary.
    totals = [group.total[arc] for group in groups for arc in ARCS]
    sums = [group.sums[arc] for group in groups for arc in ARCS]
    for total, row, slope in zip(totals, sums, slopes(totals), strict=True):
        twin.dual[row] = slope - twin.rc[total]

    items = [(twin.dual.get(row, 0.0), pyo.value(row.body), row.lb, row.ub) for row in rows]
    items += [(s, v.value, v.lb, v.ub) for v, s in zip(variables, slopes(variables), strict=True)]
    primal = 0.0
    dual = 0.0
    for price, at, low, high in items:
        above = np.inf if low is None else at - low
        below = np.inf if high is None else high - at
        primal = max(primal, -above, -below)
        distance = above if price * int(twin.goal.sense) > 0 else below
        dual = max(dual, abs(price) * min(abs(distance), 1.0))
    if any(total.fixed for total in totals):  # Pyomo gives a fixed variable no price.
        return primal, 0.0
    return primal, dual


def check(seed, again=False, **options):
    """Compare the seed's model with its twin, and return the status. `again` adds a warm start."""
    twin = build(seed, is_twin=True)
    try:
        expected, _ = solved(twin)
    except pyomo_splt.ModelError:
        return "the twin is refused"
    if expected not in ("optimal", "infeasible", "unbounded"):
        return "the twin is unsettled"
    m = build(seed)
    status, log = solved(m, **options)
    if again and status == "optimal":
        status, log = solved(m, warmstart=True, **options)
    assert status == expected, f"{status}, but the twin is {expected}: {log[-300:]}"
    rescues = [line for line in log.splitlines() if "written out" in line]
    assert m.may_be_joined or not rescues, rescues[0]
    if status != "optimal":
        return status

    optimum = twin.goal()
    tolerance = 1e-5 * (1 + abs(optimum))
    assert abs(m.goal() - optimum) <= tolerance, f"{m.goal()}, but the twin has {optimum}"
    copy_solution(m, twin, seed)
    assert abs(twin.goal() - optimum) <= tolerance, "the blocks' values give another objective"
    primal, dual = kkt_breach(twin, seed)
    assert primal <= 1e-5, f"a row is broken by {primal}"
    assert dual <= 2e-3, f"the duals are off by {dual}"
    return status


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    given = dict(argument.split("=") for argument in sys.argv[3:])
    counts = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            counts[check(seed, **given)] += 1
        except Exception as error:
            counts["faults"] += 1
            print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
    print(dict(counts))
    sys.exit(bool(counts["faults"]))
