"""The plain Pyomo model of whatever `assign` solves, for users to extend."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache
from typing import NamedTuple, Unpack

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import IndexedVar, VarData
from pyomo.core.expr import EqualityExpression

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import OptionError, warn
from pyomo_splt.core.problem import LOGIT, POWER, Utility
from pyomo_splt.traffic.components.keywords import Algebra
from pyomo_splt.traffic.data.delays import Delays
from pyomo_splt.traffic.data.keywords import NetworkSource, SettingKeywords, Traffic
from pyomo_splt.traffic.data.settings import Settings
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.layers import Layer, Origin

_GAUSS_POINTS = 32  # Pyomo has no integral, so that of a user's formula is a sum.

CommodityKey = tuple[str, Hashable]  # A class and an origin.
PairKey = tuple[str, Hashable, Hashable]  # A class, an origin and a destination.


def build_model(
    network: NetworkSource, demand: Traffic, **settings: Unpack[SettingKeywords]
) -> pyo.ConcreteModel:
    """Write the problem that ``assign`` solves as a plain Pyomo model, which you may extend.

    The model has a variable for each origin and link, so it grows large. ``Flows`` stays small.

    Parameters
    ----------
    network : Network, path, frame or graph
        The roads, as for ``assign``.
    demand : Demand, path, mapping, TrafficClass or a list of TrafficClass
        The trips, as for ``assign``.
    **settings
        The keywords of ``assign`` that shape the model, except for ``route_choice``.

    Returns
    -------
    ConcreteModel
        ``x[class, origin, link]`` is in vehicles and ``flow[link]`` in passenger-car equivalents,
        where a link is its position in the network. ``time[link]`` is an Expression. The rows are
        ``balance``, ``total`` and ``capacity``, and the objective is ``cost``. A demand model adds
        ``trips[class, origin, destination]``, and a gravity model the rows ``totals``.

    Examples
    --------
    >>> import networkx as nx
    >>> import pyomo.environ as pyo
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
    >>> m = traffic.build_model(roads, {("home", "work"): 1000})
    >>> _ = pyo.SolverFactory("splt").solve(m)
    >>> round(float(pyo.value(m.time[0])), 2)
    11.5
    """
    import pyomo.environ  # noqa: F401  # It registers the solvers, and is slow to import.

    instance = Instance(network, demand, Settings.parse(dict(settings)))
    refusal = OptionError("a model with route_choice cannot be written out; use traffic.Flows")
    instance.needs_cheapest_routes(refusal)
    warn(*instance.notes)

    m = pyo.ConcreteModel(name=instance.network.name)
    m.links = pyo.RangeSet(0, len(instance.network.tail) - 1)
    m.flow = pyo.Var(m.links, within=pyo.NonNegativeReals)
    if instance.has_models:
        listed = listed_trips(instance, every=False)
        m.trips = pyo.Var(list(listed), within=pyo.NonNegativeReals, initialize=listed)
    add_flows_by_origin(m, instance, every=False)
    m.time = pyo.Expression(m.links, rule=lambda m, a: link_time(instance.delays, a, m.flow[a]))
    fixed = _paid(m, instance, lambda layer: layer.finite_cost(instance.layout))
    m.cost = pyo.Objective(expr=delay_cost(instance, m.flow) + fixed + demand_cost(m, instance))
    return m


def _paid(m: BlockData, instance: Instance, cost_of: Callable[[Layer], Floats]) -> Algebra:
    """Sum each x times its class's cost on its arc, in passenger-car equivalents."""
    costs = {layer.name: layer.pce * cost_of(layer) for layer in instance.layers}
    return sum(
        float(costs[name][arc]) * m.x[name, zone, arc]
        for name, zone in commodities(instance)
        for arc in np.flatnonzero(costs[name]).tolist()
    )


def turn_time(m: BlockData, instance: Instance) -> Algebra:
    """Return the total of the turns' penalties, over `m.x`."""
    return _paid(m, instance, lambda layer: instance.layout.by_arc(0.0, layer.finite_penalty))


def label(zone: Hashable) -> Hashable:
    """Return a zone's index in Pyomo. A tuple becomes text, or Pyomo would spread it over several indices."""
    return str(zone) if isinstance(zone, tuple) else zone


def commodities(instance: Instance) -> dict[CommodityKey, Origin]:
    """Return the origins by their indices in Pyomo."""
    return {
        (origin.layer.name, label(instance.zones[origin.zone])): origin
        for origin in instance.origins
    }


def listed_trips(instance: Instance, every: bool) -> dict[PairKey, float]:
    """Return the trips of `every` pair, or else those of the pairs with a demand model."""
    labels = list(map(label, instance.zones))
    return {
        (*key, labels[d]): trips
        for key, origin in commodities(instance).items()
        if every or origin.terms
        for d, trips in zip(origin.destinations.tolist(), origin.trips.tolist(), strict=True)
    }


