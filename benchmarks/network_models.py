"""Network models as their users type them. Each is seeded and needs no data. The objective is `obj`."""

import itertools
import math
import random
from collections import defaultdict

import networkx as nx
import numpy as np
import pyomo.environ as pyo
from pyomo.environ import NonNegativeReals as NN
from pyomo.environ import quicksum
from scipy.spatial import Delaunay


def planar(nodes, seed):
    """A two-way Delaunay graph with Euclidean `length`, like Larsson and Yuan's planar family."""
    xy = np.random.default_rng(seed).random((nodes, 2)) * 100
    g = nx.Graph()
    g.add_nodes_from(range(nodes))
    for triangle in Delaunay(xy).simplices.tolist():
        for i, j in itertools.combinations(triangle, 2):
            g.add_edge(i, j, length=round(1 + math.dist(xy[i], xy[j]), 1))
    return g.to_directed()


def wan(nodes, links, seed):
    """A sparse backbone with no bridge, as in the Topology Zoo and SNDlib."""
    rng, g = random.Random(seed), planar(nodes, seed).to_undirected()
    for i, j in sorted(g.edges, key=lambda e: -g.edges[e]["length"] * rng.uniform(0.5, 1.5)):
        if g.number_of_edges() > links:
            data = g.edges[i, j]
            g.remove_edge(i, j)
            if nx.has_bridges(g):
                g.add_edge(i, j, **data)
    for e in g.edges:
        g.edges[e]["cap"] = rng.choice([1000.0, 2500.0, 10000.0])
    return g.to_directed()


def grid(side, seed):
    rng = random.Random(seed)
    g = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).to_directed()
    for e in g.edges:
        g.edges[e]["length"] = round(rng.uniform(1, 10), 1)
    return g


def gravity(g, total, seed):
    rng = random.Random(seed)
    w = {i: rng.expovariate(1) + 0.05 for i in g}
    scale = total / sum(w.values()) ** 2
    return {(s, t): w[s] * w[t] * scale for s in g for t in g if s != t}


def some_pairs(g, count, seed, low=5, high=25):
    rng = random.Random(seed)
    return {
        p: rng.randint(low, high) for p in rng.sample(list(itertools.permutations(g, 2)), count)
    }


def tunnels(g, pairs, count, seed=0):
    """Up to `count` short routes for each pair, from trees under disturbed lengths."""
    rng, found = random.Random(seed), {p: [] for p in pairs}
    for trial in range(3 * count):
        for e in g.edges:
            g.edges[e]["w"] = g.edges[e]["length"] * (rng.lognormvariate(0, 1) if trial else 1)
        trees = {s: nx.single_source_dijkstra_path(g, s, weight="w") for s in {s for s, _ in pairs}}
        for (s, t), routes in found.items():
            route = list(itertools.pairwise(trees[s][t]))
            if len(routes) < count and route not in routes:
                routes.append(route)
    return found


def a_feasible_load(g, demand, seed):
    """Arc loads of some routing that is not the cheapest, from which capacities can be set."""
    rng, load = random.Random(seed), dict.fromkeys(g.edges, 0.0)
    for e in g.edges:
        g.edges[e]["w"] = g.edges[e]["length"] * rng.uniform(0.3, 3)
    for (s, t), d in demand.items():
        for e in itertools.pairwise(nx.shortest_path(g, s, t, weight="w")):
            load[e] += d
    return load


def net_out(x, g, k, i):
    return quicksum(x[k, i, j] for j in g.successors(i)) - quicksum(
        x[k, j, i] for j in g.predecessors(i)
    )


def by_origin(demand):
    supply = defaultdict(float)
    for (s, t), d in demand.items():
        supply[s, s] += d
        supply[s, t] -= d
    return sorted({s for s, _ in demand}), supply


def te_paths(nodes=74, links=101, paths=4, total=150_000, seed=1):
    """NCFlow, POP and Teal's path form: the most total flow on four tunnels a pair. Uninett2010's size."""
    g = wan(nodes, links, seed)
    demand = gravity(g, total, seed)
    routes, on = tunnels(g, demand, paths), defaultdict(list)
    m = pyo.ConcreteModel()
    m.K = pyo.Set(initialize=list(demand))
    m.P = pyo.Set(initialize=[(*k, p) for k in demand for p in range(len(routes[k]))])
    for s, t, p in m.P:
        for e in routes[s, t][p]:
            on[e].append((s, t, p))
    m.d = pyo.Param(m.K, initialize=demand, mutable=True)
    m.f = pyo.Var(m.P, within=NN)
    m.demand = pyo.Constraint(
        m.K,
        rule=lambda m, s, t: quicksum(m.f[s, t, p] for p in range(len(routes[s, t]))) <= m.d[s, t],
    )
    m.cap = pyo.Constraint(
        list(on), rule=lambda m, i, j: quicksum(m.f[p] for p in on[i, j]) <= g[i][j]["cap"]
    )
    m.obj = pyo.Objective(expr=quicksum(m.f.values()), sense=pyo.maximize)
    return m


