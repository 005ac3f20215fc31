"""`Equilibrium`: a Pyomo block whose flows are the drivers' answer to a design."""

from typing import Any

from pyomo.core import Constraint, Var
from pyomo.core.base.block import ScalarBlock

from pyomo_splt.core.errors import OptionError
from pyomo_splt.traffic.component import Traffic, unwritable
from pyomo_splt.traffic.inputs import Inputs


class DriversAnswer(ScalarBlock):
    """A kind of component that Pyomo's writers do not know, and so refuse by its name."""

    def __init__(self) -> None:
        super().__init__(ctype=DriversAnswer)


class Equilibrium(Traffic):
    """The traffic that a design brings about, for the inputs and model settings of `assign`.

    `extra_cost`, `capacity` and `free_flow_time` map links, by position or by their two nodes, to expressions in Vars
    and Params. Trips may be such expressions too. `flow[link]`, `time[link]` and `total_time` follow from those: the
    objective and the rows may use them, but cannot steer them.
    """

    def __init__(
        self, network: Any, demand: Any, *, variable_demand: bool = False, **settings: Any
    ) -> None:
        if variable_demand:
            raise OptionError(
                "an Equilibrium has no variable_demand; give it a demand_model, or expressions for trips"
            )
        super().__init__(Inputs(network, demand, settings))
        self.time, self.total_time = Var(self.links), Var()
        self.drivers_answer = DriversAnswer()
        self.needs_splt = Constraint(rule=_guard)


def _guard(own: Any) -> Any:
    return unwritable([own._ticket, own.total_time], "traffic_Equilibrium")


def equilibria(model: Any) -> list[Equilibrium]:
    blocks = model.block_data_objects(active=True) if hasattr(model, "block_data_objects") else ()
    return [block for block in blocks if isinstance(block, Equilibrium)]
