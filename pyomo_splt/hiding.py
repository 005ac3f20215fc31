"""What `Flows`, `Equilibrium` and `Blocks` share: each stands for variables and rows that Pyomo does not see.

Guard rows make other solvers refuse such a component, and a ticket brings it the hidden part of a solution.
The functions below the class are how the solver reaches a component's state, which is private.
"""

import uuid
import weakref
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from pyomo.core.base.block import BlockData, ScalarBlock
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr import EqualityExpression, LinearExpression, UnaryFunctionExpression

UNKNOWN_FUNCTION = "unexpanded_Flows"
_Kind = TypeVar("_Kind")
_Result = TypeVar("_Result")


@dataclass(eq=False)
class Solved(Generic[_Result]):
    """A solution for one component. Its `ticket` is a random number that a float holds exactly."""

    result: _Result
    multipliers: dict[str, float]  # Of the model's coupling rows, by name.
    ticket: float = field(default_factory=lambda: float(uuid.uuid4().int >> 76))


# The solutions that a solver's results could still load, by ticket.
_offered: "weakref.WeakValueDictionary[float, Solved[Any]]" = weakref.WeakValueDictionary()


class _Ticket(ScalarVar):
    """A Var whose value names the solution that was loaded, since Pyomo's loaders carry nothing but values."""

    def set_value(self, val: float | None, skip_validation: bool = False) -> None:
        super().set_value(val, skip_validation)
        if not self.value:
            return
        owner = self.parent_block()
        if isinstance(owner, Hiding):
            owner._take(self.value)


class Hiding(ScalarBlock):
    """A Pyomo block with hidden variables, and the solution that was last loaded into it."""

    def __init__(self) -> None:
        super().__init__()
        self._solved: Solved[Any] | None = None
        self._superseded = ""  # Why the loaded solution is out of date, if it is.
        self._ticket = _Ticket(initialize=0)

    @property
    def _is_expanded(self) -> bool:
        return "unexpanded" not in self.__dict__

    def _take(self, ticket: float) -> None:
        """Make the solution with this ticket the loaded one, or note that it is unknown."""
        if self._solved and self._solved.ticket == ticket:
            self._superseded = ""
        elif offered := _offered.get(ticket):
            self._solved = offered
            self._superseded = ""
        else:
            self._superseded = "other values were loaded later"


def _nothing(_: float) -> float:
    return 0.0


def unwritable(variables: list[VarData], name: str = UNKNOWN_FUNCTION) -> EqualityExpression:
    """Make a guard: a row that applies an unknown function to the variables.

    A solver that overlooks strange components still refuses a function that it does not know.
    """
    return UnaryFunctionExpression((LinearExpression(variables),), name, _nothing) == 0


def guarded(body: object, name: str = UNKNOWN_FUNCTION) -> list[object]:
    """List what a guard's unknown function is applied to. A factor or a slack beside it does no harm."""
    if isinstance(body, UnaryFunctionExpression) and body.getname() == name:
        return list(getattr(body.arg(0), "args", ()))
    return [inner for arg in getattr(body, "args", ()) for inner in guarded(arg, name)]


def are_same(found: Iterable[object], variables: Iterable[VarData]) -> bool:
    """Tell whether both lists hold the very same objects. On Vars, `==` would build expressions."""
    return list(map(id, found)) == list(map(id, variables))


def components_of(model: BlockData, kind: type[_Kind]) -> list[_Kind]:
    """List the model's active blocks of the given kind."""
    if not hasattr(model, "block_data_objects"):
        return []
    return [block for block in model.block_data_objects(active=True) if isinstance(block, kind)]


def owners(variables: Iterable[VarData]) -> list[Hiding]:
    """List the active components that hide something behind any of these variables."""
    parents = [variable.parent_component() for variable in variables]
    found = {}
    for component in dict(zip(map(id, parents), parents, strict=True)).values():
        block = None if component is None else component.parent_block()
        if isinstance(block, Hiding) and not block._is_expanded:
            found[id(block)] = block
    return [block for block in found.values() if _is_active(block)]


def _is_active(block: BlockData | None) -> bool:
    """Tell whether the block and all blocks above it are active."""
    return block is None or (block.active and _is_active(block.parent_block()))


def last_solved(component: Hiding) -> Solved[Any] | None:
    """Return the solution that was last loaded into the component, even if it is superseded."""
    return component._solved


def offer(component: Hiding, solved: Solved[Any]) -> tuple[VarData, float]:
    """Return a variable and the value that loads this solution, for as long as the caller keeps it."""
    _offered[solved.ticket] = solved
    return component._ticket, solved.ticket


def supersede(model: BlockData, what: str, outside: Iterable[Hiding] = ()) -> None:
    """Note on each component that a solve has given no optimum."""
    for component in (*components_of(model, Hiding), *outside):
        component._superseded = f"a later solve {what}"
