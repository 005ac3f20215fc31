"""`Flows`: a Pyomo block that shows link totals and trips, and keeps each origin's flows out of Pyomo."""

import logging
import uuid
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from operator import is_, methodcaller
from typing import Any

import numpy as np
from pyomo.core import Constraint, ConstraintList, NonNegativeReals, RangeSet, Set, Var
from pyomo.core import Expression as PyomoExpression
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.expression import ScalarExpression
from pyomo.core.base.var import ScalarVar
from pyomo.core.expr import LinearExpression, UnaryFunctionExpression

from pyomo_splt.core.errors import InputError, ModelError
from pyomo_splt.traffic import model as algebra
from pyomo_splt.traffic.formats import graphs
from pyomo_splt.traffic.formats.blanks import Lacking
from pyomo_splt.traffic.lazy_trips import LazyTrips, PairIndex
from pyomo_splt.traffic.network import LinkIndex
from pyomo_splt.traffic.reading import read_network
from pyomo_splt.traffic.result import Result
from pyomo_splt.traffic.scenario import GROWTH, Scenario
from pyomo_splt.traffic.settings import Settings

VARIABLES = ("flow", "class_flow", "turn_time", "trips", "_demand_cost")
_UNKNOWN_FUNCTION = "unexpanded_Flows"
_GUARDS = {
    "needs_splt_expand": ("flow", "turn_time", "_demand_cost"),
    "_hides_classes": ("class_flow",),
}


@dataclass(eq=False)
class Solved:
    result: Result
    multipliers: dict[str, float]  # Of the model's coupling rows, by name.
    ticket: float = field(default_factory=lambda: float(uuid.uuid4().int >> 76))


_offered: "weakref.WeakValueDictionary[float, Solved]" = weakref.WeakValueDictionary()


class _Ticket(ScalarVar):
    """Its value names the solution that was loaded, since Pyomo's loaders carry nothing but values."""

    def set_value(self, val: Any, skip_validation: bool = False) -> None:
        super().set_value(val, skip_validation)
        if self.value and isinstance(flows := self.parent_block(), Flows):
            flows._take(self.value)


class UnexpandedFlows(ScalarBlock):
    """A kind of component that Pyomo's writers do not know, and so refuse by its name."""

    def __init__(self) -> None:
        super().__init__(ctype=UnexpandedFlows)


def _nothing(_: float) -> float:
    return 0.0


class _Cost(ScalarExpression):
    """Its terms are built when somebody looks at them, which the solver seldom needs to."""

    _is_built = False

    def _build(self) -> None:
        if not self._is_built and self.is_constructed():
            self.set_value(_as_flows(self.parent_block())._cost_terms())
            self._is_built = True

    @property
    def args(self) -> Any:
        self._build()
        return super().args

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        self._build()
        return super().__call__(*arguments, **keywords)


