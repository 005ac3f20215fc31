"""`Equilibrium`: a Pyomo block whose flows are the drivers' answer to a design."""

from typing import Any

from pyomo.core import Constraint, Var
from pyomo.core.base.block import ScalarBlock
from pyomo.core.expr import identify_variables

from pyomo_splt.core.errors import ModelError, OptionError
from pyomo_splt.core.values import switch
from pyomo_splt.traffic.components.component import (
    LinkVar,
    Traffic,
    are_same,
    components_of,
    guarded,
    unwritable,
)
from pyomo_splt.traffic.components.inputs import Inputs, is_expression

_FUNCTION = "traffic_Equilibrium"


class DriversAnswer(ScalarBlock):
    """A kind of component that Pyomo's writers do not know, and so refuse by its name."""

    def __init__(self) -> None:
        super().__init__(ctype=DriversAnswer)


class Equilibrium(Traffic):
    """The traffic that a design brings about, for the inputs and model settings of `assign`.

    `extra_cost`, `capacity` and `free_flow_time` map links, by position or by their two nodes, to expressions in Vars
    and Params. Trips may be such expressions too. `flow[link]`, `time[link]` and `total_time` follow from those: the
    objective and the rows may use them, but cannot steer them. `built` maps links to a binary Var, or to one minus
    such a Var. At zero the link is closed.
    """

    def __init__(
        self, network: Any, demand: Any, *, variable_demand: bool = False, **settings: Any
    ) -> None:
        if switch(variable_demand, "variable_demand"):
            raise OptionError(
                "an Equilibrium has no variable_demand; give it a demand_model, or expressions for trips"
            )
        super().__init__(Inputs(network, demand, settings))
        self.time = LinkVar(self.links)
        self.total_time = Var()
        self.drivers_answer = DriversAnswer()
        self.needs_splt = Constraint(rule=_guard)

    def _linked(self) -> list[Any]:
        """The variables that the equilibrium ties together, out of Pyomo's sight."""
        inputs = filter(is_expression, (*self._inputs.expressions, *self._inputs.built))
        design = {id(v): v for expression in inputs for v in identify_variables(expression)}
        answers = [self.total_time, *self.flow.values(), *self.time.values()]
        return [self._ticket, *answers, *design.values()]

    def _check_intact(self) -> None:
        """Whatever rewrites a model's rows leaves its mark on the row `needs_splt`, which lists those variables."""
        names = "needs_splt", "_ticket", "flow", "time", "total_time"
        is_whole = all(self.component(name) is not None for name in names)
        if is_whole and are_same(guarded(self.needs_splt.body, _FUNCTION), self._linked()):
            return
        raise ModelError(
            f"a transformation has scaled, renamed or replaced variables that Equilibrium '{self.name}' "
            "depends on, and cannot reach its inputs; solve the model without that transformation"
        )


def _guard(expression: Any) -> Any:
    return unwritable(expression._linked(), _FUNCTION)


def equilibria(model: Any) -> list[Equilibrium]:
    return components_of(model, Equilibrium)
