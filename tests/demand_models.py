"""Small random networks with variable demand, limits or counts, typed in several ways."""

import numpy as np
import pyomo.environ as pyo

TERMS = {
    "linear demand": lambda q, d: 12 * q**2 / d - 30 * q,
    "exponential demand": lambda q, d: 9 * (q * pyo.log(q / (3 * d)) - q),
    "power demand": lambda q, d: -16 * d**0.5 * q**0.5,
    "least squares": lambda q, d: 20 * (q - d) ** 2 / d,
    "logit split": lambda q, d: 4 * (q * pyo.log(q) + (d - q) * pyo.log(d - q)) + 7 * (d - q),
}
TYPINGS = ("origin", "destination", "pair", "excess arcs", "no origin row")
EXTRAS = (
    "",
    "bounds",
    "origin totals",
    "both totals",
    "at most",
    "counts",
    "own limits",
    "capacities",
)


def build(seed, term="linear demand", typing="origin", extra=""):
    random, nodes = np.random.default_rng(seed), range(9)
    arcs = [(u, v) for u in nodes for v in nodes if abs(u % 3 - v % 3) + abs(u // 3 - v // 3) == 1]
    zones = random.permutation(9).tolist()
    nominal = {(o, d): float(random.uniform(2, 9)) for o in zones[:3] for d in zones[3:7]}
    side = {"destination": lambda p: p[1], "pair": lambda p: 9 * p[0] + p[1]}.get(
        typing, lambda p: p[0]
    )
    groups = {k: [p for p in nominal if side(p) == k] for k in map(side, nominal)}
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list(groups), arcs, within=pyo.NonNegativeReals)
    bounded = term == "logit split" or typing == "excess arcs"
    m.v = pyo.Var(
        list(nominal), bounds=lambda m, *p: (0, nominal[p] if bounded else None), initialize=1
    )
    q = {p: nominal[p] - m.v[p] if typing == "excess arcs" else m.v[p] for p in nominal}
    m.rows = pyo.ConstraintList()
    for k, pairs in groups.items():
        for n in nodes:
            out = sum(m.x[k, a] * ((a[0] == n) - (a[1] == n)) for a in arcs if n in a)
            if typing != "no origin row" or n != k:
                m.rows.add(out == sum(q[p] * ((p[0] == n) - (p[1] == n)) for p in pairs if n in p))
    t = {a: sum(m.x[k, a] for k in groups) for a in arcs}
    cost = sum(float(random.uniform(1, 3)) * (t[a] + 0.002 * t[a] ** 3) for a in arcs)
    cost += sum(TERMS[term](q[p], d) for p, d in nominal.items())
    for end in {"origin totals": [0], "at most": [0], "both totals": [0, 1]}.get(extra, []):
        for zone in sorted({p[end] for p in nominal})[end:]:
            own = [p for p in nominal if p[end] == zone]
            trips, total = sum(q[p] for p in own), 0.6 * sum(nominal[p] for p in own)
            m.rows.add(trips <= total if extra == "at most" else trips == total)
    some = [arcs[i] for i in random.permutation(len(arcs))[:8]]
    if extra == "bounds":
        for p, d in nominal.items():
            m.v[p].bounds = 0.4 * d, 0.7 * d
    if extra == "counts":
        cost += sum((t[a] - float(random.uniform(3, 20))) ** 2 for a in some)
    for a in some if extra == "capacities" else ():
        m.rows.add(t[a] <= 3)
    for k in groups if extra == "own limits" else ():
        for a in some:
            m.x[k, a].setub(1.5)
    m.cost = pyo.Objective(expr=cost)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m
