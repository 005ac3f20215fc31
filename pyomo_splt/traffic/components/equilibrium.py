"""`Equilibrium`: a Pyomo block whose flows are the drivers' answer to a design."""

from typing import Unpack

from pyomo.core import Constraint, Var
from pyomo.core.base.block import BlockData, ScalarBlock
from pyomo.core.base.var import VarData
from pyomo.core.expr import EqualityExpression, identify_variables

from pyomo_splt.core.errors import ModelError, OptionError
from pyomo_splt.core.values import switch
from pyomo_splt.hiding import are_same, components_of, guarded, unwritable
from pyomo_splt.traffic.components.component import (
    LinkVar,
    Traffic,
)
from pyomo_splt.traffic.components.inputs import Inputs, is_expression
from pyomo_splt.traffic.components.keywords import EquilibriumKeywords
from pyomo_splt.traffic.data.keywords import NetworkSource
from pyomo_splt.traffic.data.keywords import Traffic as Demand

_FUNCTION = "traffic_Equilibrium"


class DriversAnswer(ScalarBlock):
    """A kind of component that Pyomo's writers do not know, and so refuse by its name."""

    def __init__(self) -> None:
        super().__init__(ctype=DriversAnswer)


class Equilibrium(Traffic):
    """A Pyomo block with the traffic that a design brings about.

    The drivers choose their own routes. So the objective and the rows may use the flows and times,
    but can steer them only through the design: tolls, capacities, trips and links to build.
    The solver ``splt`` searches for a good design, and solves an equilibrium for each trial.

    Parameters
    ----------
    network : Network, path, frame or graph
        The roads, as for ``assign``.
    demand : Demand, path, mapping, TrafficClass or a list of TrafficClass
        The trips, as for ``assign``. A mapping's trips may be expressions in Vars and Params.
    variable_demand : bool, default False
        Must be false. Use a ``demand_model``, or expressions for trips.
    extra_cost, capacity, free_flow_time : mapping, optional
        Expressions in Vars and Params for some links, each named by its position or its two nodes.
        An extra cost, such as a toll, is added to the link's cost. The others replace its figures.
    built : mapping, optional
        For some links a binary Var, or one minus such a Var. At zero the link is closed.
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
    time : Var
        ``time[link]`` is the link's travel time.
    total_time : Var
        The total travel time.

    See Also
    --------
    Flows : Traffic that the objective and the rows steer directly.

    Examples
    --------
    Widen a road for as long as the time that is saved is worth the price.

    >>> import networkx as nx
    >>> import pyomo.environ as pyo
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
    >>> m = pyo.ConcreteModel()
    >>> m.width = pyo.Var(bounds=(1000, 3000), initialize=1000)
    >>> m.roads = traffic.Equilibrium(
    ...     roads, {("home", "work"): 2000}, capacity={("home", "work"): m.width}
    ... )
    >>> m.goal = pyo.Objective(expr=m.roads.total_time + 6 * m.width)
    >>> _ = pyo.SolverFactory("splt").solve(m)
    >>> round(float(m.width.value), -2)
    2000.0
    """

    def __init__(
        self,
        network: NetworkSource,
        demand: Demand,
        *,
        variable_demand: bool = False,
        **settings: Unpack[EquilibriumKeywords],
    ) -> None:
        if switch(variable_demand, "variable_demand"):
            raise OptionError(
                "an Equilibrium has no variable_demand; give it a demand_model, or expressions for trips"
            )
        super().__init__(Inputs(network, demand, dict(settings)))
        self.time = LinkVar(self.links)
        self.total_time = Var()
        self.drivers_answer = DriversAnswer()
        self.needs_splt = Constraint(rule=_guard)

    def _linked(self) -> list[VarData]:
        """List the variables that the equilibrium ties together, out of Pyomo's sight."""
        inputs = filter(is_expression, (*self._inputs.expressions, *self._inputs.built))
        design = {id(v): v for expression in inputs for v in identify_variables(expression)}
        answers = [self.total_time, *self.flow.values(), *self.time.values()]
        return [self._ticket, *answers, *design.values()]


def _guard(equilibrium: Equilibrium) -> EqualityExpression:
    return unwritable(equilibrium._linked(), _FUNCTION)


def check_intact(equilibrium: Equilibrium) -> None:
    """Refuse an equilibrium whose variables a transformation has changed.

    Whatever rewrites a model's rows leaves its mark on the row `needs_splt`, which lists those variables.
    """
    names = "needs_splt", "_ticket", "flow", "time", "total_time"
    if all(equilibrium.component(name) is not None for name in names):
        listed = guarded(equilibrium.needs_splt.body, _FUNCTION)
        if are_same(listed, equilibrium._linked()):
            return
    raise ModelError(
        f"a transformation has scaled, renamed or replaced variables that Equilibrium '{equilibrium.name}' "
        "depends on, and cannot reach its inputs; solve the model without that transformation"
    )


def equilibria(model: BlockData) -> list[Equilibrium]:
    """List the model's active equilibria."""
    return components_of(model, Equilibrium)
