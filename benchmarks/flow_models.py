"""Models that researchers build over `Flows`.

Each takes the network, its trips and its plain equilibrium, and returns a model whose objective is `o`.
"""

from collections import defaultdict

import numpy as np
import pyomo.environ as pyo

from pyomo_splt import traffic

LINEAR = ("capacitated", "minmax", "piecewise", "concurrent")
KINDS = (*LINEAR, "widening", "scenarios", "risk", "emissions", "time_caps")
OF_DEMAND = ("gravity", "modes", "periods")


def _model(net, trips, **settings):
    m = pyo.ConcreteModel()
    m.r = traffic.Flows(net, trips, **settings)
    return m


def _worst(net, ue, count):
    order, ends = np.argsort((net.free_flow_time - ue.time) * ue.flow).tolist(), net.links
    return [a for a in order if not net.no_through & set(ends[a])][:count]


def _room(net, ue):
    return (2 * net.capacity if len(net.tail) == 76 else 1.05 * ue.flow + 50).tolist()


def _total_time(net, a, x, growth=1):
    t, alpha, beta, capacity = (
        float(column[a]) for column in (net.free_flow_time, net.alpha, net.beta, net.capacity)
    )
    return t * x + (t * alpha * x ** (beta + 1) / (capacity * growth) ** beta if alpha else 0)


# Linear in the flows


def capacitated(net, trips, ue):
    """Minimum-cost multicommodity flow."""
    m, room = _model(net, trips), _room(net, ue)
    m.room = pyo.Constraint(m.r.links, rule=lambda m, a: m.r.flow[a] <= room[a])
    m.o = pyo.Objective(expr=sum(float(net.free_flow_time[a]) * x for a, x in m.r.flow.items()))
    return m


def minmax(net, trips, ue):
    """The least peak utilisation. Sioux Falls: 0.955473."""
    m, room = _model(net, trips), _room(net, ue)
    m.u = pyo.Var(bounds=(0, None))
    m.room = pyo.Constraint(m.r.links, rule=lambda m, a: m.r.flow[a] <= room[a] * m.u)
    m.o = pyo.Objective(expr=m.u)
    return m


def piecewise(net, trips, ue):
    """Fortz and Thorup's delay. Sioux Falls: 3471733.4662."""
    m, room = _model(net, trips), _room(net, ue)
    pieces = [(1, 0), (3, 2), (10, 16), (70, 178), (500, 1468), (5000, 16318)]
    m.z = pyo.Var(m.r.links, bounds=(0, None))
    m.above = pyo.Constraint(
        m.r.links,
        pieces,
        rule=lambda m, a, slope, thirds: m.z[a] >= slope * m.r.flow[a] - thirds / 3 * room[a],
    )
    m.o = pyo.Objective(expr=sum(m.z.values()))
    return m


def concurrent(net, trips, ue):
    """Maximum concurrent flow, whose optimum is the reciprocal of `minmax`'s."""
    m, room = _model(net, trips, variable_demand=True), _room(net, ue)
    m.u = pyo.Var(bounds=(0, None))
    m.room = pyo.Constraint(m.r.links, rule=lambda m, a: m.r.flow[a] <= room[a])
    m.share = pyo.Constraint(
        list(trips), rule=lambda m, *pair: m.r.trips["all", *pair] == trips[pair] * m.u
    )
    m.o = pyo.Objective(expr=m.u, sense=pyo.maximize)
    return m


# Other variables beside the flows


def widening(net, trips, ue):
    """Capacity design at the system optimum. Sioux Falls: 5998470.0234."""
    m, links = _model(net, trips), _worst(net, ue, 10)
    m.y = pyo.Var(links, bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.y.values()) <= 3)
    m.o = pyo.Objective(
        expr=sum(
            _total_time(net, a, x, 1 + m.y[a] if a in links else 1) for a, x in m.r.flow.items()
        )
    )
    return m


def _scenarios(net, trips, ue):
    m, links = pyo.ConcreteModel(), _worst(net, ue, 15)
    m.case = pyo.Block([0.8, 1, 1.2])
    for k in m.case:
        m.case[k].r = traffic.Flows(net, {pair: k * q for pair, q in trips.items()}, objective="so")
    m.y = pyo.Var(links, bounds=(0, None))
    m.room = pyo.Constraint(
        list(m.case),
        links,
        rule=lambda m, k, a: m.case[k].r.flow[a] <= 0.6 * float(ue.flow[a]) + m.y[a],
    )
    return m, sum(float(net.free_flow_time[a]) * m.y[a] for a in links)


