"""`Flows`: a Pyomo block that shows link totals and trips, and keeps each origin's flows out of Pyomo.

Until a Flows is expanded, guard rows stand for its hidden rows: other solvers refuse them, and they
show whether a transformation has changed its variables. The solver uses the functions below the class.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Unpack

import numpy as np
from pyomo.core import Any as AnyIndex
from pyomo.core import (
    Constraint,
    ConstraintList,
    NonNegativeReals,
    Set,
    Var,
    is_constant,
    is_fixed,
    value,
)
from pyomo.core import Expression as PyomoExpression
from pyomo.core.base.block import BlockData, ScalarBlock
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.expression import ScalarExpression
from pyomo.core.base.var import IndexedVar, VarData
from pyomo.core.expr import EqualityExpression

from pyomo_splt.core.errors import ModelError, OptionError, warn
from pyomo_splt.core.values import switch
from pyomo_splt.hiding import are_same, guarded, unwritable
from pyomo_splt.traffic.components import model as algebra
from pyomo_splt.traffic.components.component import LinkExpression, Traffic
from pyomo_splt.traffic.components.inputs import Inputs
from pyomo_splt.traffic.components.keywords import Algebra, FlowsKeywords
from pyomo_splt.traffic.components.pairs import PairIndex
from pyomo_splt.traffic.data.keywords import NetworkSource
from pyomo_splt.traffic.data.keywords import Traffic as Demand
from pyomo_splt.traffic.formats import graphs
from pyomo_splt.traffic.formats.blanks import Lacking
from pyomo_splt.traffic.formats.reading import read_network
from pyomo_splt.traffic.instances.origins import GROWTH
from pyomo_splt.traffic.result import record_of

VARIABLES = ("flow", "class_flow", "turn_time", "trips", "_choice_cost")
# The components that hold guard rows, each with the Vars that its rows list.
_GUARDS = {
    "needs_splt_expand": ("flow", "turn_time", "_choice_cost"),
    "_hides_classes": ("class_flow",),
    "_hides_trips": ("trips",),
}


class UnexpandedFlows(ScalarBlock):
    """A kind of component that Pyomo's writers do not know, and so refuse by its name."""

    def __init__(self) -> None:
        super().__init__(ctype=UnexpandedFlows)


class _Cost(ScalarExpression):
    """A Flows' cost, whose terms are built only when they are looked at. The solver seldom looks."""

    _is_built = False

    def _build(self) -> None:
        if not self.is_constructed():
            return
        flows = _as_flows(self.parent_block())
        if not flows._is_expanded:
            refresh(flows)
        if not self._is_built:
            self.set_value(flows._cost_terms())
            self._is_built = True

    @property
    def args(self) -> Sequence[Algebra]:
        self._build()
        return super().args

    def __call__(self, *arguments: object, **keywords: object) -> float | None:
        self._build()
        return super().__call__(*arguments, **keywords)


class _LazyTrips(IndexedVar):
    """The `trips` of a Flows with a demand model, whose members are built as they are used.

    As with any sparse Var, iteration gives the members that exist. A slice first builds those that it matches.
    """

    def __init__(self) -> None:
        super().__init__(AnyIndex, dense=False, within=NonNegativeReals)

    def __getitem__(self, key: object) -> VarData:
        flows = self.parent_block()
        parts = key if isinstance(key, tuple) else (key,)
        if any(part is Ellipsis or isinstance(part, slice) for part in parts):
            for pair in flows._pairs.matching(parts):
                self[pair]  # Looking a member up builds it.
        elif key not in self:
            q, k = flows._pairs.find(key)
            flows._adopt(super().__getitem__(key), q, k)
        return super().__getitem__(key)


