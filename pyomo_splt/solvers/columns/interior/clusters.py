"""Eliminating the outer problem from a Newton step.

The outer problem's symmetric matrix has a node for each variable and each row. Without its few *hubs*, which are
the nodes of very many entries, it usually falls into small *clusters*: a link's sum with the pieces of its cost, or a
pair's trips with their row. Its inverse is then as sparse as the clusters are small. Only a part of that inverse is
needed, between the *gates*, which are the nodes that touch a tie or a hub.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pyomo_splt.core.arrays import Flags, Floats, Ints, offsets, places_of
from pyomo_splt.solvers.columns.interior.dense import SPARSE_SLOWNESS

_PROBES_AT_ONCE = 64


class Clusters:
    """The hubs and the clusters of one pattern, with the factor of the clusters at the present iterate."""

    def __init__(self, entries: sp.csr_array, ties_touched: Floats, tie_count: int) -> None:
        """`entries` is the matrix without its diagonal. `ties_touched` has about how many ties each node touches."""
        pattern = sp.csr_array(
            (np.ones(entries.nnz), entries.indices, entries.indptr), entries.shape
        )
        is_hub = _best_hubs(pattern, ties_touched, tie_count)
        self.hubs = np.flatnonzero(is_hub)
        self.cluster = _clusters_without(pattern, is_hub)
        is_alone = np.bincount(self.cluster)[self.cluster] == 1
        self._alone = np.flatnonzero(is_alone & ~is_hub)
        self._joined = np.flatnonzero(~is_alone)
        self._size = len(is_hub)

        # One solve finds a column of the inverse in every cluster at once. So the gates take turns within theirs.
        is_gate = ((ties_touched > 0) | (pattern @ is_hub > 0)) & ~is_alone
        gates = np.flatnonzero(is_gate)
        gates = gates[np.argsort(self.cluster[gates], kind="stable")]
        counts = np.bincount(self.cluster[gates])[self.cluster[gates]]
        first = np.searchsorted(self.cluster[gates], self.cluster[gates])
        self._turn = np.arange(len(gates)) - first
        self._gates = places_of(self._joined, self._size)[gates]

        # The entries of the inverse that are needed. Each has a gate, and the turn of another in its cluster.
        self._entry_gate = np.repeat(np.arange(len(gates)), counts)
        self._entry_turn = np.arange(counts.sum()) - offsets(counts)[self._entry_gate]
        partners = gates[first[self._entry_gate] + self._entry_turn]
        rows = np.append(self._alone, gates[self._entry_gate])
        self._inverse_places = rows, np.append(self._alone, partners)

    def set_entries(self, entries: sp.csr_array, scale: Floats) -> None:
        """Take the entries beside the diagonal. `scale` evens them out, so that the pivots are well chosen."""
        self._scale = scale[self._joined]
        scaling = sp.diags_array(self._scale)
        among_joined = scaling @ entries[self._joined][:, self._joined] @ scaling
        self._matrix = sp.csc_array(among_joined + sp.eye_array(len(self._joined)))
        self._matrix.sort_indices()
        columns = np.repeat(np.arange(len(self._joined)), np.diff(self._matrix.indptr))
        self._diagonal_places = np.flatnonzero(self._matrix.indices == columns)

    def factor(self, diagonal: Floats) -> sp.csr_array | None:
        """Factor the clusters. Return the inverse between the gates, or None if the matrix is singular."""
        self._inverse_of_alone = 1 / diagonal[self._alone]
        if len(self._joined):
            self._matrix.data[self._diagonal_places] = diagonal[self._joined] * self._scale**2
            try:
                self._factor = splu(self._matrix, panel_size=1, relax=1)
            except RuntimeError:
                return None
        values = np.append(self._inverse_of_alone, self._between_gates())
        return sp.csr_array((values, self._inverse_places), (self._size, self._size))

    def _between_gates(self) -> Floats:
        """Return the entries of the inverse between gates of one cluster."""
        turns = self._turn.max(initial=-1) + 1
        scale = self._scale[self._gates]
        columns = np.empty((len(self._gates), turns))
        for start in range(0, turns, _PROBES_AT_ONCE):
            stop = min(start + _PROBES_AT_ONCE, turns)
            is_due = (self._turn >= start) & (self._turn < stop)
            probes = np.zeros((len(self._joined), stop - start), order="F")
            probes[self._gates[is_due], self._turn[is_due] - start] = scale[is_due]
            columns[:, start:stop] = scale[:, None] * self._factor.solve(probes)[self._gates]
        return columns[self._entry_gate, self._entry_turn]

    def solve(self, side: Floats) -> Floats:
        """Solve the clusters' system. The hubs get zero."""
        solution = np.zeros(self._size)
        solution[self._alone] = self._inverse_of_alone * side[self._alone]
        if len(self._joined):
            solution[self._joined] = self._scale * self._factor.solve(
                self._scale * side[self._joined]
            )
        return solution


def _clusters_without(pattern: sp.csr_array, is_hub: Flags) -> Ints:
    """Number each node's cluster. A hub is alone in its own."""
    others = sp.diags_array(1.0 * ~is_hub)
    between_others = sp.csr_array(others @ pattern @ others)
    between_others.eliminate_zeros()
    return connected_components(between_others, directed=False)[1]  # type: ignore[no-any-return]


def _best_hubs(pattern: sp.csr_array, ties_touched: Floats, tie_count: int) -> Flags:
    """Choose as hubs the nodes above the degree that leaves the least work.

    The work is counted in multiplications of a dense factor. A node that touches a tie is never a hub.
    """
    degree = np.where(ties_touched > 0, 0, np.diff(pattern.indptr))
    powers = np.unique(np.floor(np.log2(degree[degree > 2])))
    choices = [degree >= least for least in (np.inf, *np.maximum(2**powers, 3))]
    return min(choices, key=lambda is_hub: _work(pattern, is_hub, ties_touched, tie_count))


def _work(pattern: sp.csr_array, is_hub: Flags, ties_touched: Floats, tie_count: int) -> float:
    """Estimate the work of one step with these hubs: the probes, the products between gates, and the dense factor."""
    cluster = _clusters_without(pattern, is_hub)
    touched = np.where(is_hub, 0.0, ties_touched + pattern @ is_hub)
    gates = np.bincount(cluster, touched > 0)
    probing = gates.max(initial=0) * (pattern.nnz + len(cluster))
    products = (np.bincount(cluster, touched) ** 2).sum()
    return float(SPARSE_SLOWNESS * (probing + products) + (tie_count + is_hub.sum()) ** 3 / 6)
