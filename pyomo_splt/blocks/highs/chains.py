"""Chains: two columns that are alone in a row move together while Ad = 0, and count as one.

In a network's core these are the roads between junctions, and they hold most of its arcs.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse
from pyomo_splt.core.jit import kernel

_RATE_LIMIT = 8.0  # No member moves this much faster or slower than its chain's first.
_CANCELLED = 1e-14


class Chains(NamedTuple):
    members: Sparse  # Each chain's columns, and how far each moves for a unit of the first.
    link: Ints  # For each member but the first, the row that ties it to an earlier one.
    matrix: Sparse  # Each chain's column, over the rows that remain.
    row: Ints  # Those rows.


@kernel
def _link(matrix: Sparse, columns: Ints, spared: Ints) -> tuple[Ints, Ints, Floats, Ints, Ints]:
    """The members, their links, and a flag for each row that is a link."""
    rows = len(spared)
    count = len(columns)
    uses = np.zeros(rows, INDEX)
    owners = np.zeros(rows, INDEX)
    entries = np.zeros(rows, INDEX)
    for c in range(count):
        for e in range(matrix.ptr[columns[c]], matrix.ptr[columns[c] + 1]):
            uses[matrix.idx[e]] += 1
            owners[matrix.idx[e]] ^= c
            entries[matrix.idx[e]] ^= e
    ptr = np.zeros(count + 1, INDEX)
    member = np.empty(count, INDEX)
    link = np.zeros(count, INDEX)
    rate = np.ones(count)
    taken = np.zeros(count, np.bool_)
    is_link = np.zeros(rows, np.bool_)
    chains = done = found = 0
    for first in range(count):
        if taken[first]:
            continue
        member[found] = first
        taken[first] = True
        found += 1
        while done < found:
            c = member[done]
            member[done] = columns[c]
            for e in range(matrix.ptr[columns[c]], matrix.ptr[columns[c] + 1]):
                row = matrix.idx[e]
                if uses[row] == 2 and not spared[row] and not taken[owners[row] ^ c]:
                    pace = -rate[done] * matrix.value[e] / matrix.value[entries[row] ^ e]
                    if 1 / _RATE_LIMIT < abs(pace) < _RATE_LIMIT:
                        member[found] = owners[row] ^ c
                        rate[found] = pace
                        link[found] = row
                        taken[member[found]] = is_link[row] = True
                        found += 1
            done += 1
        chains += 1
        ptr[chains] = found
    return ptr[: chains + 1], member, rate, link, is_link


@kernel
def _merge(matrix: Sparse, members: Sparse, is_link: Ints) -> tuple[Ints, Ints, Floats, Ints]:
    """The chains' columns, and their rows."""
    rows = len(is_link)
    size = 0
    for v in members.idx:
        size += matrix.ptr[v + 1] - matrix.ptr[v]
    ptr = np.zeros_like(members.ptr)
    idx = np.empty(size, INDEX)
    value = np.empty(size)
    # Places count from one.
    place = np.zeros(rows, INDEX)
    row = np.empty(rows, INDEX)
    total = np.zeros(rows)
    magnitude = np.zeros(rows)
    used = 0
    count = 0
    for k in range(len(ptr) - 1):
        end = count
        for m in range(members.ptr[k], members.ptr[k + 1]):
            for e in range(matrix.ptr[members.idx[m]], matrix.ptr[members.idx[m] + 1]):
                i = matrix.idx[e]
                entry = members.value[m] * matrix.value[e]
                if not is_link[i]:
                    idx[end] = i
                    end += magnitude[i] == 0.0
                    total[i] += entry
                    magnitude[i] += abs(entry)
        for i in idx[count:end]:
            if place[i] == 0:
                place[i] = used + 1
                row[used] = i
                used += 1
            if abs(total[i]) > _CANCELLED * magnitude[i]:
                idx[count], value[count] = place[i] - 1, total[i]
                count += 1
            total[i] = magnitude[i] = 0.0
        ptr[k + 1] = count
    return ptr, idx[:count], value[:count], row[:used]


def contract(matrix: Sparse, columns: Ints, spared: Ints) -> Chains:
    """The chains among these columns. Rows flagged `spared` link nothing."""
    ptr, member, rate, link, is_link = _link(matrix, columns, spared)
    members = Sparse(ptr, member, rate)
    *merged, row = _merge(matrix, members, is_link)
    return Chains(members, link, Sparse(*merged), row)


def apart(matrix: Sparse, rows: int) -> Chains:
    """Every column as a chain of its own, over every row."""
    each = np.arange(matrix.size + 1, dtype=INDEX)
    members = Sparse(each, each[:-1], np.ones(matrix.size))
    return Chains(members, each[:-1], matrix, np.arange(rows, dtype=INDEX))