def scenarios(net, trips, ue):
    """Capacity is bought before the demand is known. Anaheim: 1476402.0109."""
    m, building = _scenarios(net, trips, ue)
    m.o = pyo.Objective(expr=building + sum(case.r.cost / 3 for case in m.case.values()))
    return m


# Convex rows


def risk(net, trips, ue):
    """The same, against the conditional value at risk."""
    m, building = _scenarios(net, trips, ue)
    m.level, m.excess = pyo.Var(), pyo.Var(list(m.case), bounds=(0, None))
    m.tail = pyo.Constraint(
        list(m.case), rule=lambda m, k: m.excess[k] >= m.case[k].r.cost - m.level
    )
    m.o = pyo.Objective(expr=building + m.level + sum(m.excess.values()) / 1.5)
    return m


def emissions(net, trips, ue):
    """Equilibrium under a cap on vehicle time, halfway to the system optimum's."""
    m, so = _model(net, trips), traffic.assign(net, trips, objective="so")
    cap = float(so.flow @ so.time + ue.flow @ ue.time) / 2
    m.cap = pyo.Constraint(expr=sum(_total_time(net, a, x) for a, x in m.r.flow.items()) <= cap)
    m.o = pyo.Objective(expr=m.r.cost)
    return m


def time_caps(net, trips, ue):
    m = _model(net, trips)
    m.cap = pyo.Constraint(
        _worst(net, ue, 5), rule=lambda m, a: m.r.time[a] <= 0.98 * float(ue.time[a])
    )
    m.o = pyo.Objective(expr=m.r.cost)
    return m


# Variable demand


def gravity(net, trips, ue):
    m, ends = _model(net, trips, variable_demand=True), defaultdict(list)
    for o, d in trips:
        ends["from", o].append((o, d))
        ends["to", d].append((o, d))
    m.totals = pyo.Constraint(
        list(ends),
        rule=lambda m, *k: (
            sum(m.r.trips["all", *p] for p in ends[k]) == sum(trips[p] for p in ends[k])
        ),
    )
    m.o = pyo.Objective(expr=m.r.cost + 10 * sum(q * pyo.log(q) - q for q in m.r.trips.values()))
    return m


def modes(net, trips, ue):
    """A logit choice among car, bus and rail."""
    m, place = (
        _model(net, trips, variable_demand=True),
        {zone: i for i, zone in enumerate(ue.zones)},
    )
    skim, entropy = ue.skims()["time"], lambda x: 10 * x * pyo.log(x)
    m.bus, m.rail = (pyo.Var(list(trips), bounds=(0, None)) for _ in range(2))
    m.all = pyo.Constraint(
        list(trips), rule=lambda m, *p: m.r.trips["all", *p] + m.bus[p] + m.rail[p] == 2 * trips[p]
    )
    times = {(o, d): float(skim[place[o], place[d]]) for o, d in trips}
    others = sum(
        (1.5 * t + 5) * m.bus[p] + (t + 15) * m.rail[p] + entropy(m.bus[p]) + entropy(m.rail[p])
        for p, t in times.items()
    )
    m.o = pyo.Objective(expr=m.r.cost + others + sum(map(entropy, m.r.trips.values())))
    return m


def periods(net, trips, ue):
    """A logit choice among three departure periods."""
    m = pyo.ConcreteModel()
    m.period = pyo.Block([3, 0, 5])  # Each is named by its penalty.
    for block in m.period.values():
        block.r = traffic.Flows(net, trips, variable_demand=True)
    m.all = pyo.Constraint(
        list(trips),
        rule=lambda m, *p: sum(b.r.trips["all", *p] for b in m.period.values()) == 2.5 * trips[p],
    )
    m.o = pyo.Objective(
        expr=sum(
            b.r.cost + sum(k * q + 5 * q * pyo.log(q) for q in b.r.trips.values())
            for k, b in m.period.items()
        )
    )
    return m


def build(kind, net, trips):
    return globals()[kind](net, trips, traffic.assign(net, trips, gap=1e-10))
