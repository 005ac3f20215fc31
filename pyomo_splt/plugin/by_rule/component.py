"""`Blocks`: a Pyomo block that shows totals and a cost, and keeps the blocks behind them out of the model.

The solver uses the functions below the class. This module's methods import what they need, since those
modules load numba, which importing the package must not.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from pyomo.core import Block, ConcreteModel, Constraint, Expression, Objective, Set, Var, quicksum
from pyomo.core.base.block import BlockData, ScalarBlock
from pyomo.core.base.var import VarData
from pyomo.core.expr import EqualityExpression

from pyomo_splt.core.errors import ModelError, warn
from pyomo_splt.core.options import Options
from pyomo_splt.hiding import Hiding, are_same, guarded, unwritable
from pyomo_splt.plugin.by_rule.kept import ReadBlock

if TYPE_CHECKING:
    from pyomo_splt.plugin.by_rule.building import Builder
    from pyomo_splt.plugin.by_rule.values import BlocksResult

_UNKNOWN_FUNCTION = "unexpanded_Blocks"
Answer = TypeVar("Answer")


class UnexpandedBlocks(ScalarBlock):
    """A kind of component that Pyomo's writers do not know, and so refuse by its name."""

    def __init__(self) -> None:
        super().__init__(ctype=UnexpandedBlocks)


class _Definition:
    """The arguments of a `Blocks`. Its clones share them, so that a rule's data are never copied."""

    def __init__(self, keys: list[Hashable], totals: list[Hashable], rule: Any) -> None:
        self.keys = dict.fromkeys(keys)
        self.places = {name: place for place, name in enumerate(totals)}
        self.rule = rule

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Definition":
        return self


