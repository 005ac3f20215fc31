"""Large Pyomo models that depart from plain equilibrium, typed as a user would."""

import os
import re
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from common import files
from scipy.sparse.csgraph import dijkstra

from pyomo_splt import traffic

NETWORKS = Path(os.environ.get("SPLT_NETWORKS", "."))


def read(name: str) -> SimpleNamespace:
    """By code of its own, so that tests can rely on it. A link's time is a + b·t^p."""
    net, trips = files(NETWORKS, name)
    tags, body = net.read_text("utf-8").split("<END OF METADATA>")
    zones, nodes, thru = (
        int(re.findall(tag + r">\s*(\d+)", tags)[0]) for tag in ("ZONES", "OF NODES", "THRU NODE")
    )
    rows = [
        line.replace(";", " ").split()[:7]
        for line in body.splitlines()
        if line.strip()[:1].isdigit()
    ]
    links, demand = np.array(rows, float), np.zeros((zones, zones))
    for block in trips.read_text("utf-8").split("Origin")[1:]:
        for zone, flow in re.findall(r"(\d+)\s*:\s*([-+.\deE]+)", block):
            demand[int(block.split()[0]) - 1, int(zone) - 1] += float(flow)
    np.fill_diagonal(demand, 0)
    tail, head = links[:, :2].T.astype(int) - 1
    a, p = links[:, 4], links[:, 6]
    b = a * links[:, 5] / links[:, 2] ** p
    return SimpleNamespace(
        nodes=nodes, thru=thru - 1, tail=tail, head=head, a=a, b=b, p=p, demand=demand
    )


def base(name: str, variable_demand: bool = False) -> tuple[Any, Any, SimpleNamespace]:
    """The flows by origin, Beckmann's function, and the data."""
    d = read(name)
    out, into = (
        [np.flatnonzero(end == v).tolist() for v in range(d.nodes)] for end in (d.tail, d.head)
    )
    d.origins, arcs = np.flatnonzero(d.demand.sum(1)).tolist(), range(len(d.tail))
    d.pairs = [tuple(pair) for pair in np.argwhere(d.demand).tolist()]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        d.origins,
        arcs,
        bounds=lambda m, o, e: (0, None if d.tail[e] >= d.thru or d.tail[e] == o else 0),
    )
    m.t = pyo.Var(arcs, within=pyo.NonNegativeReals)
    if variable_demand:
        m.q = pyo.Var(d.pairs, within=pyo.NonNegativeReals)
    supply: dict[tuple[int, int], Any] = {}
    for o, v in d.pairs:
        trips = m.q[o, v] if variable_demand else float(d.demand[o, v])
        supply[o, v], supply[o, o] = -trips, supply.get((o, o), 0) + trips

    def balance(m: Any, o: int, v: int) -> Any:
        return sum(m.x[o, e] for e in out[v]) - sum(m.x[o, e] for e in into[v]) == supply.get(
            (o, v), 0
        )

    m.b = pyo.Constraint(d.origins, [v for v in range(d.nodes) if out[v] or into[v]], rule=balance)
    m.total = pyo.Constraint(arcs, rule=lambda m, e: m.t[e] == sum(m.x[o, e] for o in d.origins))
    beckmann = sum(
        float(d.a[e]) * m.t[e] + float(d.b[e] / (d.p[e] + 1)) * m.t[e] ** float(d.p[e] + 1)
        for e in arcs
    )
    d.free = np.zeros((len(d.demand), d.nodes))
    for o in d.origins:
        e = (d.tail >= d.thru) | (d.tail == o)
        graph = sp.csr_matrix((d.a[e] + 1e-300, (d.tail[e], d.head[e])), (d.nodes, d.nodes))
        d.free[o] = dijkstra(graph, indices=o)
    return m, beckmann, d


def plain(name: str) -> Any:
    m, f, _ = base(name)
    m.o = pyo.Objective(expr=f)
    return m


def flows(name: str, objective: str = "ue") -> Any:
    return traffic.assign(*files(NETWORKS, name), gap=1e-12, objective=objective).flow


def capacities(name: str, count: int = 300) -> Any:
    """Caps half-way between the equilibrium and the system optimum, so they are feasible and bind."""
    m, f, d = base(name)
    t, so = flows(name), flows(name, "so")
    chosen = np.argsort(so - t)[:count].tolist()
    m.cap = pyo.Constraint(
        [e for e in chosen if so[e] < t[e] - 1],
        rule=lambda m, e: m.t[e] <= round(float(t[e] + so[e]) / 2, 3),
    )
    m.o = pyo.Objective(expr=f)
    return m


def elastic(name: str) -> Any:
    m, f, d = base(name, True)
    # Linear inverse demand through (today's trips, 1.3 x free-flow time).
    gain = sum(
        float(2.6 * d.free[k]) * m.q[k] - float(0.65 * d.free[k] / d.demand[k]) * m.q[k] ** 2
        for k in d.pairs
    )
    m.o = pyo.Objective(expr=f - gain)
    return m


def distribution(name: str, doubly: bool = True) -> Any:
    """Trip distribution and assignment in one model (Evans 1976)."""
    m, f, d = base(name, True)
    D = d.demand
    m.rows = pyo.Constraint(
        d.origins,
        rule=lambda m, o: sum(m.q[o, int(k)] for k in np.flatnonzero(D[o])) == float(D[o].sum()),
    )
    if doubly:
        m.cols = pyo.Constraint(
            np.flatnonzero(D.sum(0)).tolist(),
            rule=lambda m, k: (
                sum(m.q[int(o), k] for o in np.flatnonzero(D[:, k])) == float(D[:, k].sum())
            ),
        )
    m.o = pyo.Objective(expr=f + 10 * sum(q * pyo.log(q) - q for q in m.q.values()))
    return m


