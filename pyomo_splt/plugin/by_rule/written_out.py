"""A model with every block of its `Blocks` written out, from the arrays that were kept.

It serves whatever cannot be reduced block by block, such as a block with nonlinear rows. The outer model's
variables and rows keep their numbers. The blocks' follow, and last come the rows that define the totals.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats, stacked
from pyomo_splt.hiding import Solved
from pyomo_splt.plugin.by_rule.names import Names, StandIns
from pyomo_splt.plugin.by_rule.pooled import Pooled
from pyomo_splt.plugin.by_rule.typed import TypedBlock
from pyomo_splt.plugin.by_rule.values import BlocksResult, Values
from pyomo_splt.plugin.objective.gradient import Differentiator
from pyomo_splt.plugin.objective.replacing import Rekeyer, Replacer
from pyomo_splt.plugin.outcome import Outcome
from pyomo_splt.plugin.reading.clock import Clock
from pyomo_splt.plugin.reading.families import without_families
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.nodes import Linear, Node, Sum
from pyomo_splt.plugin.reading.polyhedron import Polyhedron

_BEARABLE = 1_000_000  # Writing out so many variables takes about a gigabyte.


def fits_written_out(outer: FlatModel) -> bool:
    """Tell whether the blocks are small enough to be written out for a second opinion."""
    sizes = (block.variables for pooled in outer.pooled for block in pooled.blocks.values())
    return sum(sizes) <= _BEARABLE


def alone(typed: TypedBlock, name: str, clock: Clock) -> FlatModel:
    """Return one block as a model that every reduction can take, since its trees' keys are ids again."""
    flat = typed.as_model(name, clock)
    variables = flat.variables[:]
    by_id = Rekeyer(list(map(id, variables)))
    return replace(
        flat,
        variables=variables,
        column={id(variable): column for column, variable in enumerate(variables)},
        constraints=flat.constraints[:],
        tree=by_id(typed.curved_cost),
        nonlinear={
            row: [(c, by_id(node)) for c, node in parts] for row, parts in typed.nonlinear.items()
        },
    )


class _Placed(NamedTuple):
    """One block, and where it lies in the whole model."""

    flat: FlatModel
    shares: sp.csr_array
    columns: slice
    rows: slice


