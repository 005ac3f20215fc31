"""The plain Pyomo model of whatever `assign` solves, for users to extend."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pyomo.core as pyo

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import OptionError, warn
from pyomo_splt.core.problem import LOGIT, POWER, Utility
from pyomo_splt.traffic.data.delays import Delays
from pyomo_splt.traffic.data.settings import Settings
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.layers import Layer, Origin

_GAUSS_POINTS = 32  # Pyomo has no integral, so that of a user's formula is a sum.


def build_model(network: Any, demand: Any, **settings: Any) -> Any:
    """A ConcreteModel, for the same inputs and model settings as `assign`.

    `x[class, origin, link]` is in vehicles and `flow[link]` in passenger-car equivalents, where a
    link is its position in the network. The rows are `balance`, `total` and `capacity`, and the
    objective is `cost`. `time[link]` is an Expression. A demand model adds `trips[class, origin, destination]`,
    and a gravity model the rows `totals`.
    """
    import pyomo.environ  # noqa: F401  # It registers the solvers, and is slow to import.

    s = Instance(network, demand, Settings.parse(settings))
    refusal = OptionError("a model with route_choice cannot be written out; use traffic.Flows")
    s.needs_cheapest_routes(refusal)
    warn(*s.notes)
    m = pyo.ConcreteModel(name=s.network.name)
    m.links = pyo.RangeSet(0, len(s.network.tail) - 1)
    m.flow = pyo.Var(m.links, within=pyo.NonNegativeReals)
    if s.has_models:
        listed = listed_trips(s, every=False)
        m.trips = pyo.Var(list(listed), within=pyo.NonNegativeReals, initialize=listed)
    add_flows_by_origin(m, s, every=False)
    m.time = pyo.Expression(m.links, rule=lambda m, a: link_time(s.delays, a, m.flow[a]))
    fixed = _paid(m, s, lambda layer: layer.finite_cost(s.layout))
    m.cost = pyo.Objective(expr=delay_cost(s, m.flow) + fixed + demand_cost(m, s))
    return m


def _paid(m: Any, s: Instance, cost_of: Callable[[Layer], Floats]) -> Any:
    """Σ x × its class's cost on its arc, in passenger-car equivalents."""
    costs = {layer.name: layer.pce * cost_of(layer) for layer in s.layers}
    return sum(
        float(costs[key[0]][a]) * m.x[(*key, a)]
        for key in commodities(s)
        for a in np.flatnonzero(costs[key[0]]).tolist()
    )


def turn_time(m: Any, s: Instance) -> Any:
    return _paid(m, s, lambda layer: s.layout.by_arc(0.0, layer.finite_penalty))


def commodities(s: Instance) -> dict[tuple[str, Any], Origin]:
    return {(o.layer.name, label(s.zones[o.zone])): o for o in s.origins}


def listed_trips(s: Instance, every: bool) -> dict[tuple[Any, ...], float]:
    """By class, origin and destination: `every` pair's, or those of the demand models."""
    labels = list(map(label, s.zones))
    return {
        (*key, labels[d]): trips
        for key, origin in commodities(s).items()
        if every or origin.terms
        for d, trips in zip(origin.destinations.tolist(), origin.trips.tolist(), strict=True)
    }


def add_flows_by_origin(m: Any, s: Instance, every: bool) -> None:
    """Add `x`, and the rows that tie it to `m.flow` and to the demand.

    That is `m.trips` for `every` origin, or else for those with a demand model.
    """
    origins = commodities(s)
    m.commodities = pyo.Set(initialize=list(origins), dimen=2)
    m.arcs = pyo.RangeSet(0, len(s.layout.tail) - 1)
    m.x = pyo.Var(m.commodities, m.arcs, within=pyo.NonNegativeReals)
    for key, origin in origins.items():
        for arc in np.setdiff1d(np.arange(len(s.layout.tail)), origin.layer.arc).tolist():
            m.x[(*key, arc)].fix(0)
    into: list[list[int]] = [[] for _ in range(s.layout.nodes)]
    out_of: list[list[int]] = [[] for _ in range(s.layout.nodes)]
    for arc, (u, v) in enumerate(zip(s.layout.tail.tolist(), s.layout.head.tolist(), strict=True)):
        out_of[u].append(arc)
        into[v].append(arc)
    arriving = {}
    for key, origin in origins.items():
        varies = every or origin.terms
        due = _trips_of(m, s, key, origin) if varies else origin.trips.tolist()
        arriving[key] = dict(zip(s.layout.sink[origin.destinations].tolist(), due, strict=True))
        arriving[key][int(s.layout.source[origin.zone])] = -(sum if varies else math.fsum)(due)

    def balance(m: Any, name: str, zone: Any, v: int) -> Any:
        inflow, outflow = (sum(m.x[name, zone, arc] for arc in side[v]) for side in (into, out_of))
        return inflow - outflow == arriving[name, zone].get(v, 0.0)

    m.balance = pyo.Constraint(
        m.commodities, [v for v in range(s.layout.nodes) if into[v] or out_of[v]], rule=balance
    )
    pce = {key: origin.layer.pce for key, origin in origins.items()}
    m.total = pyo.Constraint(
        m.links, rule=lambda m, a: m.flow[a] == sum(w * m.x[(*k, a)] for k, w in pce.items())
    )
    m.capacity = pyo.Constraint(s.capped.tolist(), rule=lambda m, a: m.flow[a] <= float(s.room[a]))
    _add_totals(m, s)


