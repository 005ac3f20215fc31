"""A start for the engine, from the optimum of a model that has since been edited.

Variables and rows may have come and gone, and the blocks may lie otherwise. So each place in the
engine's problem gets a label, which says what it stands for in the model, and numbers are carried
over between equal labels. A start only guides the search, so a wrong match can cost nothing but time.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.solution import Basis
from pyomo_splt.plugin.outcome import Outcome
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.structure import Structure
from pyomo_splt.solvers.protocol import Snapshot

# The id of a variable or a constraint. The slack of a constraint has the negative of its id.
Labels = NDArray[np.int64]
_NO_LABEL = 0  # For a place that stands for nothing that the model shows.


def values_from(earlier: Outcome, flat: FlatModel) -> Floats:
    """Return the earlier optimum's value of each variable of `flat`, with NaN for a new variable."""
    assert earlier.flat is not None and earlier.x is not None
    if earlier.flat.column == flat.column:
        return earlier.x.copy()
    return _carried(earlier.x, _ids(earlier.flat.variables), _ids(flat.variables), np.nan)


def start_from(earlier: Outcome, structure: Structure) -> Snapshot:
    """Return the earlier optimum's point, multipliers and basis, as far as they have a place now."""
    joint = structure.terms.joint
    if joint is not None and not joint.convex:
        return structure.start(None)  # Another start might lead to another local optimum.
    start = structure.start(values_from(earlier, structure.chain.typed))
    solution = earlier.solution
    before = earlier.structure
    if before is None or solution.prices is None:
        return start

    if start.multiplier is None:  # A Flows or a Blocks keeps those that go with its own point.
        prices = solution.prices[before.problem.first_row :]
        multiplier = _carried(prices, _coupling_labels(before), _coupling_labels(structure), 0.0)
        start = start._replace(multiplier=multiplier)
    if solution.basis is None or not structure.problem.is_linear:
        return start

    old_columns, old_rows = _basis_labels(before)
    new_columns, new_rows = _basis_labels(structure)
    # A new variable is not basic, and a new row's slack is.
    columns = _carried(solution.basis.columns, old_columns, new_columns, False)
    rows = _carried(solution.basis.rows, old_rows, new_rows, True)
    return start._replace(basis=Basis(columns, rows))


def _row_labels(structure: Structure) -> Labels:
    """Label the reduced model's rows. Those that keep terms within their domains have no label."""
    return _padded(_ids(structure.flat.constraints), len(structure.p.row_lower))


def _coupling_labels(structure: Structure) -> Labels:
    """Label the coupling rows. One that holds a variable's upper bound has that variable's id."""
    labels = _row_labels(structure)[structure.linking]
    if not structure.flat.hides:
        variables = structure.flat.variables
        labels = np.append(labels, _ids([variables[i] for i in structure.cut.capped]))
    return _padded(labels, len(structure.problem.coupling))


def _basis_labels(structure: Structure) -> tuple[Labels, Labels]:
    """Label the columns and the rows of a `Basis`."""
    rows = _row_labels(structure)
    with_slacks = np.append(_ids(structure.flat.variables), -rows)
    blocks = structure.problem.blocks
    of_columns = [np.full(block.size, _NO_LABEL, np.int64) for block in blocks]
    of_rows = [np.full(block.row_count, _NO_LABEL, np.int64) for block in blocks]
    for q, part in enumerate(structure.parts):
        places = slice(len(part.columns)) if part.places is None else part.places
        nodes = slice(len(part.rows)) if part.nodes is None else part.nodes[: len(part.rows)]
        of_columns[q][places] = with_slacks[part.columns]
        of_rows[q][nodes] = rows[part.rows]
    coupling = _coupling_labels(structure)
    return np.concatenate([*of_columns, -coupling]), np.concatenate([*of_rows, coupling])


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
