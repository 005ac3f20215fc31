"""Seeded random models of the class, each built round a strictly feasible point."""

import numpy as np
import pyomo.environ as pyo

STYLES = ("inline", "named", "totals")
BLOCKS = ("general", "free", "network", "capacitated", "sources")
# Each takes t and its value s > 0 at the feasible point. The first group is convex everywhere.
ANYWHERE = {
    "square": lambda t, s: (t / s - 0.5) ** 2,
    "quartic": lambda t, s: (t / s) ** 4 + t / s,
    "exp": lambda t, s: pyo.exp(0.7 * t / s),
    "softplus": lambda t, s: pyo.log(1 + pyo.exp(2 - t / s)) + 0.1 * (t / s) ** 2,
    "hyperbola": lambda t, s: pyo.sqrt(1 + (t / s - 0.3) ** 2),
    "polynomial": lambda t, s: (t / s) ** 4 - (t / s) ** 3 + (t / s) ** 2,
}
POSITIVE = {
    "bpr": lambda t, s: t / s * (1 + 0.15 * (t / s) ** 3),
    "fraction": lambda t, s: (t / s) ** 2.5 + t / s,
    "queue": lambda t, s: t / (1.3 * s - t),
    "entropy": lambda t, s: t / s * pyo.log(t / s),
    "barrier": lambda t, s: t / s - pyo.log(t / s),
    "root": lambda t, s: t / s - 2 * pyo.sqrt(t / s),
}


def _block(random, kind, n):
    """(A, row lower, row upper, lower, upper, point)."""
    point = random.uniform(0.5, 2, n)
    lower, upper = np.zeros(n), np.full(n, np.inf)
    if kind in ("general", "free"):
        rows = random.integers(1, max(2, n // 2))
        a = random.normal(size=(rows, n)) * (random.random((rows, n)) < 0.6)
        a[0] = random.uniform(0.5, 1.5, n)
        slack = random.choice([0, 0, 0.3, np.inf], (2, rows))
        slack[:, (slack == 0).any(axis=0) | np.isinf(slack).all(axis=0)] = 0
        slack[1, 0] = min(slack[1, 0], 0.3)
        upper = np.where(random.random(n) < 0.4, point + random.uniform(0.05, 1, n), upper)
        if kind == "free":
            lower[random.random(n) < 0.5] = -np.inf
        return a, a @ point - slack[0], a @ point + slack[1], lower, upper, point
    nodes = max(3, n // 2)
    arcs = [(i, (i + 1) % nodes) for i in range(nodes)]
    arcs += [tuple(random.choice(nodes, 2, replace=False)) for _ in range(n - nodes)]
    a = np.zeros((nodes, n))
    for k, (u, v) in enumerate(arcs):
        a[u, k], a[v, k] = -1, 1
    if kind == "network":  # One source: a path's flow, plus a little round cycles on every arc.
        point = np.zeros(n)
        for k, (u, v) in enumerate(arcs[nodes - 1 :], nodes - 1):
            point[[k, *((v + i) % nodes for i in range((u - v) % nodes))]] += 0.1
        point[: nodes - 1] += np.cumsum(random.uniform(0.2, 1, nodes - 1))[::-1]
    if kind == "capacitated":
        upper = point + random.uniform(0.05, 0.5, n)
    a = a[1:] * random.choice([1, -1, 2.5], (nodes - 1, 1))  # Without a redundant row.
    return a, a @ point, a @ point, lower, upper, point


def build(seed, style="inline", flows=1.0, costs=1.0):
    """The same seed gives the same problem in every style, in units scaled as given."""
    random = np.random.default_rng(seed)
    count, n = random.integers(1, 5), random.integers(4, 11)
    kinds = (
        random.choice(BLOCKS, count) if random.random() < 0.5 else [random.choice(BLOCKS)] * count
    )
    blocks = [_block(random, kind, n) for kind in kinds]
    lower, upper, point = (np.array([b[i] for b in blocks]) * flows for i in (3, 4, 5))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(count),
        range(n),
        bounds=lambda m, q, v: (lower[q, v], upper[q, v]),
        initialize=lambda m, q, v: point[q, v],
    )

    def form(weights):
        return sum(float(weights[q, v]) * m.x[q, v] for q, v in np.argwhere(weights).tolist())

    def row(body, low, high):
        return body == low if low == high else (low, body, high)

    m.rows = pyo.ConstraintList()
    for q, (a, low, high, *_) in enumerate(blocks):
        for i in np.flatnonzero(a.any(axis=1)):
            body = form(np.outer(np.arange(count) == q, a[i]))
            m.rows.add(row(body, float(low[i] * flows), float(high[i] * flows)))
    m.t, m.e = pyo.Var(range(n)), pyo.Expression(range(n))
    m.define, m.coupling = pyo.ConstraintList(), pyo.ConstraintList()
    parts, totals, plain = [], [], random.random() < 0.4
    for v in range(n):
        weights = np.zeros((count, n))
        weights[:, v] = 1 if plain else random.uniform(0.5, 2, count)
        signed = np.isinf(lower[:, v]).any() or (not plain and random.random() < 0.3)
        if signed:
            weights += random.normal(size=(count, n)) * (random.random((count, n)) < 0.2)
        menu = ANYWHERE if signed else POSITIVE if random.random() < 0.7 else ANYWHERE
        shape = menu[random.choice(list(menu))]
        shape = POSITIVE["bpr"] if plain and not signed and random.random() < 0.7 else shape
        t, at_point = form(weights), float((weights * point).sum())
        if style == "named":
            m.e[v] = t
            t = m.e[v]
        elif style == "totals":
            m.define.add(m.t[v] == t)
            m.t[v].value, t = at_point, m.t[v]
            t.setlb(None if signed else 0)
        totals.append((t, at_point))
        parts.append(random.uniform(0.5, 2) * shape(t, float(np.abs(weights * point).sum())))
    for q, v in np.argwhere(np.isinf(lower)).tolist():
        parts.append(0.2 * (m.x[q, v] / flows) ** 2)
    if random.random() < 0.3:  # A convex quadratic, with its cross terms written out.
        chosen = [m.x[random.integers(count), v] / flows for v in range(3)]
        root = random.normal(size=(2, 3))
        parts += [float(c) * chosen[i] * chosen[j] for (i, j), c in np.ndenumerate(root.T @ root)]
    if random.random() < 0.5:
        parts.append(form(random.uniform(0, 0.3, (count, n))) / flows)
    if count > 1 and random.random() < 0.5:
        for t, at_point in totals[: random.integers(1, 3)]:
            m.coupling.add(t <= at_point + 0.02 * flows)
        weights = random.uniform(0.5, 1, (count, n))
        budget = float((weights * point).sum())
        low = random.choice([-np.inf, -np.inf, budget, 0.98 * budget])
        if random.random() < 0.5:
            m.coupling.add(row(form(weights), float(low), budget))
    sense = random.choice([1, 1, -1])
    m.cost = pyo.Objective(expr=sense * costs * (sum(parts) + 20), sense=int(sense))
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m