class Flows(ScalarBlock):
    """Traffic from each origin, for the inputs and model settings of `assign`.

    `flow[link]` and `class_flow[class, link]` are Vars, and `time[link]` and `cost` are Expressions. With
    `variable_demand`, `trips[class, origin, destination]` are Vars too. Where turns have penalties, the Var
    `turn_time` is their total. With a `demand_model`, `cost` includes its terms, and a pair's `trips` is built
    when it is first used.
    """

    def __init__(
        self, network: Any, demand: Any, *, variable_demand: bool = False, **settings: Any
    ) -> None:
        super().__init__()
        network, self._no_delays = _with_any_delays(network, settings.get("delays"))
        self._scenario = scenario = Scenario(network, demand, Settings.parse(settings))
        self._variable_demand = bool(variable_demand)
        self._solved: Solved | None = None
        self._superseded = ""  # What has happened since that was loaded.
        self._times: list[Any] = []  # As they were built.
        self._index_of_links: LinkIndex | None = None
        for note in scenario.notes:
            logging.getLogger("pyomo_splt").warning(note)
        self.links = RangeSet(0, len(scenario.network.tail) - 1)
        self.classes = Set(initialize=[layer.name for layer in scenario.layers])
        self.flow = Var(self.links, within=NonNegativeReals)
        if any(np.nan_to_num(layer.penalty, posinf=0.0).any() for layer in scenario.layers):
            self.turn_time = Var(within=NonNegativeReals)
        if not self._no_delays:
            # `objective.expr += term` would alter a named expression, so the lazy one stands behind it.
            self._own_cost = _Cost()
            self.cost = PyomoExpression(expr=self._own_cost)
        if variable_demand:
            scenario.check_delays(GROWTH * scenario.most_flow)
            listed = algebra.listed_trips(scenario, every=True)
            self.pairs = Set(initialize=list(listed), dimen=3)
            self.trips = Var(self.pairs, within=NonNegativeReals, initialize=listed)
        elif scenario.has_models:
            self._pairs, self.trips = PairIndex(scenario), LazyTrips()
        if (
            scenario.has_models
        ):  # It stands for the terms of all pairs, most of which have no variable.
            self._demand_cost = Var()
        # Solvers that overlook strange components still meet a function that they do not know.
        self.unexpanded, self._ticket = UnexpandedFlows(), _Ticket(initialize=0)
        self.needs_splt_expand = Constraint(rule=_guard)
        if "trips" in self.__dict__:
            self._hides_trips = ConstraintList(rule=_trips_guard)

    def __getattr__(self, name: str) -> Any:
        if name in ("time", "cost") and self.__dict__.get("_no_delays"):
            raise ModelError(f"'{self.name}.{name}' needs delays, but {self._no_delays}")
        if name == "time" and "flow" in self.__dict__:
            self.time = PyomoExpression(self.links, rule=_time)
        elif name == "pairs" and "_pairs" in self.__dict__:
            self.pairs = Set(
                initialize=list(algebra.listed_trips(self._scenario, every=False)), dimen=3
            )
        elif name == "class_flow" and "flow" in self.__dict__:
            self.class_flow = Var(self.classes, self.links, within=NonNegativeReals)
            if not self._is_expanded:
                self._hides_classes = Constraint(rule=_class_guard)
            self._load_class_flows()
        else:
            return super().__getattr__(name)
        return self.__dict__[name]

    def link(self, *link: Any) -> int:
        """The position of the link with this id, or with these two ends."""
        index = self._index_of_links = self._index_of_links or LinkIndex(self._scenario.network)
        found = index.find(link[0] if len(link) == 1 else link)
        if len(found) > 1:
            raise InputError(
                f"{self.name} has {len(found)} links {link!r}, at the positions {found}"
            )
        return found[0]

    def result(self) -> Result:
        """The last solution that splt loaded, at the costs that it ended with.

        If a later solve has failed, the status is "superseded", and a note says why.
        """
        if self._solved is None:
            why = (
                "is expanded, so its flows are in `x`"
                if self._is_expanded
                else "has not been solved by splt"
            )
            raise ModelError(f"Flows '{self.name}' {why}")
        if self._superseded:
            note = f"this is not the model's solution now: {self._superseded}"
            return self._solved.result._superseded(note)
        return self._solved.result

    @property
    def _is_expanded(self) -> bool:
        return "unexpanded" not in self.__dict__

    def _cost_terms(self) -> Any:
        if not self._is_expanded:
            self._check_intact(cost_is_used=False)
        scenario = self._scenario
        fixed = (
            layer.pce * float(layer.fixed_cost[a]) * self.class_flow[layer.name, a]
            for layer in scenario.layers
            for a in np.flatnonzero(np.nan_to_num(layer.fixed_cost, posinf=0.0)).tolist()
        )
        others = (self.component(name) for name in ("turn_time", "_demand_cost"))
        return (
            algebra.delay_cost(scenario, self.flow)
            + sum(fixed)
            + sum(own for own in others if own is not None)
        )

    def _adopt(self, key: Any, trips: Any, q: int, k: int) -> None:
        """A pair's variable has just been built."""
        scenario = self._solved.result._scenario if self._solved else self._scenario
        trips.set_value(float(scenario.origins[q].trips[k]), True)
        if not self._is_expanded:
            self._hides_trips.add(_unwritable([self._ticket, trips]))

    def _offer(self, solved: Solved) -> tuple[Any, float]:
        """A variable and the value that loads this solution, for as long as the caller keeps it."""
        _offered[solved.ticket] = solved
        return self._ticket, solved.ticket

    def _take(self, ticket: float) -> None:
        known = self._solved if self._solved and self._solved.ticket == ticket else None
        found = known or _offered.get(ticket)
        self._solved = found or self._solved
        self._superseded = "" if found else "other values were loaded later"

    def _guards(self) -> list[Any]:
        return [row for row in map(self.component, (*_GUARDS, "_hides_trips")) if row is not None]

    def _check_intact(self, cost_is_used: bool) -> None:
        """The guards stand for the hidden rows, so whatever rewrites rows leaves its mark on them."""
        for name, covered in (*_GUARDS.items(), ("_hides_trips", ("trips",))):
            own, rows = list(members(self, *covered)), list(members(self, name))
            found = [v for row in rows for v in _guarded(row.body)[1:]]
            if (
                len(found) != len(own)
                or not all(map(is_, found, own))
                or self.component("flow") is None
            ):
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
        return next((own.name for own, built in pairs if not _is_same(own.arg(0), built)), "")

    def _load_class_flows(self) -> None:
        for name, flow in self._solved.result.class_flow.items() if self._solved else ():
            for a, value in enumerate(flow.tolist()):
                if not self.class_flow[name, a].fixed:
                    self.class_flow[name, a].set_value(value, True)

    def _expand(self) -> None:
        self._check_intact(cost_is_used=False)
        if edited := self._edited_time():
            logging.getLogger("pyomo_splt").warning(
                f"'{edited}' was edited, which `cost` does not follow"
            )
        self.del_component("unexpanded")
        algebra.add_flows_by_origin(self, self._scenario, every=self._variable_demand)
        terms = algebra.demand_cost(self, self._scenario)
        self.del_component("_demand_cost")
        if not self._no_delays:
            self._own_cost._build()
            if self._scenario.has_models:
                self._own_cost.set_value(self._cost_terms() + terms)
        own = {name: [key for key in self.commodities if key[0] == name] for name in self.classes}
        self.class_total = Constraint(
            self.classes, self.links,
            rule=lambda b, name, a: b.class_flow[name, a] == sum(b.x[(*key, a)] for key in own[name]),
        )  # fmt: skip
        if "turn_time" in self.__dict__:
            self.turn_total = Constraint(
                expr=self.turn_time == algebra.turn_time(self, self._scenario)
            )
        for name in (*_GUARDS, "_hides_trips", "_ticket"):
            self.del_component(name)
        self._solved = None


