"""`Flows`: a Pyomo block that shows link totals and trips, and keeps each origin's flows out of Pyomo."""

import logging
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, NonNegativeReals, RangeSet, Set, Var
from pyomo.core import Expression as PyomoExpression
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.expression import ExpressionData, ScalarExpression
from pyomo.core.expr import UnaryFunctionExpression

from pyomo_splt.core.errors import InputError, ModelError
from pyomo_splt.traffic import model as algebra
from pyomo_splt.traffic.network import LinkIndex
from pyomo_splt.traffic.reading import read_network
from pyomo_splt.traffic.result import Result
from pyomo_splt.traffic.scenario import Scenario
from pyomo_splt.traffic.settings import Settings

_GROWTH = 100.0  # A formula is checked up to this multiple of a demand that may vary.


class Solved(NamedTuple):
    result: Result
    multipliers: dict[str, float]  # Of the model's coupling rows, by name.
    turn_time: float


class UnexpandedFlows(ScalarBlock):
    """A kind of component that Pyomo's writers do not know, and so refuse by its name."""

    def __init__(self) -> None:
        super().__init__(ctype=UnexpandedFlows)


def _nothing(_: float) -> float:
    return 0.0


class _Cost(ScalarExpression):
    """Its terms are built when somebody looks at them, which the solver seldom needs to."""

    def _get(self) -> Any:
        flows = self.parent_block()
        if "_built" not in self.__dict__ and self._constructed and flows is not None:
            self.__dict__["_built"] = flows._cost_terms()
        return self.__dict__.get("_built")

    def _set(self, expr: Any) -> None:
        if expr is not None:
            self.__dict__["_built"] = expr

    # The slot that holds the expression has changed its name and form between Pyomo's versions.
    if "_arg" in ExpressionData.__slots__:
        _arg = property(_get, _set)
    else:
        _args_ = property(lambda self: (self._get(),), lambda self, args: self._set(args[0]))


class Flows(ScalarBlock):
    """Traffic from each origin, for the inputs and model settings of `assign`.

    `flow[link]` and `class_flow[class, link]` are Vars, and `time[link]` and `cost` are Expressions. With
    `variable_demand`, `trips[class, origin, destination]` are Vars too. Where turns have penalties, the Var
    `turn_time` is their total.
    """

    def __init__(
        self, network: Any, demand: Any, *, variable_demand: bool = False, **settings: Any
    ) -> None:
        super().__init__()
        network, self._no_delays = _with_any_delays(network, settings.get("delays"))
        self._scenario = scenario = Scenario(network, demand, Settings.parse(settings))
        self._variable_demand = bool(variable_demand)
        self._solved: Solved | None = None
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
            scenario.check_delays(_GROWTH * scenario.most_flow)
            listed = algebra.listed_trips(scenario)
            self.pairs = Set(initialize=list(listed), dimen=3)
            self.trips = Var(self.pairs, within=NonNegativeReals, initialize=listed)
        # Solvers that overlook strange components still meet a function that they do not know.
        self.unexpanded, self._unknown = UnexpandedFlows(), Var(initialize=0)
        self.needs_splt_expand = Constraint(rule=_unwritable)

    def __getattr__(self, name: str) -> Any:
        if name in ("time", "cost") and self.__dict__.get("_no_delays"):
            raise ModelError(f"'{self.name}.{name}' needs delays, but {self._no_delays}")
        if name == "time" and "flow" in self.__dict__:
            self.time = PyomoExpression(self.links, rule=_time)
        elif name == "class_flow" and "flow" in self.__dict__:
            self.class_flow = Var(self.classes, self.links, within=NonNegativeReals)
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
        """The last solution that splt loaded, at the costs that it ended with."""
        if self._solved is None:
            why = (
                "is expanded, so its flows are in `x`"
                if self._is_expanded
                else "has not been solved by splt"
            )
            raise ModelError(f"Flows '{self.name}' {why}")
        return self._solved.result

    @property
    def _is_expanded(self) -> bool:
        return "unexpanded" not in self.__dict__

    def _cost_terms(self) -> Any:
        scenario = self._scenario
        fixed = (
            layer.pce * float(layer.fixed_cost[a]) * self.class_flow[layer.name, a]
            for layer in scenario.layers
            for a in np.flatnonzero(np.nan_to_num(layer.fixed_cost, posinf=0.0)).tolist()
        )
        return algebra.delay_cost(scenario, self.flow) + sum(
            fixed, self.__dict__.get("turn_time", 0)
        )

    def _load(self, solved: Solved) -> None:
        self._solved = solved
        for variable, value in zip(self.flow.values(), solved.result.flow.tolist(), strict=True):
            if not variable.fixed:
                variable.set_value(value, True)
        if "class_flow" in self.__dict__:
            self._load_class_flows()
        if "turn_time" in self.__dict__ and not self.turn_time.fixed:
            self.turn_time.set_value(solved.turn_time, True)

    def _load_class_flows(self) -> None:
        for name, flow in self._solved.result.class_flow.items() if self._solved else ():
            for a, value in enumerate(flow.tolist()):
                if not self.class_flow[name, a].fixed:
                    self.class_flow[name, a].set_value(value, True)

    def _expand(self) -> None:
        algebra.add_flows_by_origin(
            self, self._scenario, self.trips if self._variable_demand else None
        )
        own = {name: [key for key in self.commodities if key[0] == name] for name in self.classes}
        self.class_total = Constraint(
            self.classes, self.links,
            rule=lambda b, name, a: b.class_flow[name, a] == sum(b.x[(*key, a)] for key in own[name]),
        )  # fmt: skip
        if "turn_time" in self.__dict__:
            self.turn_total = Constraint(
                expr=self.turn_time == algebra.turn_time(self, self._scenario)
            )
        for name in ("unexpanded", "needs_splt_expand", "_unknown"):
            self.del_component(name)
        self._solved = None


def _unwritable(flows: Any) -> Any:
    return UnaryFunctionExpression((flows._unknown,), "unexpanded_Flows", _nothing) == 0


def _time(flows: Any, a: int) -> Any:
    return algebra.link_time(flows._scenario.delays, a, flows.flow[a])


def _with_any_delays(network: Any, delays: Any) -> tuple[Any, str]:
    """A graph that gives no delays gets zeros. Also returns why it could not be read as it was."""
    if not hasattr(network, "edges"):
        return network, ""
    try:
        return read_network(network, delays=delays), ""
    except InputError as refusal:
        bare = network.copy()
        for *_, data in bare.edges(data=True):
            data.update(free_flow_time=0.0, capacity=float("inf"))
        return read_network(bare, delays=delays), str(refusal)


def unexpanded(model: Any) -> list[Any]:
    """The active Flows of a model that still hide their origins' flows."""
    blocks = model.block_data_objects(active=True)
    return [block for block in blocks if isinstance(block, Flows) and not block._is_expanded]