def sndlib_fractions(nodes=26, links=42, pairs=650, seed=4):
    """SNDlib's dimensioning: routing fractions in [0, 1], undirected links, capacity at a price. janos-us's size."""
    g = wan(nodes, links, seed)
    demand = some_pairs(g, pairs, seed, 10, 400)
    ends, size = list(demand), list(demand.values())
    m = pyo.ConcreteModel()
    m.K, m.A = pyo.RangeSet(0, pairs - 1), pyo.Set(initialize=list(g.edges))
    m.L = pyo.Set(initialize=[e for e in g.edges if e[0] < e[1]])
    m.x, m.extra = pyo.Var(m.K, m.A, bounds=(0, 1)), pyo.Var(m.L, within=NN)
    m.route = pyo.Constraint(
        m.K,
        list(g),
        rule=lambda m, k, i: net_out(m.x, g, k, i) == (i == ends[k][0]) - (i == ends[k][1]),
    )
    m.traffic = pyo.Expression(
        m.L, rule=lambda m, i, j: quicksum(size[k] * (m.x[k, i, j] + m.x[k, j, i]) for k in m.K)
    )
    m.cap = pyo.Constraint(
        m.L, rule=lambda m, i, j: m.traffic[i, j] <= g[i][j]["cap"] + m.extra[i, j]
    )
    m.obj = pyo.Objective(
        expr=sum(g.edges[e]["length"] * (m.extra[e] + 0.05 * m.traffic[e]) for e in m.L)
    )
    return m


def survivable(nodes=17, links=26, seed=5):
    """The cheapest capacity that carries all traffic after any one cut. A Block a cut. nobel-germany's size."""
    g = wan(nodes, links, seed)
    origins, supply = by_origin(gravity(g, 1000, seed))
    m = pyo.ConcreteModel()
    m.L = pyo.Set(initialize=[e for e in g.edges if e[0] < e[1]])
    m.y = pyo.Var(m.L, within=NN)

    def state(b, u, v):
        b.x = pyo.Var(origins, list(g.edges), within=NN)
        for k in origins:
            b.x[k, u, v].fix(0)
            b.x[k, v, u].fix(0)
        b.balance = pyo.Constraint(
            origins, list(g), rule=lambda b, k, i: net_out(b.x, g, k, i) == supply[k, i]
        )
        b.cap = pyo.Constraint(
            m.L,
            rule=lambda b, i, j: (
                quicksum(b.x[k, i, j] + b.x[k, j, i] for k in origins) <= m.y[i, j]
            ),
        )

    m.cut = pyo.Block(m.L, rule=state)
    m.obj = pyo.Objective(expr=sum(g.edges[e]["length"] * m.y[e] for e in m.L))
    return m


def stochastic_sonet(nodes=30, links=60, pairs=86, paths=6, scenarios=50, seed=6):
    """Sen, Doverspike and Cosares's SSN: spend a capacity budget, then route; least expected unserved demand."""
    rng, g = random.Random(seed), wan(nodes, links, seed)
    mean = some_pairs(g, pairs, seed)
    routes, on = tunnels(g, mean, paths), defaultdict(list)
    index = [(*k, p) for k in mean for p in range(len(routes[k]))]
    for s, t, p in index:
        for e in routes[s, t][p]:
            on[min(e), max(e)].append((s, t, p))
    m = pyo.ConcreteModel()
    m.budget = pyo.Param(initialize=2500, mutable=True)
    m.add = pyo.Var(list(on), within=NN)
    m.spend = pyo.Constraint(expr=quicksum(m.add.values()) <= m.budget)

    def scenario(b, _):
        b.f, b.short = pyo.Var(index, within=NN), pyo.Var(list(mean), within=NN)
        b.demand = pyo.Constraint(
            list(mean),
            rule=lambda b, s, t: (
                quicksum(b.f[s, t, p] for p in range(len(routes[s, t]))) + b.short[s, t]
                == round(rng.expovariate(1 / mean[s, t]), 2)
            ),
        )
        b.cap = pyo.Constraint(
            list(on), rule=lambda b, i, j: quicksum(b.f[p] for p in on[i, j]) <= 20 + m.add[i, j]
        )

    m.s = pyo.Block(range(scenarios), rule=scenario)
    m.obj = pyo.Objective(
        expr=quicksum(v for b in m.s.values() for v in b.short.values()) / scenarios
    )
    return m


