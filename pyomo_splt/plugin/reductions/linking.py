"""Finding the coupling rows: few rows whose removal splits the largest block.

Candidates are the sets of rows that modellers use for coupling: rows over the same variables as
a term, inequalities, rows that spoil a network, the longest rows, and whole Constraint
components. A row of a candidate that then lies within one block goes back to that block. Of the
candidates that split well, the one with the fewest rows wins.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Ints
from pyomo_splt.plugin.reading.polyhedron import (
    Polyhedron,
    components,
    entry_rows,
    keep_rows,
    spans,
)

_FAMILIES = 12  # The most Constraint components, and row lengths, that are tried.


def find_linking(p: Polyhedron, forms: sp.csr_array, family: Ints) -> Ints:
    """Flags for the coupling rows. `family` numbers each row's component."""
    a = p.matrix
    count = np.diff(a.indptr)
    per_column = np.bincount(a.indices, minlength=a.shape[1])
    best = np.zeros(len(count), bool)
    equality = p.row_lower == p.row_upper
    live = count > 0
    if a.nnz == 0:
        return best
    whole = _sizes(*components(a), live).max()
    if per_column.max() <= 2 and equality[live].all() and whole <= 0.3 * (per_column > 0).sum():
        return best
    term_like = _term_like(a, forms)
    crowded = np.bincount(entry_rows(a), per_column[a.indices] <= 2, len(count)) == 0
    least = np.inf
    seen = set()
    for candidate in _candidates(term_like, ~equality, crowded, count, family):
        candidate = candidate & live
        if not candidate.any() or candidate.tobytes() in seen:
            continue
        seen.add(candidate.tobytes())
        row_label, label = components(keep_rows(a, ~candidate))
        linking = candidate & spans(a, label)
        kept = live & ~linking
        sizes = _sizes(row_label, label, live & ~candidate)
        # Capacities may be many. Other rows must be few, or they are the model and no coupling.
        plain = linking & ~(term_like & ~equality)
        burden = (plain & ~equality).sum() + 2 * (plain & equality).sum()
        splits = (
            len(sizes) > 1
            and sizes.max() <= 0.8 * whole
            and sizes.sum() >= 0.5 * (per_column > 0).sum()
        )
        cost = burden + 0.1 * linking.sum()
        if splits and burden <= max(0.5 * kept.sum(), 2) and cost < least:
            best = linking
            least = cost
    # A capacity that binds only one block joins the others, if that leaves the block a network.
    capacities = (term_like | np.isin(family, family[best])) & ~equality & live
    if (
        best.any()
        and np.bincount(keep_rows(a, ~best & ~capacities).indices, minlength=1).max() <= 2
    ):
        best |= capacities & equality[live & ~best & ~capacities].all()
    return best


def side_rows(p: Polyhedron, linking: Ints) -> Ints:
    """Flags for the rows within blocks, if any, without which each variable is in one or two rows."""
    side = np.zeros(len(linking), bool)
    for kind in (p.row_lower != p.row_upper, True):
        a = keep_rows(p.matrix, ~linking & ~side)
        spare = np.bincount(a.indices, minlength=a.shape[1]) > 2
        side |= (
            kind
            & (np.bincount(entry_rows(a), ~spare[a.indices], len(side)) == 0)
            & (np.diff(a.indptr) > 0)
        )
    rest = np.bincount(keep_rows(p.matrix, ~linking & ~side).indices, minlength=a.shape[1])
    return side & (rest.max(initial=0) <= 2) & rest[keep_rows(p.matrix, side).indices].all()


def _sizes(row_label: Ints, label: Ints, rows: Ints) -> Ints:
    """The number of variables in each component that holds one of these rows."""
    return np.bincount(label, minlength=row_label.max() + 1)[np.unique(row_label[rows])]


def _term_like(a: sp.csr_array, forms: sp.csr_array) -> Ints:
    """Rows most of whose variables share a term with another of them."""
    term_of = np.full(a.shape[1], -1, np.int64)
    order = np.argsort(-np.diff(forms.indptr), kind="stable")  # The shortest term wins.
    term_of[forms[order].indices] = entry_rows(forms[order])
    row = entry_rows(a)
    term = term_of[a.indices]
    pairs, repeats = np.unique((row * forms.shape[0] + term)[term >= 0], return_counts=True)
    shared = np.bincount(
        pairs // max(forms.shape[0], 1), np.where(repeats > 1, repeats, 0), a.shape[0]
    )
    return shared > 0.5 * np.diff(a.indptr)


def _candidates(
    term_like: Ints, inequality: Ints, crowded: Ints, count: Ints, family: Ints
) -> Iterator[Ints]:
    yield from (term_like & inequality, term_like, inequality, term_like | inequality, crowded)
    rows = np.bincount(family, count > 0)
    smaller = term_like & inequality
    for member in [f for f in np.argsort(rows, kind="stable") if rows[f]][:_FAMILIES]:
        smaller = smaller | (family == member)
        yield from (family == member, (family == member) | (term_like & inequality), smaller)
    lengths = np.unique(count[count > 0])
    for gap in np.argsort(lengths[:-1] / lengths[1:], kind="stable")[: _FAMILIES // 3]:
        yield from (count > lengths[gap], (count > lengths[gap]) | (term_like & inequality))
