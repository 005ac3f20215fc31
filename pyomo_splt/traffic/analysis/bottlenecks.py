"""Which totals a matrix's pattern of cells can meet, decided by a maximum flow.

Each row supplies its total, each column takes its total, and any amount may pass through a cell.
The totals can be met unless some rows supply more than all their columns take (Hall's condition).
If some rows supply exactly what their columns take, other rows' cells in those columns must be zero.

The graphs here number the rows first, and then the columns.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra, maximum_flow

from pyomo_splt.core.arrays import Floats, Ints

_UNITS = 2**29  # SciPy's capacities are 32-bit integers, and two opposite ones must add up in one.
_ROUNDS = 3  # Each sends what the last one's unit was too coarse for.
_ROUNDING = 1e-9  # Of a total.


class Shortage(NamedTuple):
    """Rows that supply more than is taken by all the columns in which they have cells."""

    rows: Ints
    columns: Ints


def greatest_flow(pattern: csr_array, supplies: Floats, needs: Floats) -> csr_array:
    """Return the most that the cells can carry within the totals, less what is mere rounding."""
    rows, columns = pattern.shape
    source = rows + columns
    unlimited = np.full(pattern.nnz, _UNITS, np.int32)
    forward = csr_array((unlimited, pattern.indices, pattern.indptr), shape=pattern.shape)
    flow = csr_array(pattern.shape)
    most_left = supplies.sum()
    for _ in range(_ROUNDS):
        unit = most_left / _UNITS
        unsent = _in_units(csr_array([supplies - flow.sum(axis=1)]), unit)
        unfilled = _in_units(csr_array([needs - flow.sum(axis=0)]), unit)
        graph = block_array(
            [
                [None, forward, csr_array((rows, 1), dtype=np.int32), None],
                [_in_units(flow, unit).T, None, None, unfilled.T],
                [unsent, None, None, None],
                [csr_array((1, rows), dtype=np.int32), None, None, None],
            ],
            format="csr",
        )
        graph.indices = graph.indices.astype(np.int32)
        graph.indptr = graph.indptr.astype(np.int32)
        flow = flow + unit * maximum_flow(graph, source, source + 1).flow[:rows, rows:source]
        most_left = unit * (source + flow.nnz)  # Each arc of the cut has under one unit to spare.
    origin, destination = flow.tocoo().coords
    flow.data[flow.data <= _ROUNDING * np.minimum(supplies[origin], needs[destination])] = 0
    flow.eliminate_zeros()
    return flow


def shortage(
    pattern: csr_array, flow: csr_array, supplies: Floats, needs: Floats
) -> Shortage | None:
    """Return the rows whose totals prove that there is no fit, given the greatest flow."""
    unsent = np.flatnonzero(flow.sum(axis=1) < (1 - _ROUNDING) * supplies)
    if not len(unsent):
        return None
    distance = dijkstra(_ways(pattern, flow), indices=unsent, unweighted=True, min_only=True)
    reached = np.isfinite(distance)
    rows = np.flatnonzero(reached[: len(supplies)])
    columns = np.flatnonzero(reached[len(supplies) :])
    is_short = supplies[rows].sum() > (1 + _ROUNDING) * needs[columns].sum()
    return Shortage(rows, columns) if is_short else None


def usable_cells(pattern: csr_array, flow: csr_array) -> csr_array:
    """Return the pattern without the cells that are zero in every matrix with the flow's totals."""
    _, group = connected_components(_ways(pattern, flow), connection="strong")
    origin, destination = pattern.tocoo().coords
    origin_group = group[origin]
    destination_group = group[pattern.shape[0] + destination]
    # A zone whose total is too small to show in the flow is alone in its group, and keeps its cells.
    is_alone = np.bincount(group) == 1
    keep = origin_group == destination_group
    keep |= is_alone[origin_group] | is_alone[destination_group]
    return csr_array((pattern.data[keep], (origin[keep], destination[keep])), shape=pattern.shape)


def islands(pattern: csr_array) -> tuple[Ints, Ints]:
    """Number the groups that no cell joins. Return each row's group, and each column's."""
    _, group = connected_components(_ways(pattern, csr_array(pattern.shape)), connection="weak")
    return group[: pattern.shape[0]], group[pattern.shape[0] :]


def _ways(pattern: csr_array, flow: csr_array) -> csr_array:
    """The residual graph: to a column through any cell, and back to a row through a cell with flow."""
    graph = block_array([[None, pattern], [flow.T, None]], format="csr")
    graph.indices = graph.indices.astype(np.int32)
    graph.indptr = graph.indptr.astype(np.int32)
    return graph


def _in_units(amounts: csr_array, unit: float) -> csr_array:
    whole = np.clip(amounts.data / unit, 0, _UNITS).astype(np.int32)
    return csr_array((whole, amounts.indices, amounts.indptr), shape=amounts.shape)
