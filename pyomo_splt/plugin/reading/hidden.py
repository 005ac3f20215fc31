"""What a `Flows` adds to the reading of a model: the variables that stand for its hidden flows."""

from typing import Any, NamedTuple

import numpy as np
from pyomo.core import NonNegativeReals

from pyomo_splt.core.arrays import Ints


class Hidden(NamedTuple):
    """The arrays hold columns of the model, or -1 for a variable that nothing refers to."""

    flows: Any
    weight: float  # Of its own `cost` in the objective to be minimised, whose tree then lacks that.
    flow: Ints
    class_flow: dict[str, Ints]
    turn_time: Ints  # Empty where turns have no penalties.
    trips: Ints  # In the order of the scenario's origins and their destinations.

    @staticmethod
    def of(flows: Any, weight: float, column: dict[int, int]) -> "Hidden":
        def places(name: str) -> Ints:
            return np.array([column.get(id(v), -1) for v in _members(flows, name)], int)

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
        columns = np.concatenate([self.flow, *self.class_flow.values(), self.turn_time])
        return columns[columns >= 0]


def _members(flows: Any, name: str) -> Any:
    """In the order of their index, in which they were made. `values()` would walk that set."""
    return () if flows.component(name) is None else flows.component(name)._data.values()


def restricted(flows: Any) -> list[Any]:
    """The variables that matter even if no row or term has them: all trips, and flows with limits."""
    on_links = (v for name in ("flow", "class_flow", "turn_time") for v in _members(flows, name))
    limited = [  # The public route to the bounds costs ten times as much.
        v
        for v in on_links
        if v.fixed or v.domain is not NonNegativeReals or v._lb is not None or v._ub is not None
    ]
    return [*limited, *_members(flows, "trips")]
