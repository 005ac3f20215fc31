"""What `Flows` and `Equilibrium` share: links by position, and the result that was last loaded.

The functions at the end are how the solver reaches a component's state, which is private.
"""

from collections.abc import Hashable
from types import EllipsisType

from pyomo.core import NonNegativeReals, RangeSet, Set
from pyomo.core.base.expression import ExpressionData, IndexedExpression
from pyomo.core.base.var import IndexedVar, VarData

from pyomo_splt.core import values
from pyomo_splt.core.errors import InputError, ModelError, warn
from pyomo_splt.hiding import Hiding
from pyomo_splt.traffic.components.inputs import Inputs
from pyomo_splt.traffic.data.network import LinkIndex
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.result import Result, superseded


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


class Traffic(Hiding):
    """A Pyomo block with a flow on each link of a network, and the result that was last loaded."""

    def __init__(self, inputs: Inputs) -> None:
        super().__init__()
        self._inputs = inputs
        self._instance = inputs.base
        self._index_of_links: LinkIndex | None = None
        warn(*inputs.base.notes)
        self.links = RangeSet(0, len(inputs.base.network.tail) - 1)
        self.classes = Set(initialize=inputs.base.class_names)
        self.flow = LinkVar(self.links, within=NonNegativeReals)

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


def inputs_of(component: Traffic) -> Inputs:
    """Return the component's network and demand, with the figures that are expressions."""
    return component._inputs


def instance_of(component: Traffic) -> Instance:
    """Return the component's instance, at the values that its Params had when last read."""
    return component._instance