def members(flows: Any, *names: str) -> Iterable[Any]:
    """Of those components that are built, in the order of their index. `values()` would walk that set."""
    built = (own for own in map(flows.component, names) if own is not None)
    return chain.from_iterable(own._data.values() for own in built)


def _unwritable(variables: list[Any]) -> Any:
    return UnaryFunctionExpression((LinearExpression(variables),), _UNKNOWN_FUNCTION, _nothing) == 0


def _guard(flows: Any) -> Any:
    return _unwritable([flows._ticket, *members(flows, *_GUARDS["needs_splt_expand"])])


def _class_guard(flows: Any) -> Any:
    return _unwritable([flows._ticket, *members(flows, "class_flow")])


def _trips_guard(flows: Any) -> Iterator[Any]:
    yield _unwritable([flows._ticket, *members(flows, "trips")])


def _guarded(body: Any) -> list[Any]:
    """What the unknown function is applied to. A factor or a slack beside it does no harm."""
    if isinstance(body, UnaryFunctionExpression) and body.getname() == _UNKNOWN_FUNCTION:
        return list(getattr(body.arg(0), "args", ()))
    return [own for arg in getattr(body, "args", ()) for own in _guarded(arg)]


def _is_same(now: Any, built: Any) -> bool:
    return now is built or (isinstance(now, float) and isinstance(built, float) and now == built)


def _time(flows: Any, a: int) -> Any:
    flows._times.append(algebra.link_time(flows._scenario.delays, a, flows.flow[a]))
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
    components = {id(own): own for own in map(methodcaller("parent_component"), variables)}
    blocks = (own.parent_block() for own in components.values() if own is not None)
    found = {id(b): b for b in blocks if isinstance(b, Flows) and not b._is_expanded}
    return [flows for flows in found.values() if _is_active(flows)]


def _is_active(block: Any) -> bool:
    return block is None or (block.active and _is_active(block.parent_block()))


def supersede(model: Any, what: str, outside: Iterable[Any] = ()) -> None:
    """Note on each Flows that a solve has given no optimum."""
    blocks = model.block_data_objects(active=True) if hasattr(model, "block_data_objects") else ()
    for flows in (block for block in (*blocks, *outside) if isinstance(block, Flows)):
        flows._superseded = f"a later solve {what}"
