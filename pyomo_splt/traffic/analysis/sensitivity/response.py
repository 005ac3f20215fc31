"""The linear response of an equilibrium.

The totals t are the links' flows, and then the time spent in turns. With E the effects of the tight cycles, P the
operator that puts trips on their trees, and H the terms' curvature, a change w of the totals' costs brings

    r = E·z + P·dq,    where z and dq minimise  w·r + ½ r·H·r + ½ dq·φ″·dq  subject to  R·dq = 0.

That map from w to r is symmetric. So r is also the derivative of w·t in each link's cost, and one more trip adds
to w·t its route's sum of w + H·r.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.network import shares as S
from pyomo_splt.blocks.network.cycles import PricedGraph
from pyomo_splt.blocks.network.flows import NO_FLOWS
from pyomo_splt.blocks.network.graph_bundles import network_of
from pyomo_splt.blocks.network.tight import Trees, tight_effects
from pyomo_splt.blocks.network.trees import borrowed_labels
from pyomo_splt.core import conjugate_gradients as cg
from pyomo_splt.core import moves
from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot, stacked
from pyomo_splt.core.products import combine, products
from pyomo_splt.solvers.decomposition.sweep.box_qp import Folded
from pyomo_splt.solvers.master.demand import utilities as U
from pyomo_splt.solvers.master.demand.rows import Metric
from pyomo_splt.solvers.master.demand.separation import Separation
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.layers import Layer
from pyomo_splt.traffic.instances.problem import as_problem

_ITERATIONS = 3000
_ROUNDING = 1e-15
_FLAT = 1e-9  # Of the mean curvature. Every link gets this much, so that tied routes shift by a finite amount.


class Adjoint(NamedTuple):
    """An equilibrium's response to a change w of the totals' costs."""

    flows: Floats  # r, the change of the totals.
    costs: Floats  # w + H·r. If w has a row for each class, so has this.
    # For each origin with a demand model: the part of each pair's sum of `costs` that the multipliers of R bear.
    borne: dict[int, Floats]

    def by_class(self, classes: int) -> Floats:
        """Return `costs` with a row for each class."""
        return np.broadcast_to(self.costs, (classes, len(self.flows)))


def totals_by_arc(instance: Instance, layer: Layer) -> Sparse:
    """Return what a unit of the class's flow on each arc adds to the totals."""
    layout = instance.layout
    penalty = layer.finite_penalty
    turns = np.flatnonzero(penalty)
    arcs = np.append(np.arange(layout.links), layout.first_turn + turns)
    value = np.append(np.ones(layout.links), penalty[turns])
    return Sparse.from_entries(arcs, np.minimum(arcs, layout.links), value, len(layout.tail))


