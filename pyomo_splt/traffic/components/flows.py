"""`Flows`: a Pyomo block that shows link totals and trips, and keeps each origin's flows out of Pyomo."""

from collections.abc import Iterable, Iterator
from itertools import chain, filterfalse
from typing import Any

import numpy as np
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
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.expression import ScalarExpression

from pyomo_splt.core.errors import ModelError, OptionError, warn
from pyomo_splt.core.values import switch
from pyomo_splt.traffic.components import model as algebra
from pyomo_splt.traffic.components.component import (
    LinkExpression,
    Traffic,
    are_same,
    guarded,
    unwritable,
)
from pyomo_splt.traffic.components.inputs import Inputs
from pyomo_splt.traffic.components.lazy_trips import LazyTrips, PairIndex
from pyomo_splt.traffic.formats import graphs
from pyomo_splt.traffic.formats.blanks import Lacking
from pyomo_splt.traffic.formats.reading import read_network
from pyomo_splt.traffic.instances.origins import GROWTH
from pyomo_splt.traffic.result import record_of

VARIABLES = ("flow", "class_flow", "turn_time", "trips", "_choice_cost")
_GUARDS = {
    "needs_splt_expand": ("flow", "turn_time", "_choice_cost"),
    "_hides_classes": ("class_flow",),
}


class UnexpandedFlows(ScalarBlock):
    """A kind of component that Pyomo's writers do not know, and so refuse by its name."""

    def __init__(self) -> None:
        super().__init__(ctype=UnexpandedFlows)


class _Cost(ScalarExpression):
    """Its terms are built when somebody looks at them, which the solver seldom needs to."""

    _is_built = False

    def _build(self) -> None:
        if not self.is_constructed():
            return
        if not (flows := _as_flows(self.parent_block()))._is_expanded:
            flows._refresh()
        if not self._is_built:
            self.set_value(flows._cost_terms())
            self._is_built = True

    @property
    def args(self) -> Any:
        self._build()
        return super().args

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        self._build()
        return super().__call__(*arguments, **keywords)