class Flows(Traffic):
    """A Pyomo block with the traffic on a network, for use in your own objective and rows.

    Pyomo sees only the links' totals and the trips. Each origin's flows stay inside the solver
    ``splt``, so the model is small and quick to build. For another solver, first apply the
    transformation ``splt.expand``.

    Parameters
    ----------
    network : Network, path, frame or graph
        The roads, as for ``assign``. A graph may lack times or capacities, and the block then has
        no ``time`` or ``cost``.
    demand : Demand, path, mapping, TrafficClass or a list of TrafficClass
        The trips, as for ``assign``. A mapping's trips may be expressions in mutable Params.
    variable_demand : bool, default False
        Whether each pair's trips are a Var.
    extra_cost, capacity, free_flow_time : mapping, optional
        Expressions in mutable Params for some links, each named by its position or its two nodes.
        An extra cost, such as a toll, is added to the link's cost. The others replace its figures.
        Each solve takes the Params' present values.
    **settings
        The keywords of ``assign`` that shape the model, such as ``turns`` and ``demand_model``.

    Attributes
    ----------
    links : RangeSet
        The links' positions in the network.
    classes : Set
        The names of the classes.
    flow : Var
        ``flow[link]`` is in passenger-car equivalents. A link is a position, or two nodes.
    class_flow : Var
        ``class_flow[class, position]`` is in vehicles.
    time : Expression
        ``time[link]`` is the link's travel time.
    cost : Expression
        What ``assign`` minimises. It includes the terms of a ``demand_model``, and with a
        ``route_choice`` it is Fisk's objective.
    trips : Var
        ``trips[class, origin, destination]`` exists with ``variable_demand`` or a ``demand_model``.
        With a demand model, a pair's Var is built when it is first used.
    pairs : Set
        The indices of ``trips``.
    turn_time : Var
        The total of the turns' penalties. It exists only where turns have penalties.

    See Also
    --------
    Equilibrium : Traffic in which drivers answer a design.
    build_model : A plain Pyomo model, with every origin's flows written out.

    Examples
    --------
    Find the equilibrium when the direct road may take only 600 vehicles.

    >>> import networkx as nx
    >>> import pyomo.environ as pyo
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
    >>> roads.add_edge("home", "park", free_flow_time=8, capacity=1000)
    >>> roads.add_edge("park", "work", free_flow_time=8, capacity=1000)
    >>> m = pyo.ConcreteModel()
    >>> m.roads = traffic.Flows(roads, {("home", "work"): 1000})
    >>> m.limit = pyo.Constraint(expr=m.roads.flow["home", "work"] <= 600)
    >>> m.goal = pyo.Objective(expr=m.roads.cost)
    >>> _ = pyo.SolverFactory("splt").solve(m)
    >>> round(m.roads.flow["home", "park"].value)
    400
    """

    def __init__(
        self,
        network: NetworkSource,
        demand: Demand,
        *,
        variable_demand: bool = False,
        **settings: Unpack[FlowsKeywords],
    ) -> None:
        variable_demand = switch(variable_demand, "variable_demand")
        network, no_delays = _with_any_delays(network, settings.get("delays"))
        if settings.get("built") is not None:
            raise OptionError("a Flows is convex, and has no links to be built; use an Equilibrium")
        super().__init__(Inputs(network, demand, dict(settings)))
        self._no_delays = no_delays  # Why the network has no delays, if it has none.
        self._variable_demand = variable_demand
        self._times: list[Algebra] = []  # What each link's `time` was built as, to notice edits.
        self._values = np.zeros(0)  # The values of the inputs that the instance was made with.
        refresh(self)
        instance = self._instance
        if any(layer.finite_penalty.any() for layer in instance.layers):
            self.turn_time = Var(within=NonNegativeReals)
        if not self._no_delays:
            # `objective.expr += term` would alter a named expression, so `cost` only wraps the lazy one.
            self._own_cost = _Cost()
            self.cost = PyomoExpression(expr=self._own_cost)
        if variable_demand:
            refusal = OptionError("route_choice cannot be combined with variable_demand")
            instance.needs_cheapest_routes(refusal)
            instance.check_delays(GROWTH * instance.most_flow)
            listed = algebra.listed_trips(instance, every=True)
            self.pairs = Set(initialize=list(listed), dimen=3)
            self.trips = Var(self.pairs, within=NonNegativeReals, initialize=listed)
        elif instance.has_models:
            self._pairs = PairIndex(instance)
            self.trips = _LazyTrips()
        if instance.has_choice_terms:
            # One Var stands for the demand models' terms of all pairs, or for logit's of all routes.
            self._choice_cost = Var()
        self.unexpanded = UnexpandedFlows()
        self.needs_splt_expand = Constraint(rule=_guard)
        if "trips" in self.__dict__:
            self._hides_trips = ConstraintList(rule=_trips_guard)

    def __getattr__(self, name: str) -> Component:
        """Build `time`, `pairs` and `class_flow` when they are first used."""
        if name in ("time", "cost") and self.__dict__.get("_no_delays"):
            raise ModelError(f"'{self.name}.{name}' needs delays, but {self._no_delays}")
        if name == "time" and "flow" in self.__dict__:
            self.time = LinkExpression(self.links, rule=_time)
        elif name == "pairs" and "_pairs" in self.__dict__:
            listed = algebra.listed_trips(self._instance, every=False)
            self.pairs = Set(initialize=list(listed), dimen=3)
        elif name == "class_flow" and "flow" in self.__dict__:
            self.class_flow = Var(self.classes, self.links, within=NonNegativeReals)
            if not self._is_expanded:
                self._hides_classes = Constraint(rule=_class_guard)
            self._load_class_flows()
        else:
            return super().__getattr__(name)
        return self.__dict__[name]

    @property
    def _why_unsolved(self) -> str:
        if self._is_expanded:
            return "is expanded, so its flows are in `x`"
        return super()._why_unsolved

    def _cost_terms(self) -> Algebra:
        """Write out the cost: the delays, the fixed costs, and the Vars for turns and choices."""
        if not self._is_expanded:
            check_intact(self, cost_is_used=False)
        instance = self._instance
        fixed = (
            layer.pce * float(layer.fixed_cost[a]) * self.class_flow[layer.name, a]
            for layer in instance.layers
            for a in np.flatnonzero(np.nan_to_num(layer.fixed_cost, posinf=0.0)).tolist()
        )
        others = _present(self, "turn_time", "_choice_cost")
        return algebra.delay_cost(instance, self.flow) + sum(fixed) + sum(others)

    def _adopt(self, trips: VarData, q: int, k: int) -> None:
        """Give the new Var of origin q's pair k its value and its guard."""
        instance = record_of(self._solved.result).instance if self._solved else self._instance
        trips.set_value(float(instance.origins[q].trips[k]), skip_validation=True)
        if not self._is_expanded:
            self._hides_trips.add(unwritable([self._ticket, trips]))

    def _rebuild_times(self) -> None:
        """Rewrite `time` for the links whose figures are expressions, unless the user edited it."""
        links = self._inputs.links
        for a in np.union1d(links["capacity"], links["free_flow_time"]).tolist():
            if _is_same(self.time[a].arg(0), self._times[a]):
                self._times[a] = algebra.link_time(self._instance.delays, a, self.flow[a])
                self.time[a].set_value(self._times[a])

    def _edited_time(self) -> str:
        """Return the name of the first `time` that the user has edited, or ""."""
        for time, built in zip(members(self, "time"), self._times, strict=False):
            if not _is_same(time.arg(0), built):
                return time.name
        return ""

    def _load_class_flows(self) -> None:
        """Give a newly built `class_flow` the values of the loaded solution, if there is one."""
        if not self._solved:
            return
        for name, flow in self._solved.result.class_flow.items():
            for a, amount in enumerate(flow.tolist()):
                if not self.class_flow[name, a].fixed:
                    self.class_flow[name, a].set_value(amount, skip_validation=True)


