"""What a `Flows` adds to the reading of a model: the variables that stand for its hidden flows."""

from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Ints
from pyomo_splt.traffic.flows import members


class Hidden(NamedTuple):
    """The arrays hold columns of the model."""

    flows: Any
    weight: float  # Of its own `cost` in the objective to be minimised, whose tree then lacks that.
    flow: Ints
    class_flow: dict[str, Ints]
    turn_time: Ints  # Empty where turns have no penalties.
    trips: Ints  # In the order of the scenario's origins and their destinations.

    @staticmethod
    def of(flows: Any, weight: float, column: dict[int, int]) -> "Hidden":
        def places(name: str) -> Ints:
            return np.array([column[id(v)] for v in members(flows, name)], int)

        by_class = places("class_flow").reshape(-1, len(flows.links))
        return Hidden(
            flows,
            weight,
            places("flow"),
            dict(zip(flows.classes, by_class, strict=False)),
            places("turn_time"),
            places("trips"),
        )

    @property
    def on_links(self) -> Ints:
        return np.concatenate([self.flow, *self.class_flow.values(), self.turn_time])