def mnetgen(nodes=128, commodities=32, arcs=1000, quadratic=0.0, seed=7):
    """Mnetgen's kind, as an AbstractModel: several sources and sinks, own costs and bounds, some mutual capacities."""
    rng, g = random.Random(seed), nx.cycle_graph(nodes, nx.DiGraph)
    while g.number_of_edges() < arcs:
        g.add_edge(*rng.sample(range(nodes), 2))
    nx.set_edge_attributes(g, 1, "length")
    b, own, total = defaultdict(float), {}, defaultdict(float)
    for k in range(commodities):
        ends = rng.sample(range(nodes), 16)
        demand = {(rng.choice(ends[:6]), t): rng.randint(10, 100) for t in ends[6:] * 2}
        for (s, t), d in demand.items():
            b[k, s] += d
            b[k, t] -= d
        for e, load in a_feasible_load(g, demand, seed + k).items():
            total[e] += load
            if rng.random() < 0.7:
                own[k, *e] = load + rng.randint(10, 100)
    shared = {e: 0.9 * total[e] + 30 for e in g.edges if rng.random() < 0.6}

    a = pyo.AbstractModel()
    a.N, a.K, a.A = pyo.Set(), pyo.Set(), pyo.Set(dimen=2)
    a.Shared = pyo.Set(within=a.A)
    a.Out, a.In = pyo.Set(a.N), pyo.Set(a.N)
    a.c, a.b = pyo.Param(a.K, a.A), pyo.Param(a.K, a.N, default=0)
    a.own, a.u = pyo.Param(a.K, a.A, default=float("inf")), pyo.Param(a.Shared, mutable=True)
    a.x = pyo.Var(a.K, a.A, bounds=lambda m, k, i, j: (0, m.own[k, i, j]))
    a.balance = pyo.Constraint(
        a.K,
        a.N,
        rule=lambda m, k, i: (
            sum(m.x[k, i, j] for j in m.Out[i]) - sum(m.x[k, j, i] for j in m.In[i]) == m.b[k, i]
        ),
    )
    a.cap = pyo.Constraint(
        a.Shared, rule=lambda m, i, j: sum(m.x[k, i, j] for k in m.K) <= m.u[i, j]
    )
    a.obj = pyo.Objective(
        rule=lambda m: (
            pyo.summation(m.c, m.x)
            + (quadratic * sum(v**2 for v in m.x.values()) if quadratic else 0)
        )
    )
    data = {
        "N": {None: list(g)},
        "K": {None: list(range(commodities))},
        "A": {None: list(g.edges)},
        "Shared": {None: list(shared)},
        "Out": {i: list(g.successors(i)) for i in g},
        "In": {i: list(g.predecessors(i)) for i in g},
        "c": {(k, *e): rng.randint(1, 100) for k in range(commodities) for e in g.edges},
        "b": dict(b),
        "own": own,
        "u": shared,
    }
    return a.create_instance({None: data})


def mnetgen_quadratic(nodes=64, commodities=32, arcs=500, seed=7):
    """The same with a separable quadratic term, as in Castro's quadratic multicommodity problems."""
    return mnetgen(nodes, commodities, arcs, 0.1, seed)


def mnetgen_congested(nodes=64, commodities=32, arcs=500, seed=7):
    """The same, with a BPR cost on each shared arc's total in place of its capacity."""
    m = mnetgen(nodes, commodities, arcs, 0, seed)
    m.cap.deactivate()
    total = {e: quicksum(m.x[k, e] for k in m.K) for e in m.Shared}
    m.obj.expr += sum(10 * y * (y / m.u[e]) ** 4 for e, y in total.items())
    return m


