"""Shortest paths from many sources, for whoever needs them outside a solve."""

from collections.abc import Iterator

import numpy as np

from pyomo_splt.blocks.network.bundling import neighbours
from pyomo_splt.blocks.network.trees import Grower, Labels, Star, borrowed_labels
from pyomo_splt.core import lanes as V
from pyomo_splt.core.arrays import Flags, Floats, Ints, floats, indices
from pyomo_splt.core.jit import kernel


class Paths:
    """Shortest paths on a graph whose arcs come in any order, with costs ≥ 0."""

    def __init__(self, nodes: int, tail: Ints, head: Ints, cost: Floats) -> None:
        """Index the arcs. An arc whose cost is infinite is left out."""
        usable = np.flatnonzero(cost < np.inf)
        self._arcs = usable[np.argsort(tail[usable], kind="stable")]
        self._star = Star.of(nodes, tail[self._arcs], head[self._arcs])
        self._cost = floats(cost[self._arcs])
        self._grower = Grower(self._star)

    def distances(
        self, sources: Ints, bundles: list[Ints] | None = None
    ) -> Iterator[tuple[Ints, Floats]]:
        """Yield each bundle's positions in `sources`, and its distances, by node and source.

        The next bundle overwrites those distances. A caller that knows which sources are neighbours may give the
        positions as `bundles`, each of at most `LANES`.
        """
        nodes = self._star.nodes
        if bundles is None:
            bundles = neighbours(self._star, self._cost, sources)
        with borrowed_labels(nodes) as labels:
            for which in bundles:
                self._grower.grow(self._cost, indices(sources[which]), labels)
                yield which, labels.distance[:nodes, : len(which)]

    def reached_from(self, source: int) -> Flags:
        """Flag the nodes to which there is a path from this one."""
        nodes = self._star.nodes
        with borrowed_labels(nodes) as labels:
            self._grower.grow(self._cost, indices([source]), labels)
            return np.isfinite(labels.distance[:nodes, 0])

    def lowered(self, start: Floats) -> Floats:
        """Return for each node v the least, over all nodes u, of start[u] + distance(u, v).

        `start` has up to `LANES` columns, which are treated apart.
        """
        nodes, width = start.shape
        with borrowed_labels(nodes) as labels:
            labels.distance[:nodes] = np.inf
            labels.distance[:nodes, :width] = start
            self._grower.grow(self._cost, indices([]), labels)
            return labels.distance[:nodes, :width].copy()

    def skims(self, sources: Ints, targets: Ints, quantities: list[Floats]) -> Floats:
        """Sum each quantity by arc along the cheapest path from each source to each target."""
        star = self._star
        by_arc = [floats(values[self._arcs]) for values in quantities]
        matrices = np.empty((len(by_arc), len(sources), len(targets)))
        sums = V.rows(star.nodes)
        with borrowed_labels(star.nodes) as labels:
            for which in neighbours(star, self._cost, sources):
                roots = indices(sources[which])
                order = self._grower.grow_in_order(self._cost, roots, labels)
                for matrix, values in zip(matrices, by_arc, strict=True):
                    _sum_along(star, labels, roots, order, values, sums)
                    matrix[which] = sums[targets, : len(which)].T
        return matrices


@kernel
def _sum_along(
    star: Star, labels: Labels, sources: Ints, order: Ints, values: Floats, sums: Floats
) -> None:
    """Write into `sums` the sum of the arcs' `values` along each lane's tree path to each node."""
    endless = V.splat(np.inf)
    V.fill(sums, len(sums), np.inf)
    for lane in range(len(sources)):
        sums[sources[lane], lane] = 0.0
    missing = len(sums)
    missing_before = len(sums) + 1
    while (
        0 < missing < missing_before
    ):  # A gain that rounding swallows can put a child before its parent.
        for u in order:
            here = V.load(sums, u)
            known = V.below(here, endless)
            for a in range(star.out_ptr[u], star.out_ptr[u + 1]):
                v = star.head[a]
                on_tree = V.equal(labels.parent, v, a) & known
                there = V.add(here, V.splat(values[a]))
                V.store(sums, v, V.where(on_tree, there, V.load(sums, v)))
        missing_before = missing
        missing = 0
        for v in range(len(sums)):
            reached = V.below(V.load(labels.distance, v), endless)
            missing += (reached & ~V.below(V.load(sums, v), endless)) != 0
