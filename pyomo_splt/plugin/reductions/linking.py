"""Finding the coupling rows: few rows whose removal splits the largest block.

Candidates are the sets of rows that modellers use for coupling: rows over the same variables as
a term, inequalities, rows that spoil a network, the longest rows, and whole Constraint
components. A row of a candidate that then lies within one block goes back to that block. Of the
candidates that split well, the one with the fewest rows wins.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Flags, Ints
from pyomo_splt.plugin.reading.polyhedron import (
    Polyhedron,
    components,
    entry_rows,
    keep_rows,
    spans,
)

_FAMILIES = 12  # The most Constraint components, and row lengths, that are tried.


def find_linking(
    p: Polyhedron, forms: sp.csr_array, family: Ints, candidates: list[Flags] | None = None
) -> Flags:
    """Flag the coupling rows, if there are any.

    `forms` has a row for each term's total, and `family` numbers each row's Constraint component.
    `candidates` are the sets of rows to try, in place of those that the matrix suggests.
    """
    a = p.matrix
    length = np.diff(a.indptr)
    per_column = _entries_per_column(a)
    equality = p.row_lower == p.row_upper
    live = length > 0
    best = np.zeros(len(length), bool)
    if a.nnz == 0 or candidates == []:
        return best

    largest_block = _block_sizes(*components(a), live).max()
    variables = (per_column > 0).sum()
    are_networks = per_column.max() <= 2 and equality[live].all()
    if are_networks and largest_block <= 0.3 * variables:
        return best

    term_like = _term_like(a, forms)
    if candidates is None:
        crowded = _rows_within(a, per_column > 2)
        candidates = list(_candidates(term_like, ~equality, crowded, length, family))
    least_cost = np.inf
    seen = set()
    for candidate in candidates:
        candidate = candidate & live
        if not candidate.any() or candidate.tobytes() in seen:
            continue
        seen.add(candidate.tobytes())

        row_label, label = components(keep_rows(a, ~candidate))
        sizes = _block_sizes(row_label, label, live & ~candidate)
        splits = (
            len(sizes) > 1 and sizes.max() <= 0.8 * largest_block and sizes.sum() >= 0.5 * variables
        )
        # Capacities may be many. Other rows must be few, or they are the model and no coupling.
        linking = candidate & spans(a, label)
        others = linking & ~(term_like & ~equality)
        burden = (others & ~equality).sum() + 2 * (others & equality).sum()
        are_few = burden <= max(0.5 * (live & ~linking).sum(), 2)
        cost = burden + 0.1 * linking.sum()
        if splits and are_few and cost < least_cost:
            best = linking
            least_cost = cost

    if not best.any():
        return best
    # A capacity that binds only one block joins the coupling rows, if that leaves the block a network.
    capacities = (term_like | np.isin(family, family[best])) & ~equality & live
    rest = ~best & ~capacities
    if _entries_per_column(keep_rows(a, rest)).max() <= 2 and equality[live & rest].all():
        return best | capacities
    return best


def side_rows(p: Polyhedron, linking: Flags) -> Flags:
    """Flag the rows within blocks, if any, without which each variable is in one or two rows."""
    side = np.zeros(len(linking), bool)
    inequalities = p.row_lower != p.row_upper
    all_rows = np.ones(len(linking), bool)
    for eligible in (inequalities, all_rows):
        a = keep_rows(p.matrix, ~linking & ~side)
        crowded = _rows_within(a, _entries_per_column(a) > 2)
        side |= eligible & crowded & (np.diff(a.indptr) > 0)

    rows_left = _entries_per_column(keep_rows(p.matrix, ~linking & ~side))
    in_side_rows = keep_rows(p.matrix, side).indices
    if rows_left.max(initial=0) <= 2 and rows_left[in_side_rows].all():
        return side
    return np.zeros(len(linking), bool)


def _entries_per_column(a: sp.csr_array) -> Ints:
    return np.bincount(a.indices, minlength=a.shape[1])


def _rows_within(a: sp.csr_array, columns: Flags) -> Flags:
    """Flag the rows that have no entry outside the flagged columns."""
    return np.bincount(entry_rows(a), ~columns[a.indices], a.shape[0]) == 0


def _block_sizes(row_label: Ints, label: Ints, rows: Flags) -> Ints:
    """Count the variables in each component that holds one of the flagged rows."""
    sizes = np.bincount(label, minlength=row_label.max() + 1)
    return sizes[np.unique(row_label[rows])]


def _term_like(a: sp.csr_array, forms: sp.csr_array) -> Flags:
    """Flag the rows in which most variables share a term with another variable of the row."""
    # Each variable is given to its shortest term, which is written last.
    longest_first = forms[np.argsort(-np.diff(forms.indptr), kind="stable")]
    term_of = np.full(a.shape[1], -1, np.int64)
    term_of[longest_first.indices] = entry_rows(longest_first)

    terms = forms.shape[0]
    term = term_of[a.indices]
    row_and_term = entry_rows(a) * terms + term
    pairs, repeats = np.unique(row_and_term[term >= 0], return_counts=True)
    row = pairs // max(terms, 1)
    sharing = np.bincount(row, np.where(repeats > 1, repeats, 0), a.shape[0])
    return sharing > 0.5 * np.diff(a.indptr)


def _candidates(
    term_like: Flags, inequality: Flags, crowded: Flags, length: Ints, family: Ints
) -> Iterator[Flags]:
    """Yield the sets of rows that might be the coupling rows."""
    capacities = term_like & inequality
    yield from (capacities, term_like, inequality, term_like | inequality, crowded)

    # Constraint components, from the smallest up: alone, with the capacities, and with all smaller ones.
    family_size = np.bincount(family, length > 0)
    by_size = [member for member in np.argsort(family_size, kind="stable") if family_size[member]]
    so_far = capacities
    for member in by_size[:_FAMILIES]:
        rows = family == member
        so_far = so_far | rows
        yield from (rows, rows | capacities, so_far)

    # The rows above each of the widest gaps between row lengths.
    lengths = np.unique(length[length > 0])
    gaps = np.argsort(lengths[:-1] / lengths[1:], kind="stable")
    for gap in gaps[: _FAMILIES // 3]:
        longer = length > lengths[gap]
        yield from (longer, longer | capacities)
