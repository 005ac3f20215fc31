"""What a `Flows` adds to the reading of a model: the variables that stand for its hidden flows."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Ints, offsets
from pyomo_splt.traffic.components.component import instance_of
from pyomo_splt.traffic.components.flows import Flows, has_variable_demand, members, pair_index


class Hidden(NamedTuple):
    """Holds the model's columns for each kind of variable that one Flows has."""

    flows: Flows
    # The weight of the Flows' own `cost` in the objective to be minimised. The tree lacks that cost.
    weight: float
    flow: Ints
    class_flow: dict[str, Ints]
    turn_time: Ints  # Empty where turns have no penalties.
    trips: Ints  # For the pairs whose trips have a variable.
    pairs: Ints  # Not columns: the place of each of `trips` among the pairs of all origins.
    choice_cost: Ints  # Of demand models or of logit route choice. Empty where there is neither.

    @staticmethod
    def of(flows: Flows, weight: float, column: dict[int, int]) -> "Hidden":
        """Look up the columns of a Flows' variables in `column`, which is keyed by id."""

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
        """Return each origin's columns of trips, with -1 for a pair that has none; or None if its trips are fixed."""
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
        """The columns of the link flows, the classes' flows and the turns' time."""
        return np.concatenate([self.flow, *self.class_flow.values(), self.turn_time])
