"""A block as its rule typed it: arrays and trees, with no Pyomo component left.

The block's linear cost counts as its share of one more total, the last. So the outer model may use that
cost as it uses any total, and only the curved part of the cost needs rules of its own.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

from pyomo.core import Objective

from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.core.digests import digest
from pyomo_splt.plugin.by_rule.names import Names, StandIns
from pyomo_splt.plugin.by_rule.shares import Shares
from pyomo_splt.plugin.reading.clock import Clock
from pyomo_splt.plugin.reading.conventions import TODAYS
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.nodes import Node, Sum
from pyomo_splt.plugin.reading.polyhedron import Polyhedron


class Named(NamedTuple):
    """Stands for a component that a message may name."""

    name: str
    ctype: type = Objective


@dataclass(eq=False)
class TypedBlock:
    """Holds what `flatten` read of a block, and the block's shares. The trees' keys are columns."""

    polyhedron: Polyhedron
    fixed: Flags
    constants: Floats
    logarithms: list[int]
    nonlinear: dict[int, list[tuple[float, Node]]]
    curved_cost: Sum[Node]
    shares: Shares
    variables: Names
    constraints: Names
    integers: Ints

    def digest(self) -> str:
        """Return a digest of all the block's numbers."""
        p = self.polyhedron
        matrices = [(a.indptr, a.indices, a.data) for a in (p.matrix, self.shares.matrix)]
        sides = p.row_lower, p.row_upper, p.lower, p.upper, self.shares.constant
        integers = [self.integers] if len(self.integers) else []  # Stored digests have none.
        return digest(matrices, sides, repr(self.curved_cost), repr(self.nonlinear), *integers)

    def as_model(self, name: str, clock: Clock, weight: float = 1.0) -> FlatModel:
        """Return a model whose objective is weight × the curved cost, with stand-ins for its components."""
        return FlatModel(
            name=name,
            variables=cast(Any, StandIns(self.variables, name)),
            column=cast(Any, range(len(self.fixed))),
            fixed=self.fixed,
            constraints=cast(Any, StandIns(self.constraints, name)),
            polyhedron=self.polyhedron,
            objective=Named(name),
            sense=1.0,
            tree=Sum(0.0, ((weight, self.curved_cost),)),
            sources={},
            nonlinear=self.nonlinear,
            constants=self.constants,
            logarithms=self.logarithms,
            notes=[],
            clock=clock,
            conventions=TODAYS,
            hidden=[],
            divisors={},
            integers=self.integers,
        )