def planar_kleinrock(nodes=100, pairs=1085, room=1.2, seed=8):
    """Babonneau and Vial's planar100 with Kleinrock's delay y/(c - y), and a variable for each arc's total."""
    g = planar(nodes, seed)
    demand = some_pairs(g, pairs, seed)
    cap = {e: room * load + 40 for e, load in a_feasible_load(g, demand, seed).items()}
    origins, supply = by_origin(demand)
    m = pyo.ConcreteModel()
    m.A = pyo.Set(initialize=list(g.edges))
    m.c = pyo.Param(m.A, initialize=cap)
    m.scale = pyo.Param(initialize=1.0, mutable=True)
    m.x = pyo.Var(origins, m.A, within=NN)
    m.y = pyo.Var(m.A, bounds=lambda m, i, j: (0, 0.999 * m.c[i, j]), initialize=0)
    m.balance = pyo.Constraint(
        origins, list(g), rule=lambda m, k, i: net_out(m.x, g, k, i) == m.scale * supply[k, i]
    )
    m.total = pyo.Constraint(
        m.A, rule=lambda m, i, j: m.y[i, j] == quicksum(m.x[k, i, j] for k in origins)
    )
    m.obj = pyo.Objective(expr=quicksum(m.y[e] / (m.c[e] - m.y[e]) for e in m.A))
    return m


def fixed_charge(nodes=20, arcs=230, commodities=40, binary=False, seed=10):
    """Crainic, Frangioni and Gendron's network design with strong linking rows. By default its relaxation."""
    rng, g = random.Random(seed), nx.cycle_graph(nodes, nx.DiGraph)
    while g.number_of_edges() < arcs:
        g.add_edge(*rng.sample(range(nodes), 2))
    demand = some_pairs(g, commodities, seed)
    ends, size = list(demand), list(demand.values())
    m = pyo.ConcreteModel()
    m.K, m.A = pyo.RangeSet(0, commodities - 1), pyo.Set(initialize=list(g.edges))
    m.c = pyo.Param(m.A, initialize={e: rng.randint(5, 30) for e in g.edges})
    m.f = pyo.Param(m.A, initialize={e: rng.randint(300, 1200) for e in g.edges})
    m.u = pyo.Param(m.A, initialize={e: rng.randint(40, 120) for e in g.edges})
    m.x, m.y = (
        pyo.Var(m.K, m.A, within=NN),
        pyo.Var(m.A, within=pyo.Binary if binary else pyo.UnitInterval),
    )
    m.balance = pyo.Constraint(
        m.K,
        list(g),
        rule=lambda m, k, i: (
            net_out(m.x, g, k, i) == size[k] * ((i == ends[k][0]) - (i == ends[k][1]))
        ),
    )
    m.cap = pyo.Constraint(
        m.A, rule=lambda m, i, j: sum(m.x[k, i, j] for k in m.K) <= m.u[i, j] * m.y[i, j]
    )
    m.strong = pyo.Constraint(m.K, m.A, rule=lambda m, k, i, j: m.x[k, i, j] <= size[k] * m.y[i, j])
    m.obj = pyo.Objective(
        expr=sum(m.c[e] * m.x[k, e] for k in m.K for e in m.A) + pyo.summation(m.f, m.y)
    )
    return m


def fixed_charge_binary(nodes=10, arcs=60, commodities=25, seed=10):
    """The same with Binary arcs, at the size of the R instances."""
    return fixed_charge(nodes, arcs, commodities, True, seed)


def fixed_charge_congested(nodes=10, arcs=60, commodities=25, seed=10):
    """Binary arcs again, and each arc's cost rises with its flow by the BPR function."""
    m = fixed_charge_binary(nodes, arcs, commodities, seed)
    m.flow = pyo.Var(m.A, within=NN)
    m.total = pyo.Constraint(
        m.A, rule=lambda m, i, j: m.flow[i, j] == sum(m.x[k, i, j] for k in m.K)
    )
    for e in m.A:
        m.cap[e].set_value(m.flow[e] <= m.u[e] * m.y[e])
    m.obj.expr += sum(0.15 * m.c[e] * m.flow[e] * (m.flow[e] / (0.5 * m.u[e])) ** 4 for e in m.A)
    return m