class Blocks(Hiding):
    """Many blocks that one rule builds, of which the model sees only their totals and their cost.

    The solver ``splt`` builds, reads and drops one block at a time, on workers if it has any. So a
    model may be far larger than memory would hold as Pyomo components. What was read is kept for
    later solves. For another solver, first apply the transformation ``splt.expand``.

    Parameters
    ----------
    keys : iterable
        A key for each block, such as a commodity's name.
    totals : iterable
        The names of the sums over the blocks, such as a network's arcs.
    rule : callable
        ``rule(block, key)`` fills an empty Pyomo block with Vars, Constraints and at most one
        Objective, which is the block's own cost. It returns a mapping from the names of totals to
        the block's shares of them, as linear expressions. It may use any data, but no component
        of the outer model, and it must give the same block whenever it is called.

    Attributes
    ----------
    total : Var
        ``total[name]`` is the sum of the blocks' shares.
    cost : Expression
        The sum of the blocks' own costs. An Objective that is maximised counts with a minus sign.

    See Also
    --------
    pyomo_splt.traffic.Flows : Traffic on a network, which needs no rule.

    Examples
    --------
    Two firms each split their loads between two roads, which have a cost in their total traffic.

    >>> import pyomo.environ as pyo
    >>> import pyomo_splt
    >>> roads = ["north", "south"]
    >>> loads = {"mill": 3, "dairy": 5}
    >>> def firm(block, name):
    ...     block.x = pyo.Var(roads, within=pyo.NonNegativeReals)
    ...     block.carry = pyo.Constraint(expr=sum(block.x.values()) == loads[name])
    ...     return {road: block.x[road] for road in roads}
    >>> m = pyo.ConcreteModel()
    >>> m.firms = pyomo_splt.Blocks(loads, totals=roads, rule=firm)
    >>> total = m.firms.total
    >>> m.goal = pyo.Objective(expr=total["north"] ** 2 + 3 * total["south"] ** 2)
    >>> _ = pyo.SolverFactory("splt").solve(m)
    >>> round(total["north"].value, 3)
    6.0
    >>> mill = m.firms.block("mill")
    >>> round(mill.dual[mill.carry], 3)
    12.0
    """

    def __init__(
        self,
        keys: Iterable[Hashable],
        totals: Iterable[Hashable],
        rule: Callable[[BlockData, Any], Mapping[Any, Any] | None],
    ) -> None:
        names = _distinct(totals, "totals")
        if not callable(rule):
            raise ModelError(f"the rule of a Blocks must be a function, not {type(rule).__name__}")
        definition = _Definition(_distinct(keys, "keys"), names, rule)
        super().__init__()
        self._definition = definition
        self._read: dict[Hashable, ReadBlock] = {}
        self._names = Set(initialize=names, dimen=None)
        self.total = Var(self._names)
        self._summed_cost = Var()
        # `objective.expr += term` would alter a named expression, so `cost` only wraps the one that expanding sets.
        self._own_cost = Expression(expr=self._summed_cost)
        self.cost = Expression(expr=self._own_cost)
        self.unexpanded = UnexpandedBlocks()
        self.needs_splt_expand = Constraint(rule=_guard)

    def block(self, key: Hashable) -> BlockData:
        """Build one block again, and return it with the solution that was last loaded.

        Parameters
        ----------
        key : hashable
            The block's key.

        Returns
        -------
        Block
            A new block, whose Vars have their values and whose Suffix ``dual`` has its rows' duals.
            A Suffix ``rc`` is filled if the rule declares one. Changes to the block affect nothing.
            After ``splt.expand`` it is the block that stands in the model.

        Raises
        ------
        ModelError
            If the key is unknown, if splt has loaded no solution, or if the rule now gives another
            block than the one that was solved.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> import pyomo_splt
        >>> def plant(block, size):
        ...     block.output = pyo.Var(bounds=(0, size))
        ...     return {"power": block.output}
        >>> m = pyo.ConcreteModel()
        >>> m.plants = pyomo_splt.Blocks([2, 5], totals=["power"], rule=plant)
        >>> m.goal = pyo.Objective(expr=m.plants.total["power"], sense=pyo.maximize)
        >>> _ = pyo.SolverFactory("splt").solve(m)
        >>> m.plants.block(5).output.value
        5.0
        """
        from pyomo_splt.plugin.by_rule.results import solved_block

        self._check_keys([key])
        if self._is_expanded:
            return self.part[key]
        return solved_block(builder_of(self), self._result(), key)

    def map(
        self,
        function: Callable[[ConcreteModel], Answer],
        workers: int = 0,
        scheduler: Any = None,
    ) -> dict[Hashable, Answer]:
        """Apply a function to every block, as ``block`` gives it, one block at a time.

        Parameters
        ----------
        function : callable
            ``function(block)`` returns what is wanted of a solved block, as plain data.
        workers : int, default 0
            Start this many local dask workers for the call. With 0, it runs in this process.
        scheduler : str or distributed.Client, optional
            A running dask cluster to use instead.

        Returns
        -------
        dict
            The function's result for each key, in the order of the keys.

        Raises
        ------
        ModelError
            As for ``block``, or if the function raises an error. The message names the key.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> import pyomo_splt
        >>> def plant(block, size):
        ...     block.output = pyo.Var(bounds=(0, size))
        ...     return {"power": block.output}
        >>> m = pyo.ConcreteModel()
        >>> m.plants = pyomo_splt.Blocks([2, 5], totals=["power"], rule=plant)
        >>> m.goal = pyo.Objective(expr=m.plants.total["power"], sense=pyo.maximize)
        >>> _ = pyo.SolverFactory("splt").solve(m)
        >>> m.plants.map(lambda block: block.output.value)
        {2: 2.0, 5: 5.0}
        """
        from pyomo_splt.plugin.by_rule.results import mapped

        options = Options.parse({"workers": workers, "scheduler": scheduler})
        if not callable(function):
            raise ModelError(f"'{self.name}.map' needs a function, not {type(function).__name__}")
        if self._is_expanded:
            return {key: function(self.part[key]) for key in self._definition.keys}
        return mapped(builder_of(self), self._result(), function, self.model(), options)

    def rebuild(self, keys: Iterable[Hashable] | None = None) -> None:
        """Have the next solve read these blocks again, because the data of their rule have changed.

        Parameters
        ----------
        keys : iterable, optional
            The blocks' keys. The default is all of them.

        Raises
        ------
        ModelError
            If a key is unknown, or the blocks have been expanded.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> import pyomo_splt
        >>> sizes = {"old": 2, "new": 5}
        >>> def plant(block, name):
        ...     block.output = pyo.Var(bounds=(0, sizes[name]))
        ...     return {"power": block.output}
        >>> m = pyo.ConcreteModel()
        >>> m.plants = pyomo_splt.Blocks(sizes, totals=["power"], rule=plant)
        >>> m.goal = pyo.Objective(expr=m.plants.total["power"], sense=pyo.maximize)
        >>> _ = pyo.SolverFactory("splt").solve(m)
        >>> sizes["new"] = 8
        >>> m.plants.rebuild(["new"])
        >>> _ = pyo.SolverFactory("splt").solve(m)
        >>> m.goal()
        10.0
        """
        if self._is_expanded:
            raise ModelError(f"Blocks '{self.name}' is expanded, so edit its blocks in `part`")
        if isinstance(keys, str) or not isinstance(keys, Iterable | None):
            raise ModelError(f"'{self.name}.rebuild' takes a list of keys, such as [{keys!r}]")
        chosen = list(self._definition.keys if keys is None else keys)
        self._check_keys(chosen)
        for key in chosen:
            self._read.pop(key, None)

    def _check_keys(self, keys: list[Hashable]) -> None:
        for key in keys:
            if not (isinstance(key, Hashable) and key in self._definition.keys):
                raise ModelError(f"Blocks '{self.name}' has no key {key!r}")

    def _result(self) -> "BlocksResult":
        """Return the loaded solution, with a warning if it is out of date."""
        if self._solved is None:
            raise ModelError(f"Blocks '{self.name}' has not been solved by splt")
        if self._superseded:
            warn(
                f"the blocks of '{self.name}' are not the model's solution now: {self._superseded}"
            )
        return self._solved.result