class WrittenOut:
    """Makes `whole` from an outer model, and brings the whole model's outcome back to the outer one."""

    def __init__(self, outer: FlatModel) -> None:
        self._outer = outer
        self._column_count = len(outer.variables)
        self._row_count = len(outer.constraints)
        self._constants: list[Floats] = []  # For each Blocks, those of its totals and its cost.
        self._placed = [self._place(pooled) for pooled in outer.pooled]
        self._costs: dict[int, Node] = {}  # The tree of each Blocks' cost, by its column.

        self.whole = self._side_by_side()
        for pooled, placed, constants in zip(
            outer.pooled, self._placed, self._constants, strict=True
        ):
            shares = self._shares(pooled, list(placed.values()))
            curved = [block.flat.tree for block in placed.values() if _is_curved(block.flat.tree)]
            self._put_in_cost(int(pooled.columns[-1]), shares[[-1]], constants[-1], curved)
            self._define_totals(pooled, shares[:-1], constants[:-1])

    def _place(self, pooled: Pooled) -> dict[Hashable, _Placed]:
        """Unpack the blocks of one Blocks, and give them the next columns and rows."""
        placed = {}
        constants = np.zeros(len(pooled.columns))
        for key, block in pooled.blocks.items():
            self._outer.clock.check()
            typed = block.typed.unpack()
            flat = alone(typed, pooled.name_of(key), self._outer.clock)
            columns = slice(self._column_count, self._column_count + len(flat.variables))
            rows = slice(self._row_count, self._row_count + len(flat.constraints))
            placed[key] = _Placed(flat, typed.shares.matrix, columns, rows)
            constants += typed.shares.constant
            self._column_count = columns.stop
            self._row_count = rows.stop
        self._constants.append(constants)
        return placed

    def _side_by_side(self) -> FlatModel:
        """Return the outer model and all blocks as one model, in which nothing ties them together yet."""
        outer = self._outer
        blocks = [block for placed in self._placed for block in placed.values()]
        models = [outer, *(block.flat for block in blocks)]
        polyhedra = [model.polyhedron for model in models]
        p = Polyhedron(
            sp.block_diag([each.matrix for each in polyhedra], format="csr"),
            stacked(each.row_lower for each in polyhedra),
            stacked(each.row_upper for each in polyhedra),
            stacked(each.lower for each in polyhedra),
            stacked(each.upper for each in polyhedra),
        )
        for pooled in outer.pooled:
            p.lower[pooled.columns], p.upper[pooled.columns] = pooled.given_bounds

        variables = [variable for model in models for variable in model.variables]
        nonlinear = dict(outer.nonlinear)
        logarithms = list(outer.logarithms)
        integers = [block.columns.start + block.flat.integers for block in blocks]
        for block in blocks:
            nonlinear |= {
                block.rows.start + row: parts for row, parts in block.flat.nonlinear.items()
            }
            logarithms += [block.columns.start + column for column in block.flat.logarithms]
        return replace(
            outer,
            variables=variables,
            column={id(variable): column for column, variable in enumerate(variables)},
            fixed=stacked((model.fixed for model in models), bool),
            constraints=[row for model in models for row in model.constraints],
            polyhedron=p,
            tree=without_families(outer.tree),
            nonlinear=nonlinear,
            constants=stacked(model.constants for model in models),
            logarithms=logarithms,
            integers=stacked([outer.integers, *integers], int),
            pooled=[],
        )

    def _shares(self, pooled: Pooled, blocks: list[_Placed]) -> sp.csr_array:
        """Return the shares of one Blocks, over all the whole model's columns."""
        count = len(pooled.columns)
        first = blocks[0].columns.start if blocks else 0
        last = blocks[-1].columns.stop if blocks else 0
        before = sp.csr_array((count, first))
        after = sp.csr_array((count, self._column_count - last))
        return sp.hstack([before, *(block.shares for block in blocks), after], format="csr")

    def _put_in_cost(
        self, column: int, linear: sp.csr_array, constant: float, curved: list[Node]
    ) -> None:
        """Replace the variable that stands for a cost, in the objective and in the rows, by that cost."""
        whole = self.whole
        keys = (id(whole.variables[i]) for i in linear.indices.tolist())
        linear_part = Linear(float(constant), dict(zip(keys, linear.data.tolist(), strict=True)))
        self._costs[column] = Sum(0.0, (*((1.0, tree) for tree in curved), (1.0, linear_part)))
        substitute = Replacer(whole.sources)
        substitute.trees[id(whole.variables[column])] = self._costs[column]

        p = whole.polyhedron
        factors = p.matrix[:, [column]]
        factor = factors.toarray().ravel()
        nonlinear = {
            row: [(c, substitute(node)) for c, node in parts]
            if row < len(self._outer.constraints)
            else parts
            for row, parts in whole.nonlinear.items()
        }
        if curved:
            for row in np.flatnonzero(factor).tolist():
                nonlinear.setdefault(row, []).extend((float(factor[row]), tree) for tree in curved)
        itself = sp.csr_array(([1.0], ([0], [column])), linear.shape)
        matrix = sp.csr_array(p.matrix + factors @ (linear - itself))
        matrix.eliminate_zeros()
        p.lower[column] = 0.0
        p.upper[column] = 0.0
        shift = factor * constant
        p = replace(p, matrix=matrix, row_lower=p.row_lower - shift, row_upper=p.row_upper - shift)
        self.whole = replace(whole, polyhedron=p, tree=substitute(whole.tree), nonlinear=nonlinear)

    def _define_totals(self, pooled: Pooled, shares: sp.csr_array, constants: Floats) -> None:
        """Append a row that sets each total equal to the sum of its shares."""
        whole = self.whole
        columns = pooled.columns[:-1]
        count = len(columns)
        totals = sp.csr_array((np.ones(count), (np.arange(count), columns)), shares.shape)
        names, _ = Names.of([whole.variables[column] for column in columns.tolist()])
        rows: Any = StandIns(names._replace(components=["sums"]), pooled.component.name)
        self.whole = replace(
            whole,
            constraints=[*whole.constraints, *rows[:]],
            polyhedron=whole.polyhedron.with_rows(totals - shares, constants, constants),
            constants=np.append(whole.constants, np.abs(constants)),
        )

    def as_outer(self, found: Outcome) -> Outcome:
        """Return the whole model's outcome as one of the outer model."""
        outer = self._outer
        if found.x is None:
            return Outcome(outer, found.solution, conflict=found.conflict)
        x = found.x[: len(outer.variables)].copy()
        values = Differentiator(self.whole.column, found.x)
        for column, cost in self._costs.items():
            x[column] = values.value(cost)

        solved = list(found.solved)
        for pooled, placed in zip(outer.pooled, self._placed, strict=True):
            by_key = {
                key: _section(found, block.columns, block.rows) for key, block in placed.items()
            }
            solved.append(Solved(BlocksResult(pooled.blocks, by_key), {}))
        of_outer = _section(found, slice(len(outer.variables)), slice(len(outer.constraints)))
        return Outcome(outer, found.solution, x=x, given_duals=of_outer.duals, solved=solved)


def _is_curved(cost: Node) -> bool:
    return isinstance(cost, Sum) and bool(cost.parts)


def _section(found: Outcome, columns: slice, rows: slice) -> Values:
    assert found.x is not None
    if found.duals is None:
        return Values(found.x[columns], None)
    row_duals, reduced_costs = found.duals
    return Values(found.x[columns], (row_duals[rows], reduced_costs[columns]))
