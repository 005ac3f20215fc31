"""Textbook models, typed with a variable for each commodity and arc. The objective is `o`.

Each docstring has the optimum at the default arguments, from HiGHS or POUNCE.
"""

import itertools
from collections import Counter

import networkx as nx
import numpy as np
import pyomo.environ as pyo
from common import files
from large_models import NETWORKS, read

from pyomo_splt import traffic


def roads(name):
    """A graph with each link's free-flow time `t` and capacity `c`; the trips; and the first through node."""
    d, graph = read(name), nx.DiGraph()
    columns = d.tail, d.head, d.a, (0.15 * d.a / d.b) ** (1 / d.p)
    for i, j, t, c in zip(*(own.tolist() for own in columns), strict=True):
        graph.add_edge(i, j, t=t, c=c)
    return graph, d.demand, d.thru


def routed(graph, sources, supply, thru=0):
    """x[k, i, j], its balance rows, and the totals v[i, j]."""
    m = pyo.ConcreteModel()
    m.K, m.A = pyo.Set(initialize=sources), pyo.Set(initialize=list(graph.edges))
    m.x = pyo.Var(m.K, m.A, bounds=lambda m, k, i, j: (0, None if i >= thru or i == k else 0))
    m.v = pyo.Var(m.A, within=pyo.NonNegativeReals)
    m.total = pyo.Constraint(m.A, rule=lambda m, i, j: m.v[i, j] == sum(m.x[k, i, j] for k in m.K))
    supply = supply(m)

    def balance(m, k, i):
        return sum(m.x[k, i, j] for j in graph.succ[i]) - sum(
            m.x[k, j, i] for j in graph.pred[i]
        ) == supply(k, i)

    m.balance = pyo.Constraint(m.K, list(graph), rule=balance)
    return m


def assigned(graph, demand, thru):
    def supply(k, i):
        return float(demand[k].sum() if i == k else -demand[k, i] if i < len(demand) else 0)

    return routed(graph, np.flatnonzero(demand.sum(1)).tolist(), lambda m: supply, thru)


def least_cost(name="Anaheim"):
    """The linear multicommodity problem: 1249219.15388."""
    graph, demand, thru = roads(name)
    m = assigned(graph, demand, thru)
    m.room = pyo.Constraint(m.A, rule=lambda m, *a: m.v[a] <= 2 * graph.edges[a]["c"])
    m.o = pyo.Objective(expr=sum(graph.edges[a]["t"] * m.v[a] for a in m.A))
    return m


def backbone(routers, seed):
    rng = np.random.default_rng(seed)
    graph = nx.connected_watts_strogatz_graph(routers, 4, 0.3, seed=seed).to_directed()
    nx.set_edge_attributes(graph, {a: float(rng.choice([10, 40, 100])) for a in graph.edges}, "c")
    pairs = list(itertools.permutations(graph, 2))
    return graph, [pairs[i] for i in sorted(rng.permutation(len(pairs))[: 12 * routers])]


def fair(routers=50, seed=1):
    """Kelly's proportionally fair rates, with free routing: 767.58825."""
    graph, pairs = backbone(routers, seed)

    def supply(m):
        m.rate = pyo.Var(pairs, bounds=(0, None))
        return lambda k, i: (
            sum(m.rate[p] for p in pairs if p[0] == k)
            if i == k
            else -m.rate[k, i]
            if (k, i) in m.rate
            else 0
        )

    m = routed(graph, sorted({s for s, _ in pairs}), supply)
    m.room = pyo.Constraint(m.A, rule=lambda m, *a: m.v[a] <= graph.edges[a]["c"])
    m.o = pyo.Objective(expr=sum(pyo.log(r) for r in m.rate.values()), sense=pyo.maximize)
    return m


def fair_paths(routers=50, seed=1):
    """The same, on three listed paths for each pair: 669.70592."""
    graph, pairs = backbone(routers, seed)
    m, users = pyo.ConcreteModel(), {}
    m.y = pyo.Var(pairs, range(3), bounds=(0, None))
    for pair in pairs:
        for n, path in zip(range(3), nx.shortest_simple_paths(graph, *pair), strict=False):
            for a in itertools.pairwise(path):
                users.setdefault(a, []).append(m.y[pair, n])
    m.room = pyo.Constraint(list(users), rule=lambda m, *a: sum(users[a]) <= graph.edges[a]["c"])
    m.o = pyo.Objective(
        expr=sum(pyo.log(sum(m.y[p, n] for n in range(3))) for p in pairs), sense=pyo.maximize
    )
    return m


