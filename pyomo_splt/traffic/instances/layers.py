"""An instance's classes, each with its own view of the links, and their origins."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.problem import Graph
from pyomo_splt.traffic.data.demand_models import PairTerms
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.instances.layout import Layout

if TYPE_CHECKING:
    from pyomo_splt.traffic.choice.cheapest import Cheapest


@dataclass(eq=False)
class Layer:
    """One class: its costs other than time, and its graph, which lacks the links closed to it."""

    name: str
    pce: float
    fixed_cost: Floats  # For each link,
    shut: Ints  # as are these flags.
    weights: tuple[float | None, ...]  # Of tolls and of distance.
    use: str
    closed: list[int]  # The links that the class itself names.
    toll: Floats  # For each link,
    extra_time: Floats  # as is the part of `fixed_cost` that its top speed adds to the time.
    pace: float = 0.0  # The time for a unit of length at that speed.
    multiplier: float = 1.0  # Of its listed trips.
    rule: "Cheapest" = None  # type: ignore[assignment]  # By which it chooses routes.
    penalty: Floats = None  # type: ignore[assignment]  # For each of the layout's turns.
    intrazonal: Floats = None  # type: ignore[assignment]  # Its trips, by zone.
    graph: Graph = None  # type: ignore[assignment]
    arc: Ints = None  # type: ignore[assignment]  # For each arc of the graph, that of the layout.

    @property
    def finite_penalty(self) -> Floats:
        """No flow takes a banned turn, so its penalty may as well be zero."""
        return np.nan_to_num(self.penalty, posinf=0.0)

    def finite_cost(self, layout: Layout) -> Floats:
        """All but the links' times, by arc. It is zero where no flow can go."""
        return layout.by_arc(np.nan_to_num(self.fixed_cost, posinf=0.0), self.finite_penalty)

    def slowing(self, n: Network) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.where(self.shut, 0.0, np.fmax(self.pace * n.length - n.free_flow_time, 0.0))

    def varied(
        self, old: Network, new: Network, extra_cost: Floats | None, closed: Ints | None
    ) -> "Layer":
        """For other columns, a further cost and further closures. It has no graph, unless none of these affects it."""
        # The network's toll counts where the class has none of its own.
        toll = np.where(self.toll == old.toll, new.toll, self.toll)
        slower = self.slowing(new) if self.pace else self.extra_time
        rise = slower - self.extra_time + (0.0 if extra_cost is None else extra_cost)
        pairs = (self.toll, toll), (old.length, new.length)
        for weight, (before, after) in zip(self.weights, pairs, strict=True):
            changed = np.flatnonzero(after != before) if weight else np.zeros(0, int)
            rise[changed] += (weight or 0.0) * (after[changed] - before[changed])
        shut = self.shut if closed is None else self.shut | closed
        graph = None if rise.any() or (shut != self.shut).any() else self.graph
        return replace(
            self,
            fixed_cost=self.fixed_cost + rise,
            shut=shut,
            toll=toll,
            extra_time=slower,
            graph=graph,  # type: ignore[arg-type]
        )


@dataclass(eq=False)
class Origin:
    layer: Layer
    zone: int
    destinations: Ints
    trips: Floats
    terms: PairTerms | None = None  # Of its demand model.
    given: Floats | None = None  # The listed trips, where `trips` are those that a model chose.

    @property
    def listed(self) -> Floats:
        return self.trips if self.given is None else self.given
