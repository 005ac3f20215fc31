"""Array types and the sparse layout shared by every layer."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# Names for the reader: NumPy's stubs lose the element type too often to check it.
Floats = NDArray[Any]
Ints = NDArray[Any]  # Positions and counts.
Flags = NDArray[Any]  # Booleans.
Texts = NDArray[Any]  # Strings.
INDEX = np.uint32  # Unsigned, so that compiled loops skip the check for negative indices.
EPSILON = float(np.finfo(float).eps)


def indices(values: Any) -> Ints:
    return np.ascontiguousarray(values, dtype=INDEX)


def floats(values: Any) -> Floats:
    return np.ascontiguousarray(values, dtype=np.float64)


def nonzero(values: Floats) -> Ints:
    """NumPy finds these several times faster among flags than among floats."""
    return indices(np.flatnonzero(values != 0))


def offsets(counts: Any) -> Ints:
    """Running sums of counts, starting from zero."""
    ptr = np.zeros(len(counts) + 1, dtype=INDEX)
    ptr[1:] = np.cumsum(counts)
    return ptr


def stacked(parts: Iterable[Any], dtype: Any = float) -> NDArray[Any]:
    """The parts end to end. There may be none."""
    return np.concatenate([np.zeros(0, dtype), *parts])


def places_of(chosen: Ints, size: int) -> Ints:
    """For each number below `size`, its place among those chosen, or -1."""
    place = np.full(size, -1)
    place[chosen] = np.arange(len(chosen))
    return place


def dot(a: Floats, b: Floats) -> float:
    """a·b by pairwise summation, which neither wakes BLAS threads nor depends on them."""
    return float((a * b).sum())


def largest(values: Floats) -> float:
    """The largest finite magnitude, or zero."""
    top = float(max(values.max(initial=0.0), -values.min(initial=0.0)))
    return top if np.isfinite(top) else largest(values[np.isfinite(values)])


class Sparse(NamedTuple):
    """A list of sparse vectors: vector i has `value[ptr[i]:ptr[i+1]]` at `index[...]`."""

    ptr: Ints
    idx: Ints
    value: Floats

    @staticmethod
    def of(ptr: Any, idx: Any, value: Any) -> "Sparse":
        return Sparse(indices(ptr), indices(idx), floats(value))

    @staticmethod
    def from_entries(owner: Ints, idx: Ints, value: Floats, size: int) -> "Sparse":
        order = np.argsort(owner, kind="stable")
        return Sparse.of(offsets(np.bincount(owner, minlength=size)), idx[order], value[order])

    @staticmethod
    def single(idx: Any, value: Any) -> "Sparse":
        return Sparse.of([0, len(idx)], idx, value)

    @staticmethod
    def empty(size: int = 0) -> "Sparse":
        """So many vectors with no entries."""
        return Sparse.of(np.zeros(size + 1), [], [])

    @staticmethod
    def from_dense(x: Floats) -> "Sparse":
        support = nonzero(x)
        return Sparse.single(support, x[support])

    @staticmethod
    def of_columns(matrix: Any) -> "Sparse":
        """From a SciPy matrix."""
        columns = matrix.tocsc()
        return Sparse.of(columns.indptr, columns.indices, columns.data)

    @staticmethod
    def of_lists(lists: Sequence[Ints]) -> "Sparse":
        """Vectors that have only indices."""
        return Sparse.of(offsets(list(map(len, lists))), stacked(lists, INDEX), [])

    @staticmethod
    def join(parts: Sequence["Sparse"], shifts: Any = None) -> "Sparse":
        """The vectors of all parts in turn; `shifts[i]` is added to the indices of part i."""
        if not parts:
            return Sparse.empty()
        if len(parts) == 1:
            return parts[0]
        idx = np.concatenate([p.idx for p in parts])
        first = 0
        for part, shift in zip(parts, () if shifts is None else shifts, strict=False):
            idx[first : first + len(part.idx)] += INDEX(shift)
            first += len(part.idx)
        ptr = offsets(stacked((np.diff(p.ptr) for p in parts), INDEX))
        return Sparse(ptr, idx, stacked(p.value for p in parts))

    @property
    def size(self) -> int:
        return len(self.ptr) - 1

    def owners(self) -> Ints:
        """For each entry, the vector that holds it."""
        return np.repeat(np.arange(self.size), np.diff(self.ptr))

    def section(self, start: int, stop: int) -> "Sparse":
        a = self.ptr[start]
        b = self.ptr[stop]
        return Sparse(self.ptr[start : stop + 1] - a, self.idx[a:b], self.value[a:b])

    def apart(self) -> list["Sparse"]:
        """Each vector alone, as a view."""
        ends = self.ptr.tolist()
        ptr = indices(np.column_stack([np.zeros(self.size), np.diff(self.ptr)]))
        spans = zip(ptr, ends, ends[1:], strict=False)
        return [Sparse(vectors, self.idx[a:b], self.value[a:b]) for vectors, a, b in spans]

    def take(self, which: Ints) -> "Sparse":
        counts = self.ptr[which + 1] - self.ptr[which]
        ptr = offsets(counts)
        shift = self.ptr[which].astype(np.int64) - ptr[:-1]
        at = np.repeat(shift, counts) + np.arange(ptr[-1])
        return Sparse(ptr, self.idx[at], self.value[at])

    def only(self, kept: Ints) -> "Sparse":
        """With only the flagged entries."""
        return Sparse(offsets(kept)[self.ptr], self.idx[kept], self.value[kept])

    def followed_by(self, first: int, values: Floats) -> "Sparse":
        """A single vector, with these further values from index `first` on."""
        idx = np.append(self.idx, first + np.arange(len(values)))
        return Sparse.single(idx, np.append(self.value, values))

    def dense(self, i: int, length: int) -> Floats:
        x = np.zeros(length)
        a = self.ptr[i]
        b = self.ptr[i + 1]
        x[self.idx[a:b]] = self.value[a:b]
        return x

    def as_columns(self, rows: int) -> Any:
        """A copy as a SciPy matrix. SciPy is loaded only by those who ask."""
        from scipy.sparse import csc_array

        parts = self.value.copy(), self.idx.astype(np.int64), self.ptr.astype(np.int64)
        return csc_array(parts, (rows, self.size))

    def transposed(self, size: int) -> "Sparse":
        return Sparse.from_entries(self.idx, self.owners(), self.value, size)
