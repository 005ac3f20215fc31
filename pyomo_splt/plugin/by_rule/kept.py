"""What is kept of a block once it has been read."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyomo_splt.plugin.by_rule.packing import Packed
    from pyomo_splt.plugin.by_rule.reducing import Reduced
    from pyomo_splt.plugin.by_rule.shares import Reach
    from pyomo_splt.plugin.by_rule.typed import TypedBlock


@dataclass(eq=False)
class ReadBlock:
    """Holds a block as it was first read. Clones of a model share it."""

    typed: "Packed[TypedBlock]"
    digest: str
    reach: "Packed[Reach]"
    variables: int  # Those that are not fixed.
    constraints: int
    has_cost: bool
    has_integers: bool
    notes: list[str]
    # The block for prices that are never negative. It is None if `why_not_apart` has a reason.
    reduced: "Reduced | None" = None
    why_not_apart: str = ""
    seems_infeasible: bool = False
    # The block for the falling totals of the last solve that had any, under those totals' flags.
    for_falling: "dict[bytes, Reduced]" = field(default_factory=dict)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ReadBlock":
        return self
