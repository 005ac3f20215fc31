"""What `Flows` and `Equilibrium` share: links by position, and the result that was last loaded."""

import uuid
import weakref
from collections.abc import Iterable
from dataclasses import dataclass, field
from types import EllipsisType
from typing import Any

from pyomo.core import NonNegativeReals, RangeSet, Set
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.expression import IndexedExpression
from pyomo.core.base.var import IndexedVar, ScalarVar
from pyomo.core.expr import LinearExpression, UnaryFunctionExpression

from pyomo_splt.core import values
from pyomo_splt.core.errors import InputError, ModelError, warn
from pyomo_splt.traffic.components.inputs import Inputs
from pyomo_splt.traffic.data.network import LinkIndex
from pyomo_splt.traffic.result import Result, superseded

UNKNOWN_FUNCTION = "unexpanded_Flows"


@dataclass(eq=False)
class Solved:
    result: Result
    multipliers: dict[str, float]  # Of the model's coupling rows, by name.
    ticket: float = field(default_factory=lambda: float(uuid.uuid4().int >> 76))


_offered: "weakref.WeakValueDictionary[float, Solved]" = weakref.WeakValueDictionary()


class _Ticket(ScalarVar):
    """Its value names the solution that was loaded, since Pyomo's loaders carry nothing but values."""

    def set_value(self, val: Any, skip_validation: bool = False) -> None:
        super().set_value(val, skip_validation)
        if self.value and isinstance(flows := self.parent_block(), Traffic):
            flows._take(self.value)


def _by_position(component: Any, index: Any) -> Any:
    """Two nodes stand for the link between them."""
    names_nodes = isinstance(index, tuple) and len(index) == 2
    if names_nodes and not any(isinstance(part, slice | EllipsisType) for part in index):
        return component.parent_block().link(*index)
    return index


class LinkVar(IndexedVar):
    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(_by_position(self, index))


class LinkExpression(IndexedExpression):
    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(_by_position(self, index))


class Traffic(ScalarBlock):
    def __init__(self, inputs: Inputs) -> None:
        super().__init__()
        self._inputs = inputs
        self._instance = inputs.base
        self._solved: Solved | None = None
        self._superseded = ""  # What has happened since that was loaded.
        self._index_of_links: LinkIndex | None = None
        warn(*inputs.base.notes)
        self.links = RangeSet(0, len(inputs.base.network.tail) - 1)
        self.classes = Set(initialize=inputs.base.class_names)
        self.flow = LinkVar(self.links, within=NonNegativeReals)
        self._ticket = _Ticket(initialize=0)

    @property
    def _why_unsolved(self) -> str:
        return "has not been solved by splt"

    def link(self, *link: Any) -> int:
        """The position of the link with this id, or with these two ends."""
        index = self._index_of_links = self._index_of_links or LinkIndex(self._instance.network)
        found = index.find(values.link(link[0] if len(link) == 1 else link, "link"))
        if len(found) > 1:
            raise InputError(
                f"{self.name} has {len(found)} links {link!r}, at the positions {found}"
            )
        return found[0]

    def result(self) -> Result:
        """The last solution that splt loaded, at the costs that it ended with.

        If a later solve has failed, the status is "superseded", and a note says why.
        """
        if self._solved is None:
            raise ModelError(f"{type(self).__name__} '{self.name}' {self._why_unsolved}")
        if self._superseded:
            note = f"this is not the model's solution now: {self._superseded}"
            return superseded(self._solved.result, note)
        return self._solved.result

    def _offer(self, solved: Solved) -> tuple[Any, float]:
        """A variable and the value that loads this solution, for as long as the caller keeps it."""
        _offered[solved.ticket] = solved
        return self._ticket, solved.ticket

    def _take(self, ticket: float) -> None:
        known = self._solved if self._solved and self._solved.ticket == ticket else None
        found = known or _offered.get(ticket)
        self._solved = found or self._solved
        self._superseded = "" if found else "other values were loaded later"


def _nothing(_: float) -> float:
    return 0.0


def unwritable(variables: list[Any], name: str = UNKNOWN_FUNCTION) -> Any:
    """Solvers that overlook strange components still meet a function that they do not know."""
    return UnaryFunctionExpression((LinearExpression(variables),), name, _nothing) == 0


def guarded(body: Any, name: str = UNKNOWN_FUNCTION) -> list[Any]:
    """What the unknown function in a row is applied to. A factor or a slack beside it does no harm."""
    if isinstance(body, UnaryFunctionExpression) and body.getname() == name:
        return list(getattr(body.arg(0), "args", ()))
    return [inner for arg in getattr(body, "args", ()) for inner in guarded(arg, name)]


def are_same(found: list[Any], variables: list[Any]) -> bool:
    return list(map(id, found)) == list(map(id, variables))


def components_of(model: Any, kind: type) -> list[Any]:
    """The active blocks of that kind."""
    blocks = model.block_data_objects(active=True) if hasattr(model, "block_data_objects") else ()
    return [block for block in blocks if isinstance(block, kind)]


def supersede(model: Any, what: str, outside: Iterable[Any] = ()) -> None:
    """Note on each component that a solve has given no optimum."""
    for flows in (*components_of(model, Traffic), *outside):
        flows._superseded = f"a later solve {what}"
