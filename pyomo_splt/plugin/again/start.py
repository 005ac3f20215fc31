"""A start for the engine, from the optimum of a model that has since been edited.

Variables and rows may have come and gone, and the blocks may lie otherwise. So each place in the
engine's problem gets a label, which says what it stands for in the model, and numbers are carried
over between equal labels. A start only guides the search, so a wrong match can cost nothing but time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.problem import Block, NetworkBlock
from pyomo_splt.core.solution import Basis
from pyomo_splt.plugin.outcome import Outcome
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.structure import Structure
from pyomo_splt.solvers.protocol import Snapshot

Labels = NDArray[np.int64]
_NO_LABEL = 0  # For a place that stands for nothing that the model shows.


class _Layout(NamedTuple):
    """The labels of an engine's problem: the ids of variables and constraints, negated for a slack."""

    columns: Labels  # Of the blocks' variables.
    rows: Labels  # Of the blocks' rows.
    coupling: Labels  # Of the coupling rows. One that is a bound has its variable's id.

    @staticmethod
    def of(structure: Structure) -> "_Layout":
        variables = _ids(structure.flat.variables)
        rows = _padded(_ids(structure.flat.constraints), len(structure.p.row_lower))
        with_slacks = np.append(variables, -rows)
        blocks = structure.problem.blocks
        of_columns = [np.full(block.size, _NO_LABEL, np.int64) for block in blocks]
        of_rows = [np.full(_row_count(block), _NO_LABEL, np.int64) for block in blocks]
        for q, part in enumerate(structure.parts):
            places = slice(len(part.columns)) if part.places is None else part.places
            nodes = slice(len(part.rows)) if part.nodes is None else part.nodes[: len(part.rows)]
            of_columns[q][places] = with_slacks[part.columns]
            of_rows[q][nodes] = rows[part.rows]
        coupling = rows[structure.linking]
        if not structure.flat.hides:
            coupling = np.append(coupling, variables[structure.cut.capped])
        coupling = _padded(coupling, len(structure.problem.coupling))
        return _Layout(np.concatenate(of_columns), np.concatenate(of_rows), coupling)

    @property
    def basis_columns(self) -> Labels:
        return np.append(self.columns, -self.coupling)

    @property
    def basis_rows(self) -> Labels:
        return np.append(self.rows, self.coupling)


def values_from(earlier: Outcome, flat: FlatModel) -> Floats:
    """Return the earlier optimum's value of each variable of `flat`, with NaN for a new variable."""
    assert earlier.flat is not None and earlier.x is not None
    return _carried(earlier.x, _ids(earlier.flat.variables), _ids(flat.variables), np.nan)


def start_from(earlier: Outcome, structure: Structure) -> Snapshot:
    """Return the earlier optimum's point, multipliers and basis, as far as they have a place now."""
    joint = structure.terms.joint
    if joint is not None and not joint.convex:
        return structure.start(None)  # Another start might lead to another local optimum.
    start = structure.start(values_from(earlier, structure.chain.typed))
    solution = earlier.solution
    if earlier.structure is None or solution.prices is None:
        return start

    before = _Layout.of(earlier.structure)
    now = _Layout.of(structure)
    prices = solution.prices[earlier.structure.problem.first_row :]
    start = start._replace(multiplier=_carried(prices, before.coupling, now.coupling, 0.0))
    if solution.basis is None or not structure.problem.is_linear:
        return start
    # A new variable is not basic, and a new row's slack is.
    columns = _carried(solution.basis.columns, before.basis_columns, now.basis_columns, False)
    rows = _carried(solution.basis.rows, before.basis_rows, now.basis_rows, True)
    return start._replace(basis=Basis(columns, rows))


def _carried(values: NDArray, before: Labels, now: Labels, missing: float) -> NDArray:
    """Return the value for each label of `now`, given the values for the labels `before`."""
    if np.array_equal(before, now):
        return values.copy()
    carried = np.full(len(now), missing, values.dtype)
    common, old_places, new_places = np.intersect1d(before, now, return_indices=True)
    is_labelled = common != _NO_LABEL
    carried[new_places[is_labelled]] = values[old_places[is_labelled]]
    return carried


def _ids(components: Sequence[object]) -> Labels:
    return np.fromiter(map(id, components), np.int64, len(components))


def _padded(labels: Labels, size: int) -> Labels:
    return np.append(labels, np.full(size - len(labels), _NO_LABEL, np.int64))


def _row_count(block: Block) -> int:
    return block.graph.nodes if isinstance(block, NetworkBlock) else len(block.rhs)
