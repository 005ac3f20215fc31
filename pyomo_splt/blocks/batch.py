"""A batch: blocks that are solved together, in one task."""

from collections.abc import Sequence
from typing import NamedTuple

from pyomo_splt.core.problem import Block, NetworkBlock, RouteChoice

_MOST_ARCS_A_NODE = 50


class Batch(NamedTuple):
    groups: Sequence[Sequence[Block]]  # For the kernel each is a bundle, and for HiGHS one block.
    terms: int
    on_kernel: bool
    alone: bool = False  # Whether it is the only batch.

    @property
    def choice(self) -> RouteChoice | None:
        """How its blocks choose their routes, unless they take the cheapest."""
        first = self.groups[0][0]
        return first.graph.choice if isinstance(first, NetworkBlock) else None

    @property
    def size(self) -> int:
        """The number of blocks."""
        return sum(map(len, self.groups))


def is_plain(block: Block) -> bool:
    return isinstance(block, NetworkBlock) and block.plain


def is_flexible(block: Block) -> bool:
    return isinstance(block, NetworkBlock) and not block.plain


def suits_kernel(block: Block, subsolver: str) -> bool:
    """A tree opens one new arc into a node in each pass, too few where hundreds are parallel."""
    if not isinstance(block, NetworkBlock) or subsolver == "highs":
        return False
    return subsolver == "network" or len(block.graph.cost) <= _MOST_ARCS_A_NODE * block.graph.nodes
