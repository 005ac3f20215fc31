"""Array types and the sparse layout shared by every layer."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

if TYPE_CHECKING:
    from scipy.sparse import csc_array, sparray

# Names for the reader: NumPy's stubs lose the element type too often to check it.
Floats = NDArray[Any]
Ints = NDArray[Any]  # Positions and counts.
Flags = NDArray[Any]  # Booleans.
Texts = NDArray[Any]  # Strings.
INDEX = np.uint32  # Unsigned, so that compiled loops skip the check for negative indices.
EPSILON = float(np.finfo(float).eps)


def indices(values: ArrayLike) -> Ints:
    """Return the values as a contiguous array of the kernels' index type."""
    return np.ascontiguousarray(values, dtype=INDEX)


def floats(values: ArrayLike) -> Floats:
    """Return the values as a contiguous array of doubles."""
    return np.ascontiguousarray(values, dtype=np.float64)


def nonzero(values: Floats) -> Ints:
    """Return the positions of the values that are not zero."""
    # NumPy finds them several times faster among flags than among floats.
    return indices(np.flatnonzero(values != 0))


def offsets(counts: Ints | Sequence[int]) -> Ints:
    """Return the running sums of the counts, starting from zero."""
    ptr = np.zeros(len(counts) + 1, dtype=INDEX)
    ptr[1:] = np.cumsum(counts)
    return ptr


def stacked(parts: Iterable[ArrayLike], dtype: DTypeLike = float) -> NDArray[Any]:
    """Return the parts end to end. There may be none."""
    return np.concatenate([np.zeros(0, dtype), *parts])


def places_of(chosen: Ints, size: int) -> Ints:
    """Return, for each number below `size`, its position in `chosen`, or -1 if it is not there."""
    place = np.full(size, -1)
    place[chosen] = np.arange(len(chosen))
    return place


def dot(a: Floats, b: Floats) -> float:
    """Return a·b by pairwise summation, which neither wakes BLAS threads nor depends on them."""
    return float((a * b).sum())


def largest(values: Floats) -> float:
    """Return the largest finite magnitude among the values, or zero if there is none."""
    top = float(max(values.max(initial=0.0), -values.min(initial=0.0)))
    if np.isfinite(top):
        return top
    return largest(values[np.isfinite(values)])


class Sparse(NamedTuple):
    """A list of sparse vectors, stored as the rows of a CSR matrix are.

    The entries of vector i are those from `ptr[i]` up to `ptr[i + 1]` in `idx` and `value`.
    """

    ptr: Ints
    idx: Ints
    value: Floats

    @staticmethod
    def of(ptr: ArrayLike, idx: ArrayLike, value: ArrayLike) -> "Sparse":
        """Make the list from arrays of any type, which are converted to the kernels' types."""
        return Sparse(indices(ptr), indices(idx), floats(value))

    @staticmethod
    def from_entries(owner: Ints, idx: Ints, value: Floats, size: int) -> "Sparse":
        """Make `size` vectors from entries in any order. `owner` has the vector of each entry."""
        order = np.argsort(owner, kind="stable")
        return Sparse.of(offsets(np.bincount(owner, minlength=size)), idx[order], value[order])

    @staticmethod
    def single(idx: Ints | Sequence[int], value: ArrayLike) -> "Sparse":
        """Make a list of one vector."""
        return Sparse.of([0, len(idx)], idx, value)

    @staticmethod
    def empty(size: int = 0) -> "Sparse":
        """Make a list of `size` vectors that have no entries."""
        return Sparse.of(np.zeros(size + 1), [], [])

    @staticmethod
    def from_dense(x: Floats) -> "Sparse":
        """Make a list of one vector from a dense array."""
        support = nonzero(x)
        return Sparse.single(support, x[support])

    @staticmethod
    def of_columns(matrix: "sparray") -> "Sparse":
        """Make a list of the columns of a SciPy matrix."""
        columns = matrix.tocsc()
        return Sparse.of(columns.indptr, columns.indices, columns.data)

    @staticmethod
    def of_lists(lists: Sequence[Ints]) -> "Sparse":
        """Make vectors that have only indices, and no values."""
        return Sparse.of(offsets(list(map(len, lists))), stacked(lists, INDEX), [])

    @staticmethod
    def join(parts: Sequence["Sparse"], shifts: Iterable[int] | None = None) -> "Sparse":
        """Put several lists end to end, and add `shifts[i]` to the indices of list i."""
        if not parts:
            return Sparse.empty()
        if len(parts) == 1:
            return parts[0]
        idx = np.concatenate([p.idx for p in parts])
        if shifts is not None:
            first = 0
            for part, shift in zip(parts, shifts, strict=False):
                idx[first : first + len(part.idx)] += INDEX(shift)
                first += len(part.idx)
        ptr = offsets(stacked((np.diff(p.ptr) for p in parts), INDEX))
        return Sparse(ptr, idx, stacked(p.value for p in parts))

    @property
    def size(self) -> int:
        """The number of vectors."""
        return len(self.ptr) - 1

    def owners(self) -> Ints:
        """Return, for each entry, the number of the vector that holds it."""
        return np.repeat(np.arange(self.size), np.diff(self.ptr))

    def section(self, start: int, stop: int) -> "Sparse":
        """Return a view of the vectors from `start` up to `stop`."""
        first = self.ptr[start]
        entries = slice(first, self.ptr[stop])
        return Sparse(self.ptr[start : stop + 1] - first, self.idx[entries], self.value[entries])

    def apart(self) -> list["Sparse"]:
        """Return a view of each vector, as a list of its own."""
        ends = self.ptr.tolist()
        ptr = indices(np.column_stack([np.zeros(self.size), np.diff(self.ptr)]))
        spans = zip(ptr, ends, ends[1:], strict=False)
        return [Sparse(vectors, self.idx[a:b], self.value[a:b]) for vectors, a, b in spans]

    def take(self, which: Ints) -> "Sparse":
        """Return a copy of the vectors at these positions."""
        counts = self.ptr[which + 1] - self.ptr[which]
        ptr = offsets(counts)
        shift = self.ptr[which].astype(np.int64) - ptr[:-1]
        at = np.repeat(shift, counts) + np.arange(ptr[-1])
        return Sparse(ptr, self.idx[at], self.value[at])

    def only(self, kept: Flags) -> "Sparse":
        """Return the vectors with only those entries that `kept` flags."""
        return Sparse(offsets(kept)[self.ptr], self.idx[kept], self.value[kept])

    def followed_by(self, first: int, values: Floats) -> "Sparse":
        """Extend a list's only vector by these values, at the indices from `first` on."""
        idx = np.append(self.idx, first + np.arange(len(values)))
        return Sparse.single(idx, np.append(self.value, values))

    def dense(self, i: int, length: int) -> Floats:
        """Return vector i as a dense array."""
        x = np.zeros(length)
        entries = slice(self.ptr[i], self.ptr[i + 1])
        x[self.idx[entries]] = self.value[entries]
        return x

    def as_columns(self, rows: int) -> "csc_array":
        """Return a SciPy matrix whose columns are copies of the vectors."""
        from scipy.sparse import csc_array  # SciPy is slow to import, and seldom needed.

        parts = self.value.copy(), self.idx.astype(np.int64), self.ptr.astype(np.int64)
        return csc_array(parts, (rows, self.size))

    def transposed(self, size: int) -> "Sparse":
        """Return `size` vectors, of which number j holds the entries that had the index j."""
        return Sparse.from_entries(self.idx, self.owners(), self.value, size)
