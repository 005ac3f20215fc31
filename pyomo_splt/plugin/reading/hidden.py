"""What a `Flows` adds to the reading of a model: the variables that stand for its hidden flows."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Ints, offsets
from pyomo_splt.traffic.components.component import instance_of
from pyomo_splt.traffic.components.flows import has_variable_demand, members, pair_index


class Hidden(NamedTuple):
    """The arrays hold columns of the model."""

    flows: Any
    weight: float  # Of its own `cost` in the objective to be minimised, whose tree then lacks that.
    flow: Ints
    class_flow: dict[str, Ints]
    turn_time: Ints  # Empty where turns have no penalties.
    trips: Ints  # Those that have a variable,
    pairs: Ints  # and their places among the pairs of all the instance's origins.
    choice_cost: Ints  # Of demand models or of logit route choice. Empty where there is neither.

    @staticmethod
    def of(flows: Any, weight: float, column: dict[int, int]) -> "Hidden":
        def places(name: str) -> Ints:
            return np.array([column[id(v)] for v in members(flows, name)], int)

        by_class = places("class_flow").reshape(-1, len(flows.links))
        pairs = np.arange(len(flows.trips) if has_variable_demand(flows) else 0)
        if index := pair_index(flows):
            found = (index.find(trips.index()) for trips in members(flows, "trips"))
            pairs = np.array([index.first[q] + k for q, k in found], int)
        return Hidden(
            flows,
            weight,
            places("flow"),
            dict(zip(flows.classes, by_class, strict=False)),
            places("turn_time"),
            places("trips"),
            pairs,
            places("_choice_cost"),
        )

    def by_origin(self) -> list[Ints | None]:
        """Each one's trips, with -1 for a pair that has no variable; or None if they do not vary."""
        origins = instance_of(self.flows).origins
        every = has_variable_demand(self.flows)
        if not (every or instance_of(self.flows).has_models):
            return [None] * len(origins)
        first = offsets([len(origin.trips) for origin in origins])
        columns = np.full(first[-1], -1, np.int32)
        columns[self.pairs] = self.trips
        return [
            columns[a:b] if every or origin.terms else None
            for origin, (a, b) in zip(origins, pairwise(first), strict=True)
        ]

    @property
    def on_links(self) -> Ints:
        return np.concatenate([self.flow, *self.class_flow.values(), self.turn_time])