def add_flows_by_origin(m: BlockData, instance: Instance, every: bool) -> None:
    """Add `x`, and the rows that tie it to `m.flow` and to the demand.

    The demand is `m.trips` for `every` origin, or else only for those with a demand model.
    """
    origins = commodities(instance)
    arcs = len(instance.layout.tail)
    m.commodities = pyo.Set(initialize=list(origins), dimen=2)
    m.arcs = pyo.RangeSet(0, arcs - 1)
    m.x = pyo.Var(m.commodities, m.arcs, within=pyo.NonNegativeReals)
    for key, origin in origins.items():
        for barred in np.setdiff1d(np.arange(arcs), origin.layer.arc).tolist():
            m.x[(*key, barred)].fix(0)
    _add_balances(m, instance, every)

    pce = {key: origin.layer.pce for key, origin in origins.items()}

    def total(m: BlockData, a: int) -> EqualityExpression:
        return m.flow[a] == sum(weight * m.x[(*key, a)] for key, weight in pce.items())

    m.total = pyo.Constraint(m.links, rule=total)
    m.capacity = pyo.Constraint(
        instance.capped.tolist(), rule=lambda m, a: m.flow[a] <= float(instance.room[a])
    )
    _add_zone_totals(m, instance)


def _add_balances(m: BlockData, instance: Instance, every: bool) -> None:
    """Add the rows `balance`: at each node, an origin's inflow less its outflow is its trips to there."""
    layout = instance.layout
    into: list[list[int]] = [[] for _ in range(layout.nodes)]
    out_of: list[list[int]] = [[] for _ in range(layout.nodes)]
    for arc, (tail, head) in enumerate(
        zip(layout.tail.tolist(), layout.head.tolist(), strict=True)
    ):
        out_of[tail].append(arc)
        into[head].append(arc)

    arriving = {}
    for key, origin in commodities(instance).items():
        if every or origin.terms:
            trips = _trips_of(m, instance, key, origin)
            leaving = sum(trips)
        else:
            trips = origin.trips.tolist()
            leaving = math.fsum(trips)
        arriving[key] = dict(zip(layout.sink[origin.destinations].tolist(), trips, strict=True))
        arriving[key][int(layout.source[origin.zone])] = -leaving

    def balance(m: BlockData, name: str, zone: Hashable, node: int) -> EqualityExpression:
        inflow = sum(m.x[name, zone, arc] for arc in into[node])
        outflow = sum(m.x[name, zone, arc] for arc in out_of[node])
        return inflow - outflow == arriving[name, zone].get(node, 0.0)

    nodes = [node for node in range(layout.nodes) if into[node] or out_of[node]]
    m.balance = pyo.Constraint(m.commodities, nodes, rule=balance)


def _trips_of(m: BlockData, instance: Instance, key: CommodityKey, origin: Origin) -> list[VarData]:
    """List the Vars of an origin's trips, by destination."""
    return [m.trips[(*key, label(instance.zones[d]))] for d in origin.destinations]


def _add_zone_totals(m: BlockData, instance: Instance) -> None:
    """Add the rows `totals`, by which a gravity model keeps the listed trips from or to each zone."""
    # By class, "from" or "to", and zone: each pair's Var and its listed trips.
    ends: dict[tuple[Hashable, ...], list[tuple[VarData, float]]] = {}
    for key, origin in commodities(instance).items():
        kept = origin.terms.utility.totals if origin.terms else ""
        if not kept:
            continue
        name, zone = key
        pairs = list(zip(_trips_of(m, instance, key, origin), origin.trips.tolist(), strict=True))
        ends[name, "from", zone] = pairs
        if kept == "both":
            for d, pair in zip(origin.destinations, pairs, strict=True):
                ends.setdefault((name, "to", label(instance.zones[d])), []).append(pair)

    def total(m: BlockData, *end: Hashable) -> EqualityExpression:
        variables, listed = zip(*ends[end], strict=True)
        return sum(variables) == math.fsum(listed)

    if ends:
        m.totals = pyo.Constraint(list(ends), rule=total)


def demand_cost(m: BlockData, instance: Instance) -> Algebra:
    """Return the demand models' terms over `m.trips`, and give those Vars the models' bounds."""
    parts = []
    for key, origin in commodities(instance).items():
        terms = origin.terms
        if not terms:
            continue
        pce = origin.layer.pce
        figures = np.broadcast_arrays(
            terms.utility.size, terms.utility.weight, terms.cost, terms.lower, terms.upper
        )
        variables = _trips_of(m, instance, key, origin)
        for trips, of_pair in zip(variables, np.transpose(figures).tolist(), strict=True):
            size, weight, cost, lower, upper = of_pair
            if lower == upper:
                trips.fix(upper / pce)
                continue
            if upper < math.inf:
                users_bound = math.inf if trips.ub is None else trips.ub
                trips.setub(min(upper / pce, users_bound))
            q = pce * trips
            parts.append(weight * _pair_term(terms.utility, q, size) + cost * q)
        parts.append(terms.constant)
    return sum(parts)


