"""What `Flows` and `Equilibrium` share: links by position, and the result that was last loaded.

The functions at the end are how the solver reaches a component's state, which is private.
"""

import uuid
import weakref
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from types import EllipsisType
from typing import TypeVar

from pyomo.core import NonNegativeReals, RangeSet, Set
from pyomo.core.base.block import BlockData, ScalarBlock
from pyomo.core.base.expression import ExpressionData, IndexedExpression
from pyomo.core.base.var import IndexedVar, ScalarVar, VarData
from pyomo.core.expr import EqualityExpression, LinearExpression, UnaryFunctionExpression

from pyomo_splt.core import values
from pyomo_splt.core.errors import InputError, ModelError, warn
from pyomo_splt.traffic.components.inputs import Inputs
from pyomo_splt.traffic.data.network import LinkIndex
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.result import Result, superseded

UNKNOWN_FUNCTION = "unexpanded_Flows"
_Kind = TypeVar("_Kind")


@dataclass(eq=False)
class Solved:
    """A solution for one component. Its `ticket` is a random number that a float holds exactly."""

    result: Result
    multipliers: dict[str, float]  # Of the model's coupling rows, by name.
    ticket: float = field(default_factory=lambda: float(uuid.uuid4().int >> 76))


# The solutions that a solver's results could still load, by ticket.
_offered: "weakref.WeakValueDictionary[float, Solved]" = weakref.WeakValueDictionary()


class _Ticket(ScalarVar):
    """A Var whose value names the solution that was loaded, since Pyomo's loaders carry nothing but values."""

    def set_value(self, val: float | None, skip_validation: bool = False) -> None:
        super().set_value(val, skip_validation)
        if not self.value:
            return
        owner = self.parent_block()
        if isinstance(owner, Traffic):
            owner._take(self.value)


def _by_position(component: IndexedVar | IndexedExpression, index: object) -> object:
    """Turn an index of two nodes into the position of the link between them."""
    if not (isinstance(index, tuple) and len(index) == 2):
        return index
    if any(isinstance(part, slice | EllipsisType) for part in index):
        return index
    return component.parent_block().link(*index)


class LinkVar(IndexedVar):
    """A Var for each link, indexed by the link's position or by its two nodes."""

    def __getitem__(self, index: object) -> VarData:
        return super().__getitem__(_by_position(self, index))


class LinkExpression(IndexedExpression):
    """An Expression for each link, indexed by the link's position or by its two nodes."""

    def __getitem__(self, index: object) -> ExpressionData:
        return super().__getitem__(_by_position(self, index))


class Traffic(ScalarBlock):
    """A Pyomo block with a flow on each link of a network, and the result that was last loaded."""

    def __init__(self, inputs: Inputs) -> None:
        super().__init__()
        self._inputs = inputs
        self._instance = inputs.base
        self._solved: Solved | None = None
        self._superseded = ""  # Why the loaded solution is out of date, if it is.
        self._index_of_links: LinkIndex | None = None
        warn(*inputs.base.notes)
        self.links = RangeSet(0, len(inputs.base.network.tail) - 1)
        self.classes = Set(initialize=inputs.base.class_names)
        self.flow = LinkVar(self.links, within=NonNegativeReals)
        self._ticket = _Ticket(initialize=0)

    @property
    def _why_unsolved(self) -> str:
        return "has not been solved by splt"

    def link(self, *link: Hashable) -> int:
        """Find a link's position, which indexes ``flow`` and ``time``.

        Parameters
        ----------
        *link : hashable
            The link's id, or its two nodes.

        Returns
        -------
        int
            The link's position in the network, from zero.

        Raises
        ------
        InputError
            If no link fits, or several do.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
        >>> traffic.Flows(roads, {("home", "work"): 1000}).link("home", "work")
        0
        """
        if self._index_of_links is None:
            self._index_of_links = LinkIndex(self._instance.network)
        name = link[0] if len(link) == 1 else link
        found = self._index_of_links.find(values.link(name, "link"))
        if len(found) > 1:
            raise InputError(
                f"{self.name} has {len(found)} links {link!r}, at the positions {found}"
            )
        return found[0]

    def result(self) -> Result:
        """Return the last solution that splt loaded, at the costs that it ended with.

        Returns
        -------
        Result
            As ``assign`` returns. If a later solve has failed, the status is "superseded", and a
            note says why.

        Raises
        ------
        ModelError
            If splt has loaded no solution.

        Examples
        --------
        >>> import networkx as nx
        >>> import pyomo.environ as pyo
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
        >>> m = pyo.ConcreteModel()
        >>> m.roads = traffic.Flows(roads, {("home", "work"): 1000})
        >>> m.goal = pyo.Objective(expr=m.roads.cost)
        >>> _ = pyo.SolverFactory("splt").solve(m)
        >>> m.roads.result().flow.round().tolist()
        [1000.0]
        """
        if self._solved is None:
            raise ModelError(f"{type(self).__name__} '{self.name}' {self._why_unsolved}")
        if self._superseded:
            note = f"this is not the model's solution now: {self._superseded}"
            return superseded(self._solved.result, note)
        return self._solved.result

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


def inputs_of(component: Traffic) -> Inputs:
    """Return the component's network and demand, with the figures that are expressions."""
    return component._inputs


def instance_of(component: Traffic) -> Instance:
    """Return the component's instance, at the values that its Params had when last read."""
    return component._instance


def last_solved(component: Traffic) -> Solved | None:
    """Return the solution that was last loaded into the component, even if it is superseded."""
    return component._solved


def offer(component: Traffic, solved: Solved) -> tuple[VarData, float]:
    """Return a variable and the value that loads this solution, for as long as the caller keeps it."""
    _offered[solved.ticket] = solved
    return component._ticket, solved.ticket


def supersede(model: BlockData, what: str, outside: Iterable[Traffic] = ()) -> None:
    """Note on each component that a solve has given no optimum."""
    for component in (*components_of(model, Traffic), *outside):
        component._superseded = f"a later solve {what}"