def supply_chain(plants=5, depots=10, customers=50, products=10, months=12, seed=12):
    """Plants, depots with stock, and customers, over a year; lost sales have a price."""
    rng = random.Random(seed)
    F, W, C, P, T = (range(n) for n in (plants, depots, customers, products, months))
    lanes = [(w, c) for c in C for w in rng.sample(W, 4)]
    haul = {(i, w): rng.uniform(1, 6) for i in F for w in W}
    last = {e: rng.uniform(2, 12) for e in lanes}
    hours, bulk = {p: rng.uniform(0.5, 2) for p in P}, {p: rng.uniform(0.5, 3) for p in P}
    m = pyo.ConcreteModel()
    m.d = pyo.Param(
        C,
        P,
        T,
        initialize=lambda m, c, p, t: round(rng.uniform(5, 50) * (1 - 0.4 * math.cos(t / 2))),
        mutable=True,
    )
    shift = sum(m.d[c, p, t].value * hours[p] for c, p, t in m.d) / plants / months
    m.make, m.ship = pyo.Var(F, W, P, T, within=NN), pyo.Var(lanes, P, T, within=NN)
    m.stock, m.lost = pyo.Var(W, P, T, within=NN), pyo.Var(C, P, T, within=NN)
    m.balance = pyo.Constraint(
        W,
        P,
        T,
        rule=lambda m, w, p, t: (
            (m.stock[w, p, t - 1] if t else 0) + sum(m.make[i, w, p, t] for i in F)
            == m.stock[w, p, t] + sum(m.ship[v, c, p, t] for v, c in lanes if v == w)
        ),
    )
    m.demand = pyo.Constraint(
        C,
        P,
        T,
        rule=lambda m, c, p, t: (
            sum(m.ship[w, c, p, t] for w in W if (w, c) in last) + m.lost[c, p, t] == m.d[c, p, t]
        ),
    )
    m.cap = pyo.Constraint(
        F,
        T,
        rule=lambda m, i, t: (
            sum(hours[p] * m.make[i, w, p, t] for w in W for p in P) <= 1.05 * shift
        ),
    )
    m.space = pyo.Constraint(
        W, T, rule=lambda m, w, t: sum(bulk[p] * m.stock[w, p, t] for p in P) <= 2500
    )
    m.obj = pyo.Objective(
        expr=quicksum(haul[i, w] * v for (i, w, _, _), v in m.make.items())
        + quicksum(last[w, c] * v for (w, c, _, _), v in m.ship.items())
        + 0.4 * quicksum(m.stock.values())
        + 60 * quicksum(m.lost.values())
    )
    return m