def destination_choice(name: str) -> Any:
    return distribution(name, False)


def counts(name: str) -> Any:
    """Demand estimation: stay near the prior and near 10% of the links' counts."""
    m, f, d = base(name, True)
    g, t = np.random.default_rng(3), flows(name)
    counted = g.choice(np.flatnonzero(t > 100), len(t) // 10, replace=False).tolist()
    misfit = sum((m.t[e] - float(t[e] * g.uniform(0.9, 1.1))) ** 2 / 10 for e in counted)
    prior = sum((m.q[k] - float(d.demand[k])) ** 2 * float(50 / d.demand[k]) for k in d.pairs)
    m.o = pyo.Objective(expr=f + misfit + prior)
    return m


def own_limits(name: str) -> Any:
    """Capacitated blocks: an origin may put 5% of its trips on a link that is off its free-flow tree."""
    m, f, d = base(name)
    for o in d.origins:
        longer = d.free[o, d.tail] + d.a > d.free[o, d.head] + 1e-6
        for k in np.flatnonzero(longer & (d.tail >= d.thru)).tolist():
            m.x[o, k].setub(float(0.05 * d.demand[o].sum()))
    m.o = pyo.Objective(expr=f)
    return m


def fleet(count: int, hours: int = 96) -> Any:
    """Lossy batteries flatten a load."""
    g = np.random.default_rng(4)
    m = pyo.ConcreteModel()
    B, H = range(count), range(hours)
    size, power = g.uniform(5, 15, count), g.uniform(1, 4, count)
    m.up = pyo.Var(B, H, bounds=lambda m, b, h: (0, float(power[b])))
    m.down = pyo.Var(B, H, bounds=lambda m, b, h: (0, float(power[b])))
    m.e = pyo.Var(B, H, bounds=lambda m, b, h: (0, float(size[b])))
    m.c = pyo.Constraint(
        B,
        H,
        rule=lambda m, b, h: (
            m.e[b, h]
            == (m.e[b, h - 1] if h else float(size[b] / 2))
            + 0.25 * (0.95 * m.up[b, h] - m.down[b, h] / 0.95)
        ),
    )
    m.end = pyo.Constraint(B, rule=lambda m, b: m.e[b, hours - 1] >= float(size[b] / 2))
    load = count * (
        6 + 3 * np.sin(np.arange(hours) * 2 * np.pi / hours) + g.uniform(-0.5, 0.5, hours)
    )
    m.net = pyo.Var(H)
    m.n = pyo.Constraint(
        H, rule=lambda m, h: m.net[h] == float(load[h]) + sum(m.up[b, h] - m.down[b, h] for b in B)
    )
    m.o = pyo.Objective(expr=sum(m.net[h] ** 2 for h in H) / count)
    return m


def charging(count: int, hours: int = 96) -> Any:
    """Electric cars fill the valley of a load."""
    g = np.random.default_rng(5)
    m = pyo.ConcreteModel()
    start = g.integers(0, 40, count)
    stop = start + g.integers(24, 56, count)
    slots = [(v, h) for v in range(count) for h in range(start[v], stop[v])]
    m.p = pyo.Var(slots, bounds=(0, 7))
    m.need = pyo.Constraint(
        range(count),
        rule=lambda m, v: (
            sum(m.p[v, h] for h in range(start[v], stop[v])) == float(g.uniform(20, 120))
        ),
    )
    load = count * (2 + np.cos(np.arange(hours) * 2 * np.pi / hours))
    m.net = pyo.Var(range(hours))
    m.n = pyo.Constraint(
        range(hours),
        rule=lambda m, h: (
            m.net[h]
            == float(load[h])
            + sum(m.p[int(v), h] for v in np.flatnonzero((start <= h) & (h < stop)))
        ),
    )
    m.o = pyo.Objective(expr=sum(m.net[h] ** 2 for h in range(hours)) / count)
    return m


def dispatch(count: int, hours: int = 48) -> Any:
    """Quadratic generator costs, ramp limits, and a balance each hour."""
    g = np.random.default_rng(6)
    m = pyo.ConcreteModel()
    G, H = range(count), range(hours)
    top, c1, c2 = g.uniform(50, 400, count), g.uniform(10, 60, count), g.uniform(0.005, 0.05, count)
    m.p = pyo.Var(G, H, bounds=lambda m, i, h: (0.1 * float(top[i]), float(top[i])))
    m.ramp = pyo.Constraint(
        G,
        range(1, hours),
        rule=lambda m, i, h: (
            -0.15 * float(top[i]),
            m.p[i, h] - m.p[i, h - 1],
            0.15 * float(top[i]),
        ),
    )
    m.meet = pyo.Constraint(
        H,
        rule=lambda m, h: (
            sum(m.p[i, h] for i in G) == float(top.sum() * (0.6 + 0.25 * np.sin(h * np.pi / 12)))
        ),
    )
    m.o = pyo.Objective(
        expr=sum(float(c1[i]) * m.p[i, h] + float(c2[i]) * m.p[i, h] ** 2 for i in G for h in H)
    )
    return m
