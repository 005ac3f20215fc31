"""The chain of reductions between a model as it was typed and the engine's problem.

Each reduction rewrites the model and can undo that. Rows and variables keep their numbers all along,
so a reduction maps arrays to arrays of the same length: a point up the chain, a gradient down it, and
duals up again. `steps.py` has the lists of reductions. The last step, which cuts the model into
blocks, is a `Structure`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Flags, Floats
from pyomo_splt.plugin.objective.gradient import Differentiator
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.nodes import Sum
from pyomo_splt.plugin.reading.polyhedron import Polyhedron


class Reduction(Protocol):
    """The way back from one rewriting of a model."""

    def point(self, x: Floats) -> Floats:
        """Return the point before this reduction, from the point after it."""

    def gradient(self, gradient: Floats, x: Floats) -> Floats:
        """Return the objective's gradient after this reduction, from that before it, at the typed point x."""

    def duals(self, y: Floats, gradient: Floats, x: Floats) -> Floats:
        """Return the rows' duals before this reduction, from the duals after it and the gradient before it."""


class Unchanged:
    """A reduction with nothing to undo. A subclass overrides the parts that it does have to undo."""

    def point(self, x: Floats) -> Floats:
        return x

    def gradient(self, gradient: Floats, x: Floats) -> Floats:
        return gradient

    def duals(self, y: Floats, gradient: Floats, x: Floats) -> Floats:
        return y


class Multipliers(NamedTuple):
    """What a `Structure` knows of the duals, for an objective that is minimised."""

    rows: Floats
    # By variable: the part of its reduced cost that no row or term of the model shows.
    beyond: Floats
    whole: Flags  # The variables whose reduced cost is that part alone.


Step = Callable[["Chain"], "Chain"]  # Adds the reductions that apply, if any.
_Kind = TypeVar("_Kind")


@dataclass(frozen=True, eq=False)
class Chain:
    """A model as typed, the reductions made so far, and the model that they leave."""

    typed: FlatModel
    flat: FlatModel  # Its objective is rewritten, and its rows are linear, but none is reduced.
    p: Polyhedron  # The rows and bounds that are left.
    reductions: tuple[Reduction, ...] = ()
    # Once totals are substituted, x = forward·x′ + offset, where x′ has the variables that are left.
    forward: sp.csr_array | None = None
    offset: Floats | float = 0.0
    given: Polyhedron | None = None  # The rows and bounds before the first substitution.
    defined: Mapping[int, int] = field(default_factory=dict)  # The total that each row defines.

    @staticmethod
    def of(typed: FlatModel) -> "Chain":
        """Return the chain that has no reductions yet."""
        return Chain(typed, typed, typed.polyhedron)

    def then(self, *steps: Step) -> "Chain":
        """Return the chain that these steps make of this one, in their order."""
        chain = self
        for step in steps:
            chain = step(chain)
        return chain

    def rewritten(self, reduction: Reduction, flat: FlatModel) -> "Chain":
        """Append a reduction that leaves a whole new model."""
        return replace(self, flat=flat, p=flat.polyhedron, reductions=(*self.reductions, reduction))

    def reduced(self, reduction: Reduction, p: Polyhedron) -> "Chain":
        """Append a reduction that changes only the rows and bounds."""
        return replace(self, p=p, reductions=(*self.reductions, reduction))

    def find(self, kind: type[_Kind]) -> list[_Kind]:
        """Return the chain's reductions of one class."""
        return [reduction for reduction in self.reductions if isinstance(reduction, kind)]

    def point(self, x: Floats, up_to: "Chain | None" = None) -> Floats:
        """Undo the reductions on a point: all of them, or those that follow the shorter chain `up_to`."""
        first = 0 if up_to is None else len(up_to.reductions)
        for reduction in reversed(self.reductions[first:]):
            x = reduction.point(x)
        return x

    def duals(
        self, last: Multipliers, x: Floats, linear: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """Return the typed rows' duals and the reduced costs at the typed point x, with Pyomo's signs.

        `linear` is a further linear cost, which the tree lacks.
        """
        typed = self.typed
        y = last.rows
        slopes = Differentiator(typed.column, x)
        slopes.add(typed.sense, typed.tree)
        # gradients[i] is the objective's gradient before reduction i.
        gradients = [np.array(slopes.gradient, dtype=float) + linear]
        with np.errstate(invalid="ignore"):
            for reduction in self.reductions[:-1]:
                gradients.append(reduction.gradient(gradients[-1], x))
            for reduction, gradient in zip(self.reductions[::-1], gradients[::-1], strict=False):
                y = reduction.duals(y, gradient, x)
            for row, parts in typed.nonlinear.items():
                slopes.add(-y[row], Sum(0.0, parts))
            of_trees = gradients[0]
            if typed.nonlinear:
                of_trees = np.array(slopes.gradient, dtype=float) + linear
            reduced = of_trees - typed.polyhedron.matrix.T @ y
        reduced = np.where(last.whole, 0.0, reduced) + last.beyond
        # Adding zero turns −0.0 into 0.0.
        return typed.sense * y + 0.0, typed.sense * reduced + 0.0
