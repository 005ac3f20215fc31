"""An instance's classes, each with its own view of the links, and their origins."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.core.problem import Graph
from pyomo_splt.traffic.data.demand_models import PairTerms
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.instances.layout import Layout

if TYPE_CHECKING:
    from pyomo_splt.traffic.instances.choice.cheapest import Cheapest


@dataclass(eq=False)
class Layer:
    """One class: its costs other than time, and its graph, which lacks the links closed to it."""

    name: str
    pce: float
    fixed_cost: Floats  # Each link's cost beside its time.
    shut: Flags  # The links that the class cannot use.
    weights: tuple[float | None, ...]  # Of tolls and of distance.
    use: str
    closed: list[int]  # The links that the class itself names.
    toll: Floats  # The class's toll on each link.
    extra_time: Floats  # The part of `fixed_cost` that is time lost to the class's top speed.
    pace: float = 0.0  # The time for a unit of length at the top speed, or 0 if there is none.
    multiplier: float = 1.0  # The factor on the class's listed trips.
    rule: "Cheapest" = None  # type: ignore[assignment]  # The rule of route choice.
    penalty: Floats = None  # type: ignore[assignment]  # For each of the layout's turns.
    intrazonal: Floats = None  # type: ignore[assignment]  # The trips within each zone.
    graph: Graph = None  # type: ignore[assignment]
    arc: Ints = None  # type: ignore[assignment]  # For each arc of the graph, that of the layout.

    @property
    def finite_penalty(self) -> Floats:
        """Each turn's penalty, with zero for a banned turn, which no flow takes."""
        return np.nan_to_num(self.penalty, posinf=0.0)

    def finite_cost(self, layout: Layout) -> Floats:
        """Return each arc's cost beside the links' times, with zero where no flow can go."""
        return layout.by_arc(np.nan_to_num(self.fixed_cost, posinf=0.0), self.finite_penalty)

    def slowing(self, n: Network) -> Floats:
        """Return the time that the class's top speed adds to each link's free-flow time."""
        with np.errstate(invalid="ignore"):
            return np.where(self.shut, 0.0, np.fmax(self.pace * n.length - n.free_flow_time, 0.0))

    def varied(
        self, old: Network, new: Network, extra_cost: Floats | None, closed: Flags | None
    ) -> "Layer":
        """Copy the layer for a network with other columns, a further cost and further closures.

        The copy has no graph if its costs or closures differ from this layer's.
        """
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
    """One class's trips from one zone, in vehicles. Zones are places in the instance's `zones`."""

    layer: Layer
    zone: int
    destinations: Ints
    trips: Floats
    terms: PairTerms | None = None  # The terms of the class's demand model.
    given: Floats | None = None  # The listed trips, where `trips` are those that a model chose.

    @property
    def listed(self) -> Floats:
        return self.trips if self.given is None else self.given
