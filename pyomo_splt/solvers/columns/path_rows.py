"""Finding the listed paths of a typed model: variables that share out one row's side, and are in no other such row.

Once those rows are taken as pairs, the other rows that the paths stand in are few, and so is the barrier's system.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.core.problem import LinearBlock, Problem

_FEW_PAIRS = 1000  # With fewer, the solvers on the whole problem take a fraction of a second.
_MOST_LINKS = 5000  # Each step factors a dense matrix of this size, in about a second.


class PathRows(NamedTuple):
    """All the blocks as one, and which of its rows and variables belong to pairs."""

    block: LinearBlock
    matrix: sp.csr_array
    pair_rows: Ints  # The row of each pair.
    pair: Ints  # For each variable its pair, or -1.
    demand: Floats  # By pair.
    shared_rows: (
        Flags  # The rows that have paths of several pairs, or paths beside other variables.
    )
    own_rows: Flags  # The rows with no path. Any row that is left repeats a pair's.


# The choice of a solver, and then the solver, ask about the same problem.
_FOUND: "WeakKeyDictionary[Problem, PathRows | None]" = WeakKeyDictionary()


def find_paths(problem: Problem) -> PathRows | None:
    """Return the problem's listed paths, if it is mostly made of them and has more pairs than links."""
    if problem not in _FOUND:
        _FOUND[problem] = _search(problem)
    return _FOUND[problem]


def _search(problem: Problem) -> PathRows | None:
    only_parallel_arcs = all(block.graph.nodes == 2 for block in problem.networks)
    if (
        problem.size < 2 * _FEW_PAIRS
        or problem.routed
        or not (problem.is_explicit and only_parallel_arcs)
    ):
        return None
    block = LinearBlock.stack("all blocks", [block.as_linear() for block in problem.blocks])
    matrix = sp.csr_array(block.matrix.as_columns(len(block.rhs)))
    matrix.eliminate_zeros()
    side, is_simplex = _simplex_rows(block, matrix)
    pair_rows = _disjoint(matrix, is_simplex)
    if len(pair_rows) < _FEW_PAIRS:
        return None

    pair = np.full(block.size, -1)
    members = matrix[pair_rows].tocoo()
    pair[members.col] = members.row
    has_path = abs(matrix) @ (pair >= 0) > 0
    shared_rows = has_path & ~_repeating(matrix, pair, side, is_simplex, pair_rows)
    terms_of_paths = np.unique(block.totals.idx[pair[block.totals.owners()] >= 0])
    links = shared_rows.sum() + len(terms_of_paths)
    if links > min(_MOST_LINKS, len(pair_rows)) or (pair >= 0).mean() < 0.5:
        return None
    return PathRows(block, matrix, pair_rows, pair, side[pair_rows], shared_rows, ~has_path)


def _simplex_rows(block: LinearBlock, matrix: sp.csr_array) -> tuple[Floats, Flags]:
    """Return each row's side, and flags for the rows that say Σ x = side with x ≥ 0 as the only bound."""
    entries = matrix.tocoo()
    is_filled = np.diff(matrix.indptr) > 0
    coefficient = np.ones(len(block.rhs))
    coefficient[is_filled] = matrix.data[matrix.indptr[:-1][is_filled]]
    side = block.rhs / coefficient
    fits = entries.data == coefficient[entries.row]
    fits &= (block.lower[entries.col] == 0) & (block.upper[entries.col] >= side[entries.row])
    has_misfit = np.bincount(entries.row, ~fits, len(side)) > 0
    return side, is_filled & ~has_misfit & (side > 0)


def _disjoint(matrix: sp.csr_array, is_candidate: Flags) -> Ints:
    """Choose the candidate rows that are the shortest, or else the first, for every one of their variables."""
    candidates = np.flatnonzero(is_candidate)
    candidates = candidates[np.argsort(np.diff(matrix.indptr)[candidates], kind="stable")]
    entries = matrix[candidates].tocoo()
    first_of_variable = np.full(matrix.shape[1], len(candidates))
    np.minimum.at(first_of_variable, entries.col, entries.row)
    is_beaten = (
        np.bincount(entries.row, first_of_variable[entries.col] < entries.row, len(candidates)) > 0
    )
    return np.sort(candidates[~is_beaten])


def _repeating(
    matrix: sp.csr_array, pair: Ints, side: Floats, is_simplex: Flags, pair_rows: Ints
) -> Flags:
    """Flag the pairs' rows, and any others that say the same. A network has such a row at both its ends."""
    lengths = np.diff(matrix.indptr)
    rows = np.flatnonzero(is_simplex)
    own_pair = pair[matrix.indices[matrix.indptr[rows]]]
    entries = matrix[rows].tocoo()
    has_others = np.bincount(entries.row, pair[entries.col] != own_pair[entries.row], len(rows)) > 0
    original = pair_rows[own_pair]
    is_alike = (own_pair >= 0) & ~has_others & (lengths[rows] == lengths[original])
    repeats = np.zeros(len(side), bool)
    repeats[rows] = is_alike & (side[rows] == side[original])
    return repeats
