"""The linear rows on a design, each as weights·y ≤ limit. A node of the search has the designs from `low` to `high`.

A design may exceed a limit by a billionth of the row's smallest weight, and by the rounding of its own sum. So a huge
cost, such as one that rules a project out, makes no room for the others.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.core.budget import Budget

_TOLERANCE = 1e-9  # Of a row's smallest weight.
_KNAPSACKS = 4  # The rows with the most entries bound a node. The others only fix its choices.


class DesignRows:
    def __init__(self, weights: Floats, lower: Floats, upper: Floats) -> None:
        both = np.vstack([weights, -weights])
        limit = np.append(upper, -lower)
        both = both[limit < np.inf]
        limit = limit[limit < np.inf]
        sizes = np.abs(both)
        smallest = np.where(sizes > 0, sizes, np.inf).min(axis=1, initial=np.inf)
        smallest[np.isinf(smallest)] = 0.0
        # The most that a sum over the choices can be out by, as a share of its terms.
        self._rounding = (weights.shape[1] + 2) * np.finfo(float).eps
        self.weights = both - self._rounding * sizes
        self.limit = limit + self._rounding * np.abs(limit) + _TOLERANCE * smallest
        self._knapsacks = np.argsort(-np.count_nonzero(self.weights, axis=1), kind="stable")[
            :_KNAPSACKS
        ]

    def require_change(self, design: Flags, choices: list[int]) -> None:
        """One of these choices must differ from the design's."""
        row = np.zeros(len(design))
        row[choices] = np.where(design[choices], 1.0, -1.0)
        self.weights = np.vstack([self.weights, row])
        self.limit = np.append(self.limit, row @ design - 0.5)

    def hold(self, design: Flags) -> bool:
        return bool((self.weights @ design <= self.limit).all())

    def narrowed(self, low: Flags, high: Flags) -> tuple[Flags, Flags] | None:
        """With every choice fixed that a single row forces; or None if a row cannot hold."""
        weights = self.weights
        while True:
            slack = self.limit - np.where(weights > 0, weights * low, weights * high).sum(axis=1)
            if (slack < 0).any():
                return None
            # The slack holds each free negative weight, and so that weight's rounding.
            forced = ((1 - self._rounding) * np.abs(weights) > slack[:, None]) & (low != high)
            if not forced.any():
                return low, high
            off = (forced & (weights > 0)).any(axis=0)
            on = (forced & (weights < 0)).any(axis=0)
            if (off & on).any():
                return None
            low = low | on
            high = high & ~off

    def designs(
        self, low: Flags, high: Flags, order: Ints, wanted: Flags, budget: Budget
    ) -> Iterator[Flags]:
        """All that satisfy the rows, by deciding the choices in this order, and each first as is `wanted`.

        The dead ends between two designs can be exponentially many, so this raises a `Stop` once the `budget` ends.
        """
        for design in self._walk(low, high, order, wanted):
            if design is None:
                budget.check()
            else:
                yield design

    def few_designs(self, low: Flags, high: Flags, most: int) -> list[Flags] | None:
        """All designs that satisfy the rows; or None if they are more than `most`, or hidden among dead ends."""
        walk = self._walk(low, high, np.arange(len(low)), low)
        # A tree with no dead ends has fewer than two nodes for each design.
        steps = list(itertools.islice(walk, 4 * most))
        designs = [design for design in steps if design is not None]
        return designs if len(steps) < 4 * most and len(designs) <= most else None

    def _walk(self, low: Flags, high: Flags, order: Ints, wanted: Flags) -> Iterator[Flags | None]:
        """For each node of a depth-first search, its design; or None for a fork or a dead end."""
        stack = [(low, high)]
        while stack:
            node = self.narrowed(*stack.pop())
            if node is None:
                yield None
            elif len(free := order[(node[0] != node[1])[order]]):
                stack += children(*node, free[0])[:: 1 if wanted[free[0]] else -1]
                yield None
            else:
                yield node[0]

    def least(
        self, constants: Floats, slopes: Floats, low: Flags, high: Flags
    ) -> tuple[float, Ints, Flags]:
        """The node's best bound by any of these cuts, each under one row at a time, with fractions allowed.

        Also returns the free choices, in the order of that cut's gain for their weight, and the flags that it favours.
        """
        free = np.flatnonzero(low != high)
        best = (-np.inf, np.flatnonzero(low != high), high)
        if not len(constants):
            return best
        at_low = constants + slopes @ low
        slopes = slopes[:, free]
        knapsacks = [
            (self.weights[r, free], self.limit[r] - self.weights[r] @ low) for r in self._knapsacks
        ]
        for weight, room in knapsacks or [(np.zeros(len(free)), 0.0)]:
            # A choice of negative weight starts at one, and is then one to take away.
            flipped = weight < 0
            size = np.maximum(np.abs(weight), 1e-200)
            gain = np.maximum(np.where(flipped, slopes, -slopes), 0.0)
            order = np.argsort(-gain / size, axis=1)
            spent = np.cumsum(np.abs(weight)[order], axis=1)
            share = np.clip((room - weight[flipped].sum() - spent) / size[order] + 1, 0.0, 1.0)
            gained = (share * np.take_along_axis(gain, order, 1)).sum(axis=1)
            bounds = at_low + slopes @ flipped - gained
            if bounds[cut := int(bounds.argmax())] > best[0]:
                wanted = high.copy()
                wanted[free] = slopes[cut] <= 0
                best = float(bounds[cut]), free[order[cut]], wanted
        return best


def children(low: Flags, high: Flags, choice: int) -> list[tuple[Flags, Flags]]:
    """Without the choice, and with it."""
    flag = np.arange(len(low)) == choice
    return [(low, high & ~flag), (low | flag, high)]