def _pair_term(utility: Utility, q: Algebra, size: float) -> Algebra:
    """Return one pair's term of the objective: minus the integral of its inverse demand, up to q."""
    if utility.family == POWER:
        p = utility.power + 1
        if p == 0:
            return -size * pyo.log(q / size)
        return -size * (((q / size) ** p - 1) / p)
    rest = (size - q) * pyo.log(1 - q / size) if utility.family == LOGIT else -q
    return q * pyo.log(q / size) + rest


def delay_cost(instance: Instance, flow: IndexedVar) -> Algebra:
    """Return Beckmann's function, or for the system optimum the total time."""
    delays = instance.delays
    links = range(len(instance.network.tail))
    if instance.is_system_optimum:
        empty_time = np.nan_to_num(delays.time(np.zeros(len(links))), posinf=0.0)
        total = sum(
            (flow[a] + float(delays.preload[a])) * link_time(delays, a, flow[a]) for a in links
        )
        return total - float(empty_time @ delays.preload)
    if delays.taped:
        warn(
            f"the integral of the delay {delays.taped[0].name!r} is written as a Gauss rule of "
            f"{_GAUSS_POINTS} points, which is exact only for a polynomial"
        )
    return sum(_integral(delays, a, flow[a]) - _integral(delays, a, 0.0) for a in links)


class _Curve(NamedTuple):
    """One link's figures in `Delays`, as plain floats."""

    base: float
    rise: float
    power: float
    offset: float
    k: float
    capacity: float
    preload: float

    @staticmethod
    def of(delays: Delays, a: int) -> "_Curve":
        return _Curve(*(float(getattr(delays, name)[a]) for name in _Curve._fields))

    def saturation(self, flow: Algebra) -> Algebra:
        return (flow + self.preload) / self.capacity


def link_time(delays: Delays, a: int, flow: Algebra) -> Algebra:
    """Return the travel time of link a at this flow."""
    if a in delays.tapes:
        return _replay(delays.tapes[a], flow)
    curve = _Curve.of(delays, a)
    v = curve.saturation(flow)
    if delays.hyperbolic[a]:
        root = pyo.sqrt((v + curve.offset) ** 2 + curve.k)
        return curve.base + curve.rise * (v + curve.offset + root)
    if not curve.rise:
        return curve.base
    return curve.base + curve.rise * v**curve.power


def _integral(delays: Delays, a: int, flow: Algebra) -> Algebra:
    """Return an antiderivative of link a's travel time, at this flow."""
    if a in delays.tapes:
        tape = delays.tapes[a]
        return flow * sum(weight * _replay(tape, node * flow) for node, weight in _gauss_rule())
    curve = _Curve.of(delays, a)
    v = curve.saturation(flow)
    scale = curve.rise * curve.capacity
    growth: Algebra = 0.0
    if delays.hyperbolic[a]:
        u = v + curve.offset
        root = pyo.sqrt(u**2 + curve.k)
        growth = scale / 2 * (u**2 + u * root + curve.k * pyo.log(u + root))
    elif curve.rise:
        growth = scale / (curve.power + 1) * v ** (curve.power + 1)
    return curve.base * flow + growth


@cache
def _gauss_rule() -> list[list[float]]:
    """Return each node of the Gauss-Legendre rule on [0, 1], with its weight."""
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    return np.column_stack([0.5 * (nodes + 1), 0.5 * weights]).tolist()


def _replay(tape: Iterable[Sequence[float]], flow: Algebra) -> Algebra:
    """Build the expression of a delay formula, by running its tape on a stack of expressions."""
    stack: list[Algebra] = []
    for operation, a, b, *_ in tape:
        if operation == T.AFFINE:
            stack.append(a * (flow + b))
            continue
        u = stack.pop()
        if operation == T.EXP:
            stack.append(pyo.exp(u))
        elif operation == T.LOG:
            stack.append(pyo.log(u))
        elif operation == T.RAISE:
            stack.append(u**a)
        elif operation == T.TIMES:
            stack.append(a * u + b if a else b)
        elif operation == T.MAXIMUM:
            stack[-1] = 0.5 * (stack[-1] + u + abs(stack[-1] - u))
        elif operation == T.ADD:
            stack[-1] = stack[-1] + u
        else:
            stack[-1] = stack[-1] * u
    return stack[0]
