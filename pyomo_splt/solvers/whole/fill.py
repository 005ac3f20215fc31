"""The work of a sparse LDLᵀ, counted from the matrix's pattern alone.

QDLDL and PIQP order a matrix by approximate minimum degree, but tell nothing of the factor until they have made it.
So that ordering is simulated here, on the quotient graph of Amestoy, Davis and Duff. An eliminated node becomes an
*element*, which stands for the clique of its *members*. A pivot with d members costs d²/2 multiplications.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Ints
from pyomo_splt.core.jit import inline, kernel

_VARIABLE, _ELEMENT, _ABSORBED = range(3)  # What a node is, as the elimination goes on.


def dense_work(size: int) -> float:
    """Return the multiplications that a dense matrix of this size takes."""
    return float(size) ** 3 / 6


def count_work(graph: sp.csr_array, enough: float) -> float:
    """Return about how many multiplications the factor takes. The count stops once it has passed `enough`.

    `graph` is the matrix's symmetric pattern, without the diagonal.
    """
    size = graph.shape[0]
    without_fill = 0.5 * (graph.nnz / 2) ** 2 / max(size, 1)
    # The libraries order dense rows last. Here they are left out, which can only lower the count.
    is_sparse = np.diff(graph.indptr) <= 10 * np.sqrt(size)
    if not is_sparse.all():
        graph = graph[is_sparse][:, is_sparse]
    work = _eliminate(graph.indptr.astype(np.int64), graph.indices.astype(np.int64), enough)
    return max(work, without_fill)


@inline
def _enlist(node: int, head: int, following: Ints, preceding: Ints) -> None:
    """Put a node first in the circular list that begins at `head`."""
    following[node] = following[head]
    preceding[node] = head
    preceding[following[head]] = node
    following[head] = node


@inline
def _unlist(node: int, following: Ints, preceding: Ints) -> None:
    following[preceding[node]] = following[node]
    preceding[following[node]] = preceding[node]


@kernel
def _compacted(members: Ints, first: Ints, length: Ints, kind: Ints) -> tuple[Ints, int]:
    """Copy the members of the elements that are left into a new array. Return it, and how much of it is used."""
    packed = np.empty(len(members), np.int64)
    used = 0
    for node in range(len(kind)):
        if kind[node] == _ELEMENT:
            for k in range(length[node]):
                packed[used + k] = members[first[node] + k]
            first[node] = used
            used += length[node]
    return packed, used


@kernel
def _eliminate(first: Ints, neighbours: Ints, enough: float) -> float:
    """Eliminate the node of least degree until the work is known or `enough`. Both arrays are overwritten.

    A node's list has `length` entries from `first`: in `neighbours` for a variable, and in `members` for an element.
    """
    size = len(first) - 1
    kind = np.zeros(size, np.int64)
    length = np.zeros(size, np.int64)
    degree = np.zeros(size, np.int64)
    # For a variable, one more than the last step that made it a member. For an element, than the last that met it.
    seen = np.zeros(size, np.int64)
    outside = np.zeros(size, np.int64)  # How many of an element's members are not the pivot's.
    members = np.empty(2 * (len(neighbours) + size), np.int64)
    used = 0

    # The variables of degree d form a circular list, whose head is at size + d.
    following = np.empty(2 * size, np.int64)
    preceding = np.empty(2 * size, np.int64)
    for head in range(size, 2 * size):
        following[head] = head
        preceding[head] = head
    for node in range(size):
        length[node] = first[node + 1] - first[node]
        degree[node] = length[node]
        _enlist(node, size + degree[node], following, preceding)

    work = 0.0
    least = 0
    for step in range(1, size + 1):
        while following[size + least] >= size:
            least += 1
        pivot = following[size + least]
        _unlist(pivot, following, preceding)
        if used + size > len(members):
            members, used = _compacted(members, first, length, kind)

        # The pivot becomes an element. Its members are its variables, and those of the elements that it absorbs.
        begin = used
        seen[pivot] = step
        for k in range(first[pivot], first[pivot] + length[pivot]):
            other = neighbours[k]
            if kind[other] == _VARIABLE and seen[other] != step:
                seen[other] = step
                members[used] = other
                used += 1
            elif kind[other] == _ELEMENT:
                kind[other] = _ABSORBED
                for j in range(first[other], first[other] + length[other]):
                    if seen[members[j]] != step:
                        seen[members[j]] = step
                        members[used] = members[j]
                        used += 1
        count = used - begin
        kind[pivot] = _ELEMENT
        first[pivot] = begin
        length[pivot] = count

        # The members are a clique, and so will cost at least as much as a dense matrix.
        work += 0.5 * count * count
        of_clique = count / 6 * count * count
        if count == size - step or work + of_clique > enough:
            return work + of_clique

        for j in range(begin, used):
            for k in range(first[members[j]], first[members[j]] + length[members[j]]):
                other = neighbours[k]
                if kind[other] == _ELEMENT and other != pivot:
                    if seen[other] != step:
                        seen[other] = step
                        outside[other] = length[other]
                    outside[other] -= 1

        # Each member drops the neighbours that the new element covers, and gets a new bound on its degree.
        for j in range(begin, used):
            node = members[j]
            end = first[node]
            beyond = 0
            for k in range(first[node], first[node] + length[node]):
                other = neighbours[k]
                reach = 0
                if kind[other] == _VARIABLE and seen[other] != step:
                    reach = 1
                elif kind[other] == _ELEMENT and other != pivot:
                    reach = outside[other]
                    if reach == 0:
                        kind[other] = _ABSORBED
                if reach:
                    beyond += reach
                    neighbours[end] = other
                    end += 1
            neighbours[end] = pivot
            length[node] = end + 1 - first[node]
            degree[node] = min(min(degree[node], beyond) + count - 1, size - step - 1)
            _unlist(node, following, preceding)
            _enlist(node, size + degree[node], following, preceding)
            least = min(least, degree[node])
    return work