def refresh(flows: Flows) -> None:
    """Bring the instance, `cost` and `time` up to the Params' values, where those have changed."""
    expressions = flows._inputs.expressions
    for expression in expressions:
        if not is_fixed(expression):
            raise ModelError(
                f"a Flows' inputs may hold Params, but {expression} has a Var, by which the objective could "
                "steer the drivers; use traffic.Equilibrium"
            )
    values = np.array([value(expression) for expression in expressions], float)
    if np.array_equal(values, flows._values):
        return
    flows._instance = flows._inputs.instance(values)
    flows._values = values
    if "_own_cost" in flows.__dict__:
        flows._own_cost._is_built = False
    if flows._times:
        flows._rebuild_times()


def check_intact(flows: Flows, cost_is_used: bool) -> None:
    """Refuse a Flows whose variables were transformed, or whose `cost` would ignore an edited `time`."""
    for name, covered in _GUARDS.items():
        # A guard's first variable is the ticket.
        listed = [v for row in members(flows, name) for v in guarded(row.body)[1:]]
        if not are_same(listed, members(flows, *covered)) or flows.component("flow") is None:
            raise ModelError(
                f"a transformation has scaled, renamed or replaced the variables of Flows "
                f"'{flows.name}', and cannot reach its hidden rows; apply 'splt.expand' first"
            )
    if cost_is_used and (edited := flows._edited_time()):
        raise ModelError(
            f"'{edited}' was edited, but '{flows.name}.cost' has the network's own delays; "
            "change the network, or add a term in `flow` to the objective"
        )