def _distinct(given: Iterable[Hashable], what: str) -> list[Hashable]:
    """List the keys or the totals of a Blocks, and refuse any but distinct hashable values."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ModelError(f"the {what} of a Blocks must be a list or a set, not {given!r}")
    if hasattr(given, "is_constructed") and not given.is_constructed():
        raise ModelError(f"the {what} of a Blocks must be known, so use a ConcreteModel")
    names = list(given)
    try:
        counts = Counter(names)
    except TypeError as error:
        raise ModelError(f"the {what} of a Blocks must be hashable: {error}") from None
    if len(counts) < len(names):
        raise ModelError(f"the {what} of a Blocks have {counts.most_common(1)[0][0]!r} twice")
    return names


def _guard(component: Blocks) -> EqualityExpression:
    return unwritable([component._ticket, *variables_of(component)], _UNKNOWN_FUNCTION)


def variables_of(component: Blocks) -> list[VarData]:
    """List the totals in the order of their names, and last the variable that stands for the cost."""
    return [*component.total.values(), component._summed_cost]


def unexpanded(model: BlockData) -> list[Blocks]:
    """List the active Blocks of a model that still hide their blocks, and refuse any that is damaged."""
    if not hasattr(model, "block_data_objects"):
        return []
    found = [
        block
        for block in model.block_data_objects(active=True)
        if isinstance(block.__dict__.get("unexpanded"), UnexpandedBlocks)
    ]
    for block in found:
        if not isinstance(block, Blocks):
            raise ModelError(
                f"the rule of Block '{block.name}' returned a Blocks, of which Pyomo keeps only the "
                "parts; attach it in the rule, as in `b.origins = pyomo_splt.Blocks(...)`"
            )
        _check_intact(block)
    return found


def _check_intact(component: Blocks) -> None:
    """Refuse a Blocks whose variables are no longer those that its guard lists."""
    if all(component.component(name) is not None for name in ("total", "needs_splt_expand")):
        listed = guarded(component.needs_splt_expand.body, _UNKNOWN_FUNCTION)[1:]
        if are_same(listed, variables_of(component)):
            if len(listed) == len(component._definition.places) + 1:
                return
            raise ModelError(f"Pyomo takes two of the totals of '{component.name}' for one")
    raise ModelError(
        f"a transformation has scaled, renamed or replaced the variables of Blocks "
        f"'{component.name}', and cannot reach its blocks; apply 'splt.expand' first"
    )


def builder_of(component: Blocks) -> "Builder":
    from pyomo_splt.plugin.by_rule.building import Builder

    return Builder(component.name, component._definition.rule, component._definition.places)


def unread_keys(component: Blocks) -> list[Hashable]:
    return [key for key in component._definition.keys if key not in component._read]


def keep(component: Blocks, blocks: dict[Hashable, ReadBlock]) -> None:
    component._read.update(blocks)


def read_blocks_of(component: Blocks) -> dict[Hashable, ReadBlock]:
    """Return all the blocks, in the order of their keys. They must have been read."""
    return {key: component._read[key] for key in component._definition.keys}


def expand(component: Blocks) -> None:
    """Build every block into `part`, add the rows `sums` that define the totals, and remove the guard."""
    builder = builder_of(component)
    keys = list(component._definition.keys)
    shares: dict[Hashable, list[Any]] = {name: [] for name in builder.places}
    costs = []
    component.part = Block(Set(initialize=keys, dimen=None))
    try:
        for key in keys:
            with builder.naming(key):
                for name, share in builder.fill(component.part[key], key).items():
                    shares[name].append(share)
                costs.append(_take_cost(component.part[key]))
    except ModelError:
        component.del_component("part")
        raise

    component.sums = Constraint(component._names)
    for name, summands in shares.items():
        component.sums[name] = component.total[name] == quicksum(summands)
    component._own_cost.set_value(quicksum(costs))
    for name in ("unexpanded", "needs_splt_expand", "_ticket", "_summed_cost"):
        component.del_component(name)
    component._solved = None
    component._read = {}


def _take_cost(block: BlockData) -> Any:
    """Deactivate a block's Objective, and return it as a cost to be minimised."""
    objectives = list(block.component_data_objects(Objective, active=True))
    if not objectives:
        return 0
    if len(objectives) > 1:
        first, second = (objective.local_name for objective in objectives[:2])
        raise ModelError(
            f"Objectives '{first}' and '{second}' are both active; deactivate all but one"
        )
    objectives[0].deactivate()
    return int(objectives[0].sense) * objectives[0].expr