class Flows(Traffic):
    """Traffic from each origin, for the inputs and model settings of `assign`.

    `flow[link]` and `class_flow[class, link]` are Vars, and `time[link]` and `cost` are Expressions. With
    `variable_demand`, `trips[class, origin, destination]` are Vars too. Where turns have penalties, the Var
    `turn_time` is their total. With a `demand_model`, `cost` includes its terms, and a pair's `trips` is built
    when it is first used. With a `route_choice`, `cost` is Fisk's objective. `extra_cost`, `capacity` and
    `free_flow_time` map links to expressions in mutable Params, which may stand for trips too.
    Each solve takes their present values.
    """

    def __init__(
        self, network: Any, demand: Any, *, variable_demand: bool = False, **settings: Any
    ) -> None:
        variable_demand = switch(variable_demand, "variable_demand")
        network, no_delays = _with_any_delays(network, settings.get("delays"))
        if settings.get("built") is not None:
            raise OptionError("a Flows is convex, and has no links to be built; use an Equilibrium")
        super().__init__(Inputs(network, demand, settings))
        self._no_delays = no_delays
        self._variable_demand = variable_demand
        self._times: list[Any] = []  # As they were built.
        self._values = np.zeros(0)  # Of the inputs, in the instance.
        self._refresh()
        instance = self._instance
        if any(layer.finite_penalty.any() for layer in instance.layers):
            self.turn_time = Var(within=NonNegativeReals)
        if not self._no_delays:
            # `objective.expr += term` would alter a named expression, so the lazy one stands behind it.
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
            self.trips = LazyTrips()
        # It stands for the terms of all pairs, or of all routes.
        if instance.has_choice_terms:
            self._choice_cost = Var()
        self.unexpanded = UnexpandedFlows()
        self.needs_splt_expand = Constraint(rule=_guard)
        if "trips" in self.__dict__:
            self._hides_trips = ConstraintList(rule=_trips_guard)

    def __getattr__(self, name: str) -> Any:
        if name in ("time", "cost") and self.__dict__.get("_no_delays"):
            raise ModelError(f"'{self.name}.{name}' needs delays, but {self._no_delays}")
        if name == "time" and "flow" in self.__dict__:
            self.time = LinkExpression(self.links, rule=_time)
        elif name == "pairs" and "_pairs" in self.__dict__:
            self.pairs = Set(
                initialize=list(algebra.listed_trips(self._instance, every=False)), dimen=3
            )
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
        return (
            "is expanded, so its flows are in `x`" if self._is_expanded else super()._why_unsolved
        )

    def _refresh(self) -> None:
        """Bring the instance, `cost` and `time` up to the Params' values, where those have changed."""
        for expression in filterfalse(is_fixed, self._inputs.expressions):
            raise ModelError(
                f"a Flows' inputs may hold Params, but {expression} has a Var, by which the objective could "
                "steer the drivers; use traffic.Equilibrium"
            )
        values = np.array([value(expression) for expression in self._inputs.expressions], float)
        if np.array_equal(values, self._values):
            return
        self._instance = self._inputs.instance(values)
        self._values = values
        if "_own_cost" in self.__dict__:
            self._own_cost._is_built = False
        links = self._inputs.links
        if self._times:
            for a in np.union1d(links["capacity"], links["free_flow_time"]).tolist():
                if _is_same(self.time[a].arg(0), self._times[a]):
                    self._times[a] = algebra.link_time(self._instance.delays, a, self.flow[a])
                    self.time[a].set_value(self._times[a])

    @property
    def _is_expanded(self) -> bool:
        return "unexpanded" not in self.__dict__

    def _cost_terms(self) -> Any:
        if not self._is_expanded:
            self._check_intact(cost_is_used=False)
        instance = self._instance
        fixed = (
            layer.pce * float(layer.fixed_cost[a]) * self.class_flow[layer.name, a]
            for layer in instance.layers
            for a in np.flatnonzero(np.nan_to_num(layer.fixed_cost, posinf=0.0)).tolist()
        )
        others = (self.component(name) for name in ("turn_time", "_choice_cost"))
        return (
            algebra.delay_cost(instance, self.flow)
            + sum(fixed)
            + sum(other for other in others if other is not None)
        )

    def _adopt(self, key: Any, trips: Any, q: int, k: int) -> None:
        """A pair's variable has just been built."""
        instance = record_of(self._solved.result).instance if self._solved else self._instance
        trips.set_value(float(instance.origins[q].trips[k]), True)
        if not self._is_expanded:
            self._hides_trips.add(unwritable([self._ticket, trips]))

    def _guards(self) -> list[Any]:
        return [row for row in map(self.component, (*_GUARDS, "_hides_trips")) if row is not None]

    def _check_intact(self, cost_is_used: bool) -> None:
        """The guards stand for the hidden rows, so whatever rewrites rows leaves its mark on them."""
        for name, covered in (*_GUARDS.items(), ("_hides_trips", ("trips",))):
            variables = list(members(self, *covered))
            rows = list(members(self, name))
            found = [v for row in rows for v in guarded(row.body)[1:]]
            if not are_same(found, variables) or self.component("flow") is None:
                raise ModelError(
                    f"a transformation has scaled, renamed or replaced the variables of Flows "
                    f"'{self.name}', and cannot reach its hidden rows; apply 'splt.expand' first"
                )
        if cost_is_used and (edited := self._edited_time()):
            raise ModelError(
                f"'{edited}' was edited, but '{self.name}.cost' has the network's own delays; "
                "change the network, or add a term in `flow` to the objective"
            )

    def _edited_time(self) -> str:
        pairs = zip(members(self, "time"), self._times, strict=False)
        return next((now.name for now, built in pairs if not _is_same(now.arg(0), built)), "")

    def _load_class_flows(self) -> None:
        if self._solved:
            for name, flow in self._solved.result.class_flow.items():
                for a, amount in enumerate(flow.tolist()):
                    if not self.class_flow[name, a].fixed:
                        self.class_flow[name, a].set_value(amount, True)

    def _expand(self) -> None:
        refusal = ModelError(f"Flows '{self.name}' has a route_choice, and so cannot be expanded")
        self._instance.needs_cheapest_routes(refusal)
        self._check_intact(cost_is_used=False)
        self._refresh()
        if not all(map(is_constant, self._inputs.expressions)):
            warn(
                f"'{self.name}' is expanded at its Params' present values, and will not follow them"
            )
        if edited := self._edited_time():
            warn(f"'{edited}' was edited, which `cost` does not follow")
        self.del_component("unexpanded")
        algebra.add_flows_by_origin(self, self._instance, every=self._variable_demand)
        terms = algebra.demand_cost(self, self._instance)
        self.del_component("_choice_cost")
        if not self._no_delays:
            self._own_cost._build()
            if self._instance.has_models:
                self._own_cost.set_value(self._cost_terms() + terms)
        by_class = {
            name: [key for key in self.commodities if key[0] == name] for name in self.classes
        }
        self.class_total = Constraint(
            self.classes,
            self.links,
            rule=lambda b, name, a: (
                b.class_flow[name, a] == sum(b.x[(*key, a)] for key in by_class[name])
            ),
        )
        if "turn_time" in self.__dict__:
            self.turn_total = Constraint(
                expr=self.turn_time == algebra.turn_time(self, self._instance)
            )
        for name in (*_GUARDS, "_hides_trips", "_ticket"):
            self.del_component(name)
        self._solved = None