def rail_freight(yards=20, steps=28, shipments=80, seed=13):
    """Cars over a week's time-space network. Trains limit length and tonnage; what is not carried goes by truck."""
    rng, track = random.Random(seed), wan(yards, int(1.5 * yards), seed)
    g = nx.DiGraph()
    trains = [
        (i * steps + t, j * steps + t + 1 + int(track[i][j]["length"] // 25))
        for i, j in track.edges
        for t in range(rng.randrange(3), steps - 5, 3)
    ]
    g.add_edges_from(
        ((i * steps + t, i * steps + t + 1) for i in range(yards) for t in range(steps - 1)), cost=1
    )
    g.add_edges_from(trains, cost=6)
    jobs = []
    for _ in range(shipments):
        (s, t), start = rng.sample(range(yards), 2), rng.randrange(steps // 3)
        jobs.append(
            (
                s * steps + start,
                t * steps + min(steps - 1, start + 20),
                rng.randint(10, 60),
                rng.uniform(30, 120),
            )
        )
    m = pyo.ConcreteModel()
    m.K = pyo.RangeSet(0, shipments - 1)
    m.x, m.truck = pyo.Var(m.K, list(g.edges), within=NN), pyo.Var(m.K, within=NN)
    m.balance = pyo.Constraint(
        m.K,
        list(g),
        rule=lambda m, k, i: (
            net_out(m.x, g, k, i)
            == (jobs[k][2] - m.truck[k]) * ((i == jobs[k][0]) - (i == jobs[k][1]))
        ),
    )
    m.cap = pyo.Constraint(trains, rule=lambda m, i, j: quicksum(m.x[k, i, j] for k in m.K) <= 60)
    m.tons = pyo.Constraint(
        trains, rule=lambda m, i, j: quicksum(jobs[k][3] * m.x[k, i, j] for k in m.K) <= 4500
    )
    m.obj = pyo.Objective(
        expr=quicksum(g[i][j]["cost"] * v for (_, i, j), v in m.x.items())
        + 150 * quicksum(m.truck.values())
    )
    return m


def spatial_prices(regions=40, goods=10, seed=15):
    """Takayama and Judge: the most surplus from trade, with linear supply and demand, and shared ports."""
    rng = random.Random(seed)
    R, G = range(regions), range(goods)
    xy = {r: (rng.random(), rng.random()) for r in R}
    m = pyo.ConcreteModel()
    m.x = pyo.Var(R, R, G, within=NN)
    m.made, m.used = pyo.Var(R, G, within=NN), pyo.Var(R, G, within=NN)
    m.out = pyo.Constraint(R, G, rule=lambda m, r, k: sum(m.x[r, s, k] for s in R) <= m.made[r, k])
    m.into = pyo.Constraint(R, G, rule=lambda m, r, k: sum(m.x[s, r, k] for s in R) >= m.used[r, k])
    m.cap = pyo.Constraint(
        R, rule=lambda m, r: sum(m.x[r, s, k] for s in R for k in G if s != r) <= 300
    )
    m.obj = pyo.Objective(
        expr=sum(rng.uniform(80, 160) * v - rng.uniform(0.2, 1) * v**2 for v in m.used.values())
        - sum(rng.uniform(5, 60) * v + rng.uniform(0.1, 0.6) * v**2 for v in m.made.values())
        - sum(20 * math.dist(xy[r], xy[s]) * v for (r, s, _), v in m.x.items()),
        sense=pyo.maximize,
    )
    return m


def cell_transmission(side=4, cells=3, steps=60, seed=16):
    """Ziliaskopoulos's system-optimal cell transmission LP, with one destination."""
    rng, roads, g = random.Random(seed), grid(side, seed), nx.DiGraph()
    name, sink = {e: cells * n for n, e in enumerate(roads.edges)}, -1
    for (i, j), first in name.items():
        nx.add_path(g, range(first, first + cells))
        ahead = (
            [sink] if j == side * side - 1 else [name[j, k] for k in roads.successors(j) if k != i]
        )
        g.add_edges_from((first + cells - 1, c) for c in ahead)
    sources = {-2 - i: i for i in rng.sample(range(side * side - 1), side + 1)}
    g.add_edges_from((s, name[i, j]) for s, i in sources.items() for j in roads.successors(i))
    road = [c for c in g if c >= 0]
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(0, steps)
    m.x, m.y = pyo.Var(list(g), m.T, within=NN), pyo.Var(list(g.edges), m.T, within=NN)
    m.leave = pyo.Expression(
        list(g), m.T, rule=lambda m, c, t: sum(m.y[c, d, t] for d in g.successors(c))
    )
    m.enter = pyo.Expression(
        list(g), m.T, rule=lambda m, c, t: sum(m.y[d, c, t] for d in g.predecessors(c))
    )

    def conserve(m, c, t):
        if t == 0:
            return m.x[c, 0] == 0
        new = rng.randint(2, 8) if c in sources and t <= steps // 3 else 0
        return m.x[c, t] == m.x[c, t - 1] + m.enter[c, t - 1] - m.leave[c, t - 1] + new

    m.conserve = pyo.Constraint(list(g), m.T, rule=conserve)
    m.send = pyo.Constraint([*road, *sources], m.T, rule=lambda m, c, t: m.leave[c, t] <= m.x[c, t])
    m.cap = pyo.Constraint(road, m.T, rule=lambda m, c, t: m.leave[c, t] <= 6)
    m.inflow = pyo.Constraint(
        [c for c in road if g.in_degree(c)], m.T, rule=lambda m, c, t: m.enter[c, t] <= 6
    )
    m.space = pyo.Constraint(
        road, m.T, rule=lambda m, c, t: m.enter[c, t] <= 0.5 * (24 - m.x[c, t])
    )
    m.obj = pyo.Objective(expr=quicksum(m.x[c, t] for c in g if c != sink for t in m.T))
    return m


def merchant_nemhauser(side=4, steps=30, seed=17):
    """Carey's convex form of Merchant and Nemhauser's model: outflow at most a concave exit function."""
    rng, g = random.Random(seed), grid(side, seed)
    sink = side * side - 1
    g.remove_edges_from(list(g.out_edges(sink)))
    top = {e: rng.uniform(10, 25) for e in g.edges}
    m = pyo.ConcreteModel()
    m.A, m.T = pyo.Set(initialize=list(g.edges)), pyo.RangeSet(0, steps - 1)
    m.x = pyo.Var(m.A, pyo.RangeSet(0, steps), within=NN)
    m.enter, m.leave = pyo.Var(m.A, m.T, within=NN), pyo.Var(m.A, m.T, within=NN)
    for e in m.A:
        m.x[e, 0].fix(0)
    m.state = pyo.Constraint(
        m.A,
        m.T,
        rule=lambda m, i, j, t: (
            m.x[i, j, t + 1] == m.x[i, j, t] + m.enter[i, j, t] - m.leave[i, j, t]
        ),
    )
    m.node = pyo.Constraint(
        range(sink),
        m.T,
        rule=lambda m, i, t: (
            sum(m.enter[i, j, t] for j in g.successors(i))
            == sum(m.leave[j, i, t] for j in g.predecessors(i))
            + (rng.uniform(0, 5) if t < steps // 2 else 0)
        ),
    )
    m.cap = pyo.Constraint(
        m.A,
        m.T,
        rule=lambda m, i, j, t: (
            m.leave[i, j, t] <= top[i, j] * (1 - pyo.exp(-0.8 * m.x[i, j, t] / top[i, j]))
        ),
    )
    m.obj = pyo.Objective(expr=quicksum(m.x.values()))
    return m


def path_equilibrium(nodes=60, pairs=1500, paths=5, theta=0.0, seed=18):
    """Beckmann's program over listed paths, with link flows as variables. With `theta`, Fisk's logit program."""
    rng, g = random.Random(seed), planar(nodes, seed)
    demand = some_pairs(g, pairs, seed)
    routes, on = tunnels(g, demand, paths), defaultdict(list)
    index = [(*k, p) for k in demand for p in range(len(routes[k]))]
    for s, t, p in index:
        for e in routes[s, t][p]:
            on[e].append((s, t, p))
    cap = {e: rng.uniform(100, 400) for e in on}
    m = pyo.ConcreteModel()
    m.f = pyo.Var(index, bounds=(1e-9 if theta else 0, None), initialize=1)
    m.v = pyo.Var(list(on), within=NN)
    m.demand = pyo.Constraint(
        list(demand),
        rule=lambda m, s, t: sum(m.f[s, t, p] for p in range(len(routes[s, t]))) == demand[s, t],
    )
    m.total = pyo.Constraint(
        list(on), rule=lambda m, i, j: m.v[i, j] == sum(m.f[p] for p in on[i, j])
    )
    cost = sum(g.edges[e]["length"] * (m.v[e] + 0.03 * m.v[e] ** 5 / cap[e] ** 4) for e in on)
    m.obj = pyo.Objective(
        expr=cost + (sum(f * pyo.log(f) for f in m.f.values()) / theta if theta else 0)
    )
    return m


def path_logit(nodes=60, pairs=1500, paths=5, seed=18):
    """Fisk's stochastic user equilibrium over listed paths."""
    return path_equilibrium(nodes, pairs, paths, 0.2, seed)


def amod_congestion(nodes=74, pairs=1100, seed=19):
    """Salazar and Wollenstein-Betech: customers by origin and one flow of empty cars share congested roads."""
    rng, g = random.Random(seed), wan(nodes, 129, seed)
    demand = some_pairs(g, pairs, seed)
    origins, supply = by_origin(demand)
    cap = {e: rng.uniform(300, 900) for e in g.edges}
    m = pyo.ConcreteModel()
    m.A = pyo.Set(initialize=list(g.edges))
    m.x, m.empty = pyo.Var(origins, m.A, within=NN), pyo.Var(m.A, within=NN)
    m.balance = pyo.Constraint(
        origins, list(g), rule=lambda m, k, i: net_out(m.x, g, k, i) == supply[k, i]
    )
    m.cars = pyo.Expression(
        m.A, rule=lambda m, i, j: m.empty[i, j] + quicksum(m.x[k, i, j] for k in origins)
    )
    m.fleet = pyo.Constraint(
        list(g),
        rule=lambda m, i: (
            sum(m.cars[i, j] for j in g.successors(i))
            == sum(m.cars[j, i] for j in g.predecessors(i))
        ),
    )
    m.obj = pyo.Objective(
        expr=sum(
            g.edges[e]["length"] * m.cars[e] * (1 + 0.15 * (m.cars[e] / cap[e]) ** 4) for e in m.A
        )
    )
    return m


def amod_mpc(regions=25, steps=20, cars=1500, seed=20):
    """Gammelli's controller: serve trips and rebalance over a time-expanded network, for the most profit."""
    rng = random.Random(seed)
    R, T = range(regions), range(steps)
    xy, pull = {r: (rng.random(), rng.random()) for r in R}, {r: rng.expovariate(1) for r in R}
    tau = {(i, j): 1 + int(4 * math.dist(xy[i], xy[j])) for i in R for j in R if i != j}
    m = pyo.ConcreteModel()
    m.E = pyo.Set(initialize=list(tau))
    m.d = pyo.Param(
        m.E, T, initialize=lambda m, i, j, t: round(rng.expovariate(1) * pull[j]), mutable=True
    )
    m.serve = pyo.Var(m.E, T, bounds=lambda m, i, j, t: (0, m.d[i, j, t]))
    m.move, m.idle = pyo.Var(m.E, T, within=NN), pyo.Var(R, T, within=NN)

    def balance(m, i, t):
        come = sum(
            m.serve[j, i, t - tau[j, i]] + m.move[j, i, t - tau[j, i]]
            for j in R
            if j != i and t >= tau[j, i]
        )
        go = sum(m.serve[i, j, t] + m.move[i, j, t] for j in R if j != i)
        return m.idle[i, t] == (m.idle[i, t - 1] if t else cars // regions) + come - go

    m.balance = pyo.Constraint(R, T, rule=balance)
    m.obj = pyo.Objective(
        expr=sum(
            (2 + 2 * tau[e]) * m.serve[e, t] - 0.5 * tau[e] * m.move[e, t] for e in m.E for t in T
        ),
        sense=pyo.maximize,
    )
    return m


def dc_opf(buses=118, lines=186, units=54, hours=24, seed=22):
    """A day's DC optimal power flow in angles, with quadratic fuel costs, ramps and shedding. IEEE 118's size."""
    rng, g = random.Random(seed), wan(buses, lines, seed)
    L, T = [e for e in g.edges if e[0] < e[1]], range(hours)
    size = {i: rng.uniform(80, 300) for i in rng.sample(range(buses), units)}
    fuel = {i: (rng.uniform(0.005, 0.05), rng.uniform(10, 40)) for i in size}
    peak = {i: rng.uniform(10, 90) for i in g}
    m = pyo.ConcreteModel()
    m.pd = pyo.Param(
        list(g),
        T,
        initialize=lambda m, i, t: peak[i] * (0.75 - 0.25 * math.cos(t * math.pi / 12)),
        mutable=True,
    )
    m.p = pyo.Var(list(size), T, bounds=lambda m, i, t: (0, size[i]))
    m.theta, m.f = (
        pyo.Var(list(g), T, bounds=(-math.pi, math.pi)),
        pyo.Var(L, T, bounds=(-120, 120)),
    )
    m.shed = pyo.Var(list(g), T, within=NN)
    for t in T:
        m.theta[0, t].fix(0)
    m.ohm = pyo.Constraint(
        L,
        T,
        rule=lambda m, i, j, t: (
            m.f[i, j, t] == 1e4 / g[i][j]["length"] * (m.theta[i, t] - m.theta[j, t])
        ),
    )
    m.balance = pyo.Constraint(
        list(g),
        T,
        rule=lambda m, i, t: (
            (m.p[i, t] if i in size else 0) + m.shed[i, t] - m.pd[i, t]
            == sum(m.f[i, j, t] if i < j else -m.f[j, i, t] for j in g[i])
        ),
    )
    m.ramp = pyo.Constraint(
        list(size),
        T[1:],
        rule=lambda m, i, t: (-0.15 * size[i], m.p[i, t] - m.p[i, t - 1], 0.15 * size[i]),
    )
    m.obj = pyo.Objective(
        expr=sum(fuel[i][0] * p**2 + fuel[i][1] * p for (i, _), p in m.p.items())
        + 1000 * sum(m.shed.values())
    )
    return m


def pipe_network(junctions=400, pipes=520, reservoirs=4, seed=23):
    """Collins's content model of a water network under Hazen-Williams, in SI units. The duals are the heads."""
    rng, g = random.Random(seed), planar(junctions, seed).to_undirected()
    tree = nx.minimum_spanning_tree(g, weight="length")
    spare = sorted(
        (e for e in g.edges if not tree.has_edge(*e)), key=lambda e: g.edges[e]["length"]
    )
    P = [*tree.edges, *spare[: pipes - junctions + 1]]
    r = {
        e: 10.67
        * 40
        * g.edges[e]["length"]
        / 130**1.852
        / rng.choice([0.1, 0.15, 0.2, 0.3, 0.45]) ** 4.87
        for e in P
    }
    head = {i: rng.uniform(90, 100) for i in rng.sample(range(junctions), reservoirs)}
    m = pyo.ConcreteModel()
    m.q, m.feed = pyo.Var(P, initialize=0.01), pyo.Var(list(head))
    into = defaultdict(list)
    for i, j in P:
        into[j].append(m.q[i, j])
        into[i].append(-m.q[i, j])
    m.balance = pyo.Constraint(
        list(g),
        rule=lambda m, i: sum(into[i]) + (m.feed[i] if i in head else 0) == rng.uniform(0, 0.002),
    )
    m.obj = pyo.Objective(
        expr=sum(r[e] * abs(m.q[e]) ** 2.852 / 2.852 for e in P)
        - sum(head[i] * m.feed[i] for i in head)
    )
    return m