class Response:
    """The response of an equilibrium on cheapest routes, whose origins have the flows `point`."""

    takes_classes = False  # Whether `solve` takes a row of w for each class.

    def __init__(
        self,
        instance: Instance,
        point: Sequence[Sparse],
        choice: dict[str, Floats],
        curvature: Floats,
    ) -> None:
        """`choice` has each class's costs by arc of the layout."""
        parts = []
        self._size = len(curvature) + 1
        self._trips = _Trips(instance) if instance.has_models else None
        for layer in instance.layers:
            origins = instance.origins_of(layer)
            if not origins:
                continue
            cost = np.maximum(choice[layer.name][layer.arc], 0.0)
            totals = totals_by_arc(instance, layer).take(layer.arc)
            net = PricedGraph(network_of(layer.graph).star, cost, totals, len(layer.penalty) > 0)
            sources = instance.layout.source[[origin.zone for origin in origins.values()]]
            trees: Trees | None = [] if origins[min(origins)].terms else None
            parts.append(
                tight_effects(net, sources, [point[q] for q in origins], self._size, trees)
            )
            if self._trips and trees:
                self._trips.add(net, np.array(list(origins)), trees)
        effect = Sparse.join(parts)
        if len(parts) > 1:
            effect = moves.distinct(effect, np.zeros(effect.size), self._size)[2]
        h = np.append(curvature, 0.0)
        diagonal = products(effect._replace(value=effect.value**2), h)
        flat = (diagonal == 0) & (np.diff(effect.ptr) > 0)
        # Totals on tied routes of constant cost.
        self.ties = np.unique(effect.take(np.flatnonzero(flat)).idx)
        self._effect = effect.take(np.flatnonzero(np.diff(effect.ptr)))
        self._h = h + _FLAT * (h.mean() or 1.0)
        zero = np.zeros(self._effect.size)
        self._folded = Folded.of(self._effect, self._size).quadratic(zero, self._h, zero, zero)

    def solve(self, w: Floats, accuracy: float) -> Adjoint:
        """Find the response to w by conjugate gradients, until the residual has fallen by the factor `accuracy`.

        Nearly flat cycles swamp the preconditioned norm, so the plain one must fall too.
        """
        cycles = self._effect.size
        trips = self._trips

        def precondition(residual: Floats) -> tuple[Floats, Floats]:
            scaled = residual[:cycles] / self._folded.diagonal
            if not trips:
                return residual, scaled
            projected = trips.metric.project(residual[cycles:], 0.1 * accuracy)[0]
            scaled = np.append(scaled, trips.metric.give * projected)
            return np.append(residual[:cycles], projected), scaled

        # Cycles depend on one another, so no step can explain the rounding of their sums.
        sizes = self._effect._replace(value=np.abs(self._effect.value))
        rounding = _ROUNDING * products(sizes, np.abs(w))

        def enough(now: cg.Approximation, first: cg.Approximation) -> bool:
            left, given = (dot(point.residual, point.residual) for point in (now, first))
            has_fallen = left <= accuracy**2 * given and now.norm <= accuracy**2 * first.norm
            return has_fallen or left <= dot(rounding, rounding)

        slopes = np.append(products(self._effect, w), trips.costs(w) if trips else [])
        steps = cg.iterates(self._image, -slopes, precondition)
        r = self._change(cg.solve(steps, enough, _ITERATIONS))
        costs = w + self._h * r
        return Adjoint(r, costs, trips.borne(costs, accuracy) if trips else {})

    def _change(self, d: Floats) -> Floats:
        """Return E·z + P·dq, where `d` lists z and then dq."""
        change = combine(self._effect, d[: self._effect.size], self._size)
        return change + self._trips.spread(d[self._effect.size :]) if self._trips else change

    def _image(self, d: Floats) -> Floats:
        """Return the objective's Hessian times `d`, which lists z and then dq."""
        if self._trips is None:
            folded = self._folded
            return products(folded.effect, combine(folded.effect, d, folded.rows))
        rise = self._h * self._change(d)
        trips = self._trips
        of_trips = trips.costs(rise) + trips.curvature * d[self._effect.size :]
        return np.append(products(self._effect, rise), of_trips)


class _Trips:
    """The demand models' trips: P, φ″ and the rows."""

    def __init__(self, instance: Instance) -> None:
        side = Separation(as_problem(instance)).side
        self._instance = instance
        self._ends = side.ends
        q = stacked(origin.layer.pce * origin.trips for origin in instance.origins if origin.terms)
        self.curvature = U.derivatives(side.variables, q)[1]
        v = side.variables
        self.metric = Metric(side.rows, (v.lower < v.upper) / self.curvature)
        self._bundles: list[tuple[PricedGraph, S.Shares, Sparse, Ints]] = []

    def add(self, net: PricedGraph, origins: Ints, trees: Trees) -> None:
        """Keep the trees of one class's origins, along which P spreads trips."""
        sink = self._instance.layout.sink
        every = self._instance.origins
        for which, shares in trees:
            nodes = [sink[every[q].destinations] for q in origins[which]]
            places = np.concatenate([np.arange(*self._ends[q : q + 2]) for q in origins[which]])
            self._bundles.append((net, shares, Sparse.of_lists(nodes), places))

    def costs(self, w: Floats) -> Floats:
        """Return Pᵀ·w, each pair's mean of w along its routes."""
        found = np.empty(self._ends[-1])
        for net, shares, chosen, places in self._bundles:
            with borrowed_labels(net.star.nodes) as labels:
                cost = products(net.totals, w)
                found[places] = S.mean_costs(net.star, shares, cost, chosen, labels)
        return found

    def spread(self, dq: Floats) -> Floats:
        """Return P·dq, the change of the totals that these further trips bring."""
        change = np.zeros(self._instance.layout.links + 1)
        for net, shares, chosen, places in self._bundles:
            flow = np.zeros(len(net.cost))
            with borrowed_labels(net.star.nodes) as labels:
                due = chosen._replace(value=dq[places])
                S.spread(net.star, shares, due, labels, flow, NO_FLOWS)
            change += combine(net.totals, flow, len(change))
        return change

    def borne(self, w: Floats, accuracy: float) -> dict[int, Floats]:
        """Return for each origin the part of its pairs' sums of w that the multipliers of R bear."""
        costs = self.costs(w)
        parts = np.split(costs - self.metric.project(costs, accuracy)[0], self._ends[1:-1])
        return {q: part for q, part in enumerate(parts) if len(part)}
