"""Calling a rule to build one block, and reading that block."""

import gc
import threading
import traceback
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp
from pyomo.core import ConcreteModel, Expression, TransformationFactory
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import ModelError
from pyomo_splt.hiding import Hiding, components_of
from pyomo_splt.plugin.by_rule.names import Names
from pyomo_splt.plugin.by_rule.rules import INTO_OUTER_MODEL, Rule
from pyomo_splt.plugin.by_rule.shares import Shares
from pyomo_splt.plugin.by_rule.typed import Named, TypedBlock
from pyomo_splt.plugin.objective.replacing import Rekeyer
from pyomo_splt.plugin.reading.clock import Clock, no_collection
from pyomo_splt.plugin.reading.conventions import TODAYS
from pyomo_splt.plugin.reading.expressions import Reader, brief, is_number
from pyomo_splt.plugin.reading.families import without_families
from pyomo_splt.plugin.reading.flatten import FlatModel, flatten
from pyomo_splt.plugin.reading.nodes import Linear, Node, Sum

_building = threading.RLock()


@contextmanager
def one_block_at_a_time() -> Iterator[None]:
    """Keep other threads from building a block, and free the block's memory afterwards.

    With the collector paused, all that is made here stays in its youngest generation, which is quick to collect.
    """
    with _building, no_collection():
        yield
        gc.collect(0)


class Built(NamedTuple):
    """A block whose Pyomo components still exist."""

    block: ConcreteModel
    flat: FlatModel
    curved: FlatModel  # The model whose objective is only the curved part of the cost.
    typed: TypedBlock


@dataclass(frozen=True)
class Builder:
    """Builds the blocks of the `Blocks` named `owner`. `places` numbers its totals by their names."""

    owner: str
    rule: Rule
    places: Mapping[Hashable, int]

    def describe(self, key: Hashable) -> str:
        return f"block {key!r} of '{self.owner}'"

    @contextmanager
    def naming(self, key: Hashable) -> Iterator[None]:
        """Begin the message of any refusal with the block's key."""
        try:
            yield
        except ModelError as refusal:
            raise ModelError(f"{self.describe(key)}: {refusal}") from refusal.__cause__

    def fill(self, block: BlockData, key: Hashable) -> dict[Hashable, Any]:
        """Call the rule on an empty block, and return the block's shares by the names of their totals."""
        shares = call(self.rule, "its rule", block, key)
        if shares is None:
            return {}
        if not hasattr(shares, "items"):
            raise ModelError(
                f"its rule returned a {type(shares).__name__}, "
                "and must return a mapping from totals to linear expressions"
            )
        shares = shares if type(shares) is dict else dict(shares.items())
        if not shares.keys() <= self.places.keys():
            unknown = next(name for name in shares if name not in self.places)
            raise ModelError(f"its rule returned a share of {unknown!r}, which is not in `totals`")
        return shares

    def build(self, key: Hashable, clock: Clock) -> Built:
        """Build the block of this key, and read it."""
        block = ConcreteModel(name=f"{self.owner}[{key!r}]")
        shares = _ReadShares(self.fill(block, key), self.places, clock)
        if components_of(block, Hiding):
            TransformationFactory("splt.expand").apply_to(block)
        flat = flatten(block, clock, TODAYS, in_full=True, shared=shares.variables)
        variables, components = Names.of(flat.variables)
        for component in components:
            if component is not None and component.model() not in (block, None):
                raise ModelError(f"it uses Var '{component.name}'. {INTO_OUTER_MODEL}")

        cost = _Cost(flat)
        by_column = Rekeyer(flat.column)
        curved_cost = Sum(0.0, ((flat.sense, by_column(without_families(cost.curved))),))
        typed = TypedBlock(
            polyhedron=flat.polyhedron,
            fixed=flat.fixed,
            constants=flat.constants,
            logarithms=flat.logarithms,
            nonlinear={
                row: [(c, by_column(node)) for c, node in parts]
                for row, parts in flat.nonlinear.items()
            },
            curved_cost=curved_cost if cost.curved.parts else Sum(0.0, ()),
            shares=shares.with_cost(flat, flat.sense * cost.linear, flat.sense * cost.constant),
            variables=variables,
            constraints=Names.of(flat.constraints)[0],
            integers=flat.integers,
        )
        return Built(block, flat, replace(flat, tree=cost.curved), typed)


