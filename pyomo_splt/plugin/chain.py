"""The chain of reductions between a model as it was typed and the engine's problem.

Each reduction rewrites the model and can undo that. Rows and variables keep their numbers all along, so a reduction
maps arrays to arrays of the same length: a point up the chain, a gradient down it, and duals up again.
`recipes.py` has the lists of reductions, and the last reduction, which cuts the model into blocks, is a `Structure`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.plugin.objective.gradient import Differentiator
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.polyhedron import Polyhedron


class Reduction(Protocol):
    def point(self, x: Floats) -> Floats:
        """The point before this reduction, from the one after it."""

    def gradient(self, gradient: Floats, x: Floats) -> Floats:
        """The objective's gradient after this reduction, from the one before it, at the model's point x."""

    def duals(self, y: Floats, gradient: Floats, x: Floats) -> Floats:
        """The rows' duals before this reduction, from those after it and the gradient before it."""


class Unchanged:
    """The reduction that has nothing to undo. Others start from it, and say what they do have."""

    def point(self, x: Floats) -> Floats:
        return x

    def gradient(self, gradient: Floats, x: Floats) -> Floats:
        return gradient

    def duals(self, y: Floats, gradient: Floats, x: Floats) -> Floats:
        return y


class Multipliers(NamedTuple):
    """What the last reduction knows of the duals, for an objective that is minimised."""

    rows: Floats
    # By variable: the part of its reduced cost that no row or term of the model shows.
    beyond: Floats
    whole: Ints  # Flags for the variables whose reduced cost is that part alone.


Step = Callable[["Chain"], "Chain"]  # Adds the reductions that apply, if any.
_Kind = TypeVar("_Kind")


@dataclass(frozen=True, eq=False)
class Chain:
    """Some reductions, and the model that they leave."""

    typed: FlatModel
    flat: FlatModel  # Its objective is rewritten, and its rows are linear, but none is reduced.
    p: Polyhedron  # The rows and bounds that are left.
    reductions: tuple[Reduction, ...] = ()
    # Where totals were substituted, x = forward·x′ + offset, and `given` is what came before.
    forward: sp.csr_array | None = None
    offset: Floats | float = 0.0
    given: Polyhedron | None = None
    defined: Mapping[int, int] = field(default_factory=dict)  # By defining row, its total.

    @staticmethod
    def of(typed: FlatModel) -> "Chain":
        return Chain(typed, typed, typed.polyhedron)

    def then(self, *steps: Step) -> "Chain":
        chain = self
        for step in steps:
            chain = step(chain)
        return chain

    def rewritten(self, reduction: Reduction, flat: FlatModel) -> "Chain":
        return replace(self, flat=flat, p=flat.polyhedron, reductions=(*self.reductions, reduction))

    def reduced(self, reduction: Reduction, p: Polyhedron, **changes: Any) -> "Chain":
        return replace(self, p=p, reductions=(*self.reductions, reduction), **changes)

    def find(self, kind: type[_Kind]) -> list[_Kind]:
        return [reduction for reduction in self.reductions if isinstance(reduction, kind)]

    def point(self, x: Floats, up_to: "Chain | None" = None) -> Floats:
        """The typed model's point; or that of the model which a first part of this chain leaves."""
        for reduction in reversed(self.reductions[len(up_to.reductions) if up_to else 0 :]):
            x = reduction.point(x)
        return x

    def duals(self, last: Multipliers, x: Floats) -> tuple[Floats, Floats]:
        """The typed rows' duals and the reduced costs at the typed point x, with Pyomo's signs."""
        typed = self.typed
        y = last.rows
        slopes = Differentiator(typed.column, x)
        slopes.add(typed.sense, typed.tree)
        gradients = [np.array(slopes.gradient, dtype=float)]
        with np.errstate(invalid="ignore"):
            for reduction in self.reductions[:-1]:
                gradients.append(reduction.gradient(gradients[-1], x))
            for reduction, gradient in zip(self.reductions[::-1], gradients[::-1], strict=False):
                y = reduction.duals(y, gradient, x)
            for row, parts in typed.nonlinear.items():
                slopes.add(-y[row], ("sum", 0.0, parts))
            reduced = np.array(slopes.gradient, dtype=float) - typed.polyhedron.matrix.T @ y
        reduced = np.where(last.whole, 0.0, reduced) + last.beyond
        return typed.sense * y + 0.0, typed.sense * reduced + 0.0