def members(flows: Any, *names: str) -> Iterable[Any]:
    """Of those components that are built, in the order of their index. `values()` would walk that set."""
    built = (component for component in map(flows.component, names) if component is not None)
    return chain.from_iterable(component._data.values() for component in built)


def _guard(flows: Any) -> Any:
    return unwritable([flows._ticket, *members(flows, *_GUARDS["needs_splt_expand"])])


def _class_guard(flows: Any) -> Any:
    return unwritable([flows._ticket, *members(flows, "class_flow")])


def _trips_guard(flows: Any) -> Iterator[Any]:
    yield unwritable([flows._ticket, *members(flows, "trips")])


def _is_same(now: Any, built: Any) -> bool:
    return now is built or (isinstance(now, float) and isinstance(built, float) and now == built)


def _time(flows: Any, a: int) -> Any:
    flows._times.append(algebra.link_time(flows._instance.delays, a, flows.flow[a]))
    return flows._times[-1]


def _with_any_delays(network: Any, delays: Any) -> tuple[Any, str]:
    """A graph may lack times or capacities. Also returns why there are then no delays."""
    if not hasattr(network, "edges"):
        return network, ""
    try:
        return read_network(network, delays=delays), ""
    except Lacking as refusal:
        return read_network(graphs.without_delays(network), delays=delays), str(refusal)


def _as_flows(block: Any) -> Flows:
    if not isinstance(block, Flows):
        raise ModelError(
            f"the rule of Block '{block.name}' returned a Flows, of which Pyomo keeps only the parts; "
            "attach it in the rule, as in `b.roads = traffic.Flows(...)`"
        )
    return block


def unexpanded(model: Any) -> list[Any]:
    """The active Flows of a model that still hide their origins' flows."""
    blocks = model.block_data_objects(active=True)
    return [
        _as_flows(b) for b in blocks if isinstance(b.__dict__.get("unexpanded"), UnexpandedFlows)
    ]


def owners(variables: Iterable[Any]) -> list[Any]:
    """The Flows that hide flows behind any of these variables."""
    parents = {
        id(parent): parent for v in variables if (parent := v.parent_component()) is not None
    }
    blocks = (component.parent_block() for component in parents.values())
    found = {id(b): b for b in blocks if isinstance(b, Flows) and not b._is_expanded}
    return [flows for flows in found.values() if _is_active(flows)]


def _is_active(block: Any) -> bool:
    return block is None or (block.active and _is_active(block.parent_block()))