def call(function: Callable[..., Any], what: str, *arguments: object) -> Any:
    """Call a user's function. Its error's traceback goes into the message, since that may have to travel."""
    try:
        return function(*arguments)
    except Exception as error:
        users_frames = error.__traceback__.tb_next if error.__traceback__ else None
        lines = traceback.format_exception(type(error), error, users_frames)
        message = f"{what} raised {type(error).__name__}\n\n{''.join(lines).rstrip()}"
        raise ModelError(message) from error


class _Cost:
    """Splits a model's objective into a constant, linear coefficients by column, and a curved rest."""

    def __init__(self, flat: FlatModel) -> None:
        self.constant = 0.0
        self.linear = np.zeros(len(flat.variables))
        curved: list[tuple[float, Node]] = []
        stack = [(1.0, flat.tree)]
        while stack:
            weight, node = stack.pop()
            if isinstance(node, Linear):
                self.constant += weight * node.constant
                columns = [flat.column[key] for key in node.coefficients]
                self.linear[columns] += weight * np.fromiter(node.coefficients.values(), float)
            elif isinstance(node, Sum):
                self.constant += weight * node.constant
                stack += [(weight * c, child) for c, child in reversed(node.parts)]
            else:
                curved.append((weight, node))
        self.curved: Sum[Node] = Sum(0.0, tuple(curved))


class _ReadShares:
    """Reads a block's shares into entries, each of which has a total, a variable and a coefficient."""

    def __init__(
        self, shares: dict[Hashable, Any], places: Mapping[Hashable, int], clock: Clock
    ) -> None:
        self._constant = np.zeros(len(places))
        self.variables: list[VarData] = list(shares.values())
        self._totals: Ints = np.fromiter(map(places.__getitem__, shares), int, len(shares))
        self._coefficients = np.ones(len(shares))
        are_all_variables = set(map(type, self.variables)) <= {VarData}
        if not are_all_variables:
            self._read_expressions(shares, places, Reader(clock))

    def _read_expressions(
        self, shares: dict[Hashable, Any], places: Mapping[Hashable, int], reader: Reader
    ) -> None:
        totals = []
        coefficients: list[float] = []
        self.variables = []
        for name, share in shares.items():
            linear = _linear(reader, name, share)
            self._constant[places[name]] = linear.constant
            totals += [places[name]] * len(linear.coefficients)
            coefficients += linear.coefficients.values()
            self.variables += map(reader.variables.__getitem__, linear.coefficients)
        self._totals = np.array(totals, int)
        self._coefficients = np.array(coefficients, float)

    def with_cost(self, flat: FlatModel, cost: Floats, constant: float) -> Shares:
        """Return the shares over the model's columns, with the linear cost as the last."""
        columns = np.fromiter(map(flat.column.__getitem__, map(id, self.variables)), int)
        with_cost = np.flatnonzero(cost)
        last = len(self._constant)
        rows = np.append(self._totals, np.full(len(with_cost), last))
        entries = np.append(self._coefficients, cost[with_cost])
        constants = np.append(self._constant, constant)
        if not (np.isfinite(entries).all() and np.isfinite(constants).all()):
            raise ModelError("a share or the cost has a NaN, or a number that is infinite")
        shape = last + 1, len(cost)
        matrix = sp.csr_array((entries, (rows, np.append(columns, with_cost))), shape)
        matrix.eliminate_zeros()
        return Shares(matrix, constants)


def _linear(reader: Reader, name: Hashable, share: Any) -> Linear:
    """Read one share, and refuse any but a number or a linear expression."""
    if isinstance(share, int | float | np.number):
        return Linear(float(share), {})
    is_numeric = hasattr(share, "is_numeric_type") and share.is_numeric_type()
    if is_numeric and not (hasattr(share, "is_indexed") and share.is_indexed()):
        if is_number(share):
            return Linear(reader.number(share, _share_named(name)), {})
        tree = reader.read(share, _share_named(name))
        if isinstance(tree, Linear):
            return tree
    raise ModelError(f"its share of {name!r} is {brief(share)}, which is no linear expression")


def _share_named(name: Hashable) -> Any:
    return cast(Any, Named(f"share of {name!r}", Expression))