def _trips_of(m: Any, s: Instance, key: tuple[str, Any], origin: Origin) -> list[Any]:
    return [m.trips[(*key, label(s.zones[d]))] for d in origin.destinations]


def _add_totals(m: Any, s: Instance) -> None:
    ends: dict[Any, list[tuple[Any, float]]] = {}
    for key, origin in commodities(s).items():
        if kept := origin.terms and origin.terms.utility.totals:
            pairs = list(zip(_trips_of(m, s, key, origin), origin.trips.tolist(), strict=True))
            ends[key[0], "from", key[1]] = pairs
            if kept == "both":
                for d, pair in zip(origin.destinations, pairs, strict=True):
                    ends.setdefault((key[0], "to", label(s.zones[d])), []).append(pair)
    if ends:
        m.totals = pyo.Constraint(
            list(ends),
            rule=lambda m, *end: sum(q for q, _ in ends[end]) == math.fsum(n for _, n in ends[end]),
        )


def demand_cost(m: Any, s: Instance) -> Any:
    """The demand models' terms, over `m.trips`."""
    parts = []
    for key, origin in commodities(s).items():
        if terms := origin.terms:
            figures = np.broadcast_arrays(
                terms.utility.size, terms.utility.weight, terms.cost, terms.lower, terms.upper
            )
            for trips, (size, weight, cost, lower, upper) in zip(
                _trips_of(m, s, key, origin), np.transpose(figures).tolist(), strict=True
            ):
                q = origin.layer.pce * trips
                if lower == upper:
                    trips.fix(upper / origin.layer.pce)
                    continue
                if upper < math.inf:
                    trips.setub(
                        min(upper / origin.layer.pce, math.inf if trips.ub is None else trips.ub)
                    )
                parts.append(weight * _pair_term(terms.utility, q, size) + cost * q)
            parts.append(terms.constant)
    return sum(parts)


def _pair_term(utility: Utility, q: Any, size: float) -> Any:
    if utility.family == POWER:
        p = utility.power + 1
        return -size * (((q / size) ** p - 1) / p if p else pyo.log(q / size))
    rest = (size - q) * pyo.log(1 - q / size) if utility.family == LOGIT else -q
    return q * pyo.log(q / size) + rest


def delay_cost(s: Instance, flow: Any) -> Any:
    """Beckmann's function, or for the system optimum the total time."""
    d = s.delays
    links = range(len(s.network.tail))
    if s.is_system_optimum:
        before = np.nan_to_num(d.time(np.zeros(len(links))), posinf=0.0)
        total = sum((flow[a] + float(d.preload[a])) * link_time(d, a, flow[a]) for a in links)
        return total - float(before @ d.preload)
    if d.taped:
        warn(
            f"the integral of the delay {d.taped[0].name!r} is written as a Gauss rule of "
            f"{_GAUSS_POINTS} points, which is exact only for a polynomial"
        )
    return sum(_integral(d, a, flow[a]) - _integral(d, a, 0.0) for a in links)


def label(zone: Any) -> Any:
    """Pyomo would spread a tuple over several indices."""
    return str(zone) if isinstance(zone, tuple) else zone


def _parts(d: Delays, a: int, flow: Any) -> tuple[Any, ...]:
    v = (flow + float(d.preload[a])) / float(d.capacity[a])
    return v, *(float(values[a]) for values in (d.base, d.rise, d.power, d.offset, d.k, d.capacity))


def _replay(tape: list[Any], flow: Any) -> Any:
    stack: list[Any] = []
    for operation, a, b, *_ in tape:
        if operation == T.AFFINE:
            stack.append(a * (flow + b))
            continue
        u = stack.pop()
        if operation in (T.EXP, T.LOG):
            stack.append(pyo.exp(u) if operation == T.EXP else pyo.log(u))
        elif operation in (T.TIMES, T.RAISE):
            stack.append(u**a if operation == T.RAISE else a * u + b if a else b)
        elif operation == T.MAXIMUM:
            stack[-1] = 0.5 * (stack[-1] + u + abs(stack[-1] - u))
        else:
            stack[-1] = stack[-1] + u if operation == T.ADD else stack[-1] * u
    return stack[0]


def link_time(d: Delays, a: int, flow: Any) -> Any:
    if a in d.tapes:
        return _replay(d.tapes[a], flow)
    v, base, rise, power, offset, k, _ = _parts(d, a, flow)
    if d.hyperbolic[a]:
        return base + rise * (v + offset + pyo.sqrt((v + offset) ** 2 + k))
    return base + rise * v**power if rise else base


@cache
def _gauss_rule() -> list[list[float]]:
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    return np.column_stack([0.5 * (nodes + 1), 0.5 * weights]).tolist()


def _integral(d: Delays, a: int, flow: Any) -> Any:
    if a in d.tapes:
        return flow * sum(w * _replay(d.tapes[a], node * flow) for node, w in _gauss_rule())
    v, base, rise, power, offset, k, capacity = _parts(d, a, flow)
    if d.hyperbolic[a]:
        u = v + offset
        root = pyo.sqrt(u**2 + k)
        return base * flow + rise * capacity / 2 * (u**2 + u * root + k * pyo.log(u + root))
    return base * flow + (rise * capacity / (power + 1) * v ** (power + 1) if rise else 0.0)