def expand(flows: Flows) -> None:
    """Write out each origin's flows and their rows, and remove the guards."""
    refusal = ModelError(f"Flows '{flows.name}' has a route_choice, and so cannot be expanded")
    flows._instance.needs_cheapest_routes(refusal)
    check_intact(flows, cost_is_used=False)
    refresh(flows)
    if not all(map(is_constant, flows._inputs.expressions)):
        warn(f"'{flows.name}' is expanded at its Params' present values, and will not follow them")
    if edited := flows._edited_time():
        warn(f"'{edited}' was edited, which `cost` does not follow")

    instance = flows._instance
    flows.del_component("unexpanded")
    algebra.add_flows_by_origin(flows, instance, every=flows._variable_demand)
    demand_terms = algebra.demand_cost(flows, instance)
    flows.del_component("_choice_cost")
    if not flows._no_delays:
        flows._own_cost._build()
        if instance.has_models:
            flows._own_cost.set_value(flows._cost_terms() + demand_terms)
    _add_class_totals(flows)
    if "turn_time" in flows.__dict__:
        flows.turn_total = Constraint(expr=flows.turn_time == algebra.turn_time(flows, instance))
    for name in (*_GUARDS, "_ticket"):
        flows.del_component(name)
    flows._solved = None


def _add_class_totals(flows: Flows) -> None:
    """Add the rows that make each `class_flow` the sum of its origins' flows."""
    by_class = {
        name: [key for key in flows.commodities if key[0] == name] for name in flows.classes
    }

    def class_total(block: Flows, name: str, a: int) -> EqualityExpression:
        return block.class_flow[name, a] == sum(block.x[(*key, a)] for key in by_class[name])

    flows.class_total = Constraint(flows.classes, flows.links, rule=class_total)


def guard_rows(flows: Flows) -> list[Component]:
    """List the Constraints that stand for the Flows' hidden rows."""
    return _present(flows, *_GUARDS)


def own_cost(flows: Flows) -> ScalarExpression | None:
    """Return the lazily built expression behind `cost`, or None if the network has no delays."""
    return flows.component("_own_cost")


def has_variable_demand(flows: Flows) -> bool:
    """Tell whether every pair's trips are a Var."""
    return flows._variable_demand


def pair_index(flows: Flows) -> PairIndex | None:
    """Return the index of a demand model's pairs, or None if `trips` is not built lazily."""
    return flows.__dict__.get("_pairs")


def is_expanded_flows(block: BlockData) -> bool:
    """Tell whether the block is a Flows whose origins' flows are written out."""
    return isinstance(block, Flows) and block._is_expanded


def _present(flows: Flows, *names: str) -> list[Component]:
    """List those of the named components that have been built."""
    return [component for component in map(flows.component, names) if component is not None]


def members(flows: Flows, *names: str) -> Iterable[ComponentData]:
    """Iterate over the members of those named components that have been built."""
    # Pyomo's `values()` would walk the whole index set, however few members exist.
    return chain.from_iterable(component._data.values() for component in _present(flows, *names))


def _guard(flows: Flows) -> EqualityExpression:
    return unwritable([flows._ticket, *members(flows, *_GUARDS["needs_splt_expand"])])


def _class_guard(flows: Flows) -> EqualityExpression:
    return unwritable([flows._ticket, *members(flows, "class_flow")])


def _trips_guard(flows: Flows) -> Iterator[EqualityExpression]:
    yield unwritable([flows._ticket, *members(flows, "trips")])


def _is_same(now: Algebra, built: Algebra) -> bool:
    """Tell whether an expression is the very one that was built, or an equal number."""
    return now is built or (isinstance(now, float) and isinstance(built, float) and now == built)


def _time(flows: Flows, a: int) -> Algebra:
    """Build link a's time, and remember it, so that an edit can be noticed."""
    time = algebra.link_time(flows._instance.delays, a, flows.flow[a])
    flows._times.append(time)
    return time


def _with_any_delays(
    network: NetworkSource, delays: Mapping[str, str] | None
) -> tuple[NetworkSource, str]:
    """Read a graph even if it lacks times or capacities. Also return why it then has no delays."""
    if not hasattr(network, "edges"):
        return network, ""
    try:
        return read_network(network, delays=delays), ""
    except Lacking as refusal:
        return read_network(graphs.without_delays(network), delays=delays), str(refusal)


def _as_flows(block: BlockData) -> Flows:
    """Return a block that has a Flows' components, and refuse it if it is no Flows itself."""
    if not isinstance(block, Flows):
        raise ModelError(
            f"the rule of Block '{block.name}' returned a Flows, of which Pyomo keeps only the parts; "
            "attach it in the rule, as in `b.roads = traffic.Flows(...)`"
        )
    return block


def unexpanded(model: BlockData) -> list[Flows]:
    """List the active Flows of a model that still hide their origins' flows."""
    return [
        _as_flows(block)
        for block in model.block_data_objects(active=True)
        if isinstance(block.__dict__.get("unexpanded"), UnexpandedFlows)
    ]
