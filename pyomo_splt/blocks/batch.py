"""A batch: blocks that are solved together, in one task."""

from collections.abc import Sequence
from typing import NamedTuple

from pyomo_splt.core.problem import Block, NetworkBlock, RouteChoice

_MOST_ARCS_A_NODE = 50


class Batch(NamedTuple):
    """Blocks of one kind that live in one resident, and are solved in one task."""

    groups: Sequence[Sequence[Block]]  # For the kernel each is a bundle, and for HiGHS one block.
    terms: int  # The number of terms in the whole problem.
    on_kernel: bool  # Whether the network kernel solves the blocks, and not HiGHS.
    alone: bool = False  # Whether it is the only batch.

    @property
    def choice(self) -> RouteChoice | None:
        """The blocks' rule of route choice, or None if they take the cheapest routes."""
        first = self.groups[0][0]
        return first.graph.choice if isinstance(first, NetworkBlock) else None

    @property
    def size(self) -> int:
        """The number of blocks."""
        return sum(map(len, self.groups))


def is_plain(block: Block) -> bool:
    """Return whether the block is a network with fixed trips and no negative slopes."""
    return isinstance(block, NetworkBlock) and block.plain


def is_flexible(block: Block) -> bool:
    """Return whether the block is a network that is not plain, as with elastic demand."""
    return isinstance(block, NetworkBlock) and not block.plain


def suits_kernel(block: Block, subsolver: str) -> bool:
    """Return whether the network kernel should solve the block, given the `subsolver` option.

    A tree opens one new arc into a node in each pass. That is too few where hundreds of arcs
    are parallel, so by default such networks go to HiGHS.
    """
    if not isinstance(block, NetworkBlock) or subsolver == "highs":
        return False
    return subsolver == "network" or len(block.graph.cost) <= _MOST_ARCS_A_NODE * block.graph.nodes