def evacuation(steps=90, exits=(0, 12, 19)):
    """One commodity with many sources, on Sioux Falls expanded in time, with queues and congestion: 543535.363."""
    graph, demand, _ = roads("SiouxFalls")
    m, people, minutes = pyo.ConcreteModel(), demand.sum(1) / 10, range(steps)
    takes = {a: round(graph.edges[a]["t"]) for a in graph.edges if a[0] not in exits}
    rate = {a: graph.edges[a]["c"] / 60 for a in takes}
    inside = [i for i in graph if i not in exits]
    m.go = pyo.Var(
        [(*a, s) for a in takes for s in range(steps - takes[a])],
        bounds=lambda m, i, j, s: (0, 2 * rate[i, j]),
    )
    m.wait = pyo.Var(inside, range(steps - 1), bounds=(0, None))

    def at(var, *key):
        return var[key] if key in var else 0  # noqa: SIM401

    def balance(m, i, s):
        out = sum(at(m.go, i, j, s) for j in graph.succ[i]) + at(m.wait, i, s)
        into = sum(at(m.go, j, i, s - takes[j, i]) for j in graph.pred[i] if j in inside) + at(
            m.wait, i, s - 1
        )
        return out - into == (float(people[i]) if s == 0 else 0)

    m.balance = pyo.Constraint(inside, minutes, rule=balance)
    driving = sum(
        takes[i, j] * x * (1 + 0.15 * (x / rate[i, j]) ** 4) for (i, j, _), x in m.go.items()
    )
    m.o = pyo.Objective(expr=driving + sum(m.wait.values()))
    return m


def lane_reversal(name="SiouxFalls"):
    """The system optimum, where each two-way road shares its capacity between its directions: 7194163.25."""
    graph, demand, thru = roads(name)
    m, c = assigned(graph, demand, thru), nx.get_edge_attributes(graph, "c")
    m.c = pyo.Var(m.A, bounds=lambda m, i, j: (0.3 * c[i, j], None if (j, i) in c else c[i, j]))
    m.width = pyo.Constraint(
        [a for a in c if a[::-1] in c and a[0] < a[1]],
        rule=lambda m, i, j: m.c[i, j] + m.c[j, i] == c[i, j] + c[j, i],
    )
    m.o = pyo.Objective(
        expr=sum(graph.edges[a]["t"] * (m.v[a] + 0.15 * m.v[a] ** 5 / m.c[a] ** 4) for a in m.A)
    )
    return m


def concurrent_flow(routers=40, seed=2):
    """The largest rate that every pair can have at once: 1.14754098."""
    graph, pairs = backbone(routers, seed)

    def supply(m):
        m.rate = pyo.Var(bounds=(0, None))
        count, wanted = Counter(source for source, _ in pairs), set(pairs)
        return lambda k, i: count[k] * m.rate if i == k else -m.rate if (k, i) in wanted else 0

    m = routed(graph, sorted({s for s, _ in pairs}), supply)
    m.room = pyo.Constraint(m.A, rule=lambda m, *a: m.v[a] <= graph.edges[a]["c"])
    m.o = pyo.Objective(expr=m.rate, sense=pyo.maximize)
    return m


def least_peak(name="SiouxFalls"):
    """The least share of its capacity that the fullest link must carry: 1.91094686."""
    graph, demand, thru = roads(name)
    m = assigned(graph, demand, thru)
    m.peak = pyo.Var()
    m.room = pyo.Constraint(m.A, rule=lambda m, *a: m.v[a] <= m.peak * graph.edges[a]["c"])
    m.o = pyo.Objective(expr=m.peak)
    return m


def bought_capacity(name="Anaheim"):
    """The linear multicommodity problem, where more capacity has a price: 1363139.57."""
    graph, demand, thru = roads(name)
    m = assigned(graph, demand, thru)
    m.more = pyo.Var(m.A, bounds=(0, None))
    m.room = pyo.Constraint(m.A, rule=lambda m, *a: m.v[a] <= graph.edges[a]["c"] + m.more[a])
    m.o = pyo.Objective(expr=sum(graph.edges[a]["t"] * (m.v[a] + 3 * m.more[a]) for a in m.A))
    return m


def evacuation_in_two_parts():
    """With these exits the rows fall into two networks that share no arc: 439364.455."""
    return evacuation(60, (0, 5, 12, 19, 23))


def over_flows(name):
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(*files(NETWORKS, name), variable_demand=True)
    return m, {key: q.value for key, q in m.roads.trips.items()}


def gravity(name="ChicagoSketch"):
    """Trip distribution, with both ends' totals."""
    (m, listed), ends = over_flows(name), {}
    for key in listed:
        for side in (1, 2):
            ends.setdefault((side, key[side]), []).append(key)
    m.ends = pyo.Constraint(
        list(ends),
        rule=lambda m, *end: (
            sum(m.roads.trips[k] for k in ends[end]) == sum(listed[k] for k in ends[end])
        ),
    )
    m.o = pyo.Objective(
        expr=m.roads.cost + 10 * sum(q * pyo.log(q) - q for q in m.roads.trips.values())
    )
    return m


def elastic(name="ChicagoSketch"):
    """Linear demand, which gives the listed trips at a cost of 20."""
    m, listed = over_flows(name)
    m.o = pyo.Objective(
        expr=m.roads.cost
        - sum(40 * q - 10 / listed[key] * q**2 for key, q in m.roads.trips.items())
    )
    return m


MODELS = least_cost, fair, fair_paths, evacuation, lane_reversal
OTHERS = concurrent_flow, least_peak, bought_capacity, evacuation_in_two_parts
LINEAR = least_cost, concurrent_flow, least_peak, bought_capacity
