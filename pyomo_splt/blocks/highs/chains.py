"""Chains: two columns that are alone in a row move together while Ad = 0, and count as one.

In a network's core these are the roads between junctions, and they hold most of its arcs.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import INDEX, Flags, Floats, Ints, Sparse
from pyomo_splt.core.jit import kernel

_RATE_LIMIT = 8.0  # No member moves this much faster or slower than its chain's first.
_CANCELLED = 1e-14


class Chains(NamedTuple):
    """A block's columns gathered into chains, and the smaller matrix over those chains."""

    members: Sparse  # Each chain's columns, and how far each moves for a unit of the first.
    tie: Ints  # For each member but the first, the row that ties it to an earlier one.
    matrix: Sparse  # Each chain's column, over the rows that remain.
    row: Ints  # Those rows.


@kernel
def _find_chains(
    matrix: Sparse, columns: Ints, spared: Flags
) -> tuple[Ints, Ints, Floats, Ints, Flags]:
    """Gather the columns into chains, by a breadth-first search through rows with two entries.

    Return the parts of `Chains.members`, each member's tie, and a flag for each row that is a
    tie.
    """
    rows = len(spared)
    count = len(columns)
    # A row keeps the exclusive or of its columns, and of its entries. So in a row with two, either
    # one gives the other.
    uses = np.zeros(rows, INDEX)
    owners = np.zeros(rows, INDEX)
    entries = np.zeros(rows, INDEX)
    for column in range(count):
        for e in range(matrix.ptr[columns[column]], matrix.ptr[columns[column] + 1]):
            uses[matrix.idx[e]] += 1
            owners[matrix.idx[e]] ^= column
            entries[matrix.idx[e]] ^= e
    ptr = np.zeros(count + 1, INDEX)
    member = np.empty(count, INDEX)
    tie = np.zeros(count, INDEX)
    rate = np.ones(count)
    taken = np.zeros(count, np.bool_)
    is_tie = np.zeros(rows, np.bool_)
    # `member` is also the search's queue, which runs from `done` to `found`.
    chains = 0
    done = 0
    found = 0
    for first in range(count):
        if taken[first]:
            continue
        member[found] = first
        taken[first] = True
        found += 1
        while done < found:
            column = member[done]
            member[done] = columns[column]
            for e in range(matrix.ptr[columns[column]], matrix.ptr[columns[column] + 1]):
                row = matrix.idx[e]
                if uses[row] == 2 and not spared[row] and not taken[owners[row] ^ column]:
                    partner_rate = -rate[done] * matrix.value[e] / matrix.value[entries[row] ^ e]
                    if 1 / _RATE_LIMIT < abs(partner_rate) < _RATE_LIMIT:
                        member[found] = owners[row] ^ column
                        rate[found] = partner_rate
                        tie[found] = row
                        taken[member[found]] = True
                        is_tie[row] = True
                        found += 1
            done += 1
        chains += 1
        ptr[chains] = found
    return ptr[: chains + 1], member, rate, tie, is_tie


@kernel
def _merge(matrix: Sparse, members: Sparse, is_tie: Flags) -> tuple[Ints, Ints, Floats, Ints]:
    """Sum each chain's columns, at their rates, over the rows that are not ties.

    Return the parts of `Chains.matrix`, and `Chains.row`.
    """
    rows = len(is_tie)
    size = 0
    for v in members.idx:
        size += matrix.ptr[v + 1] - matrix.ptr[v]
    ptr = np.zeros_like(members.ptr)
    idx = np.empty(size, INDEX)
    value = np.empty(size)
    # Each row's place among the remaining rows, counted from one. Zero means none yet.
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
                if not is_tie[i]:
                    idx[end] = i
                    end += magnitude[i] == 0.0  # Only a row's first entry lengthens the list.
                    total[i] += entry
                    magnitude[i] += abs(entry)
        for i in idx[count:end]:
            if place[i] == 0:
                place[i] = used + 1
                row[used] = i
                used += 1
            if abs(total[i]) > _CANCELLED * magnitude[i]:
                idx[count] = place[i] - 1
                value[count] = total[i]
                count += 1
            total[i] = 0.0
            magnitude[i] = 0.0
        ptr[k + 1] = count
    return ptr, idx[:count], value[:count], row[:used]


def contract(matrix: Sparse, columns: Ints, spared: Flags) -> Chains:
    """Gather these columns into chains. Rows flagged `spared` tie nothing."""
    ptr, member, rate, tie, is_tie = _find_chains(matrix, columns, spared)
    members = Sparse(ptr, member, rate)
    *merged, row = _merge(matrix, members, is_tie)
    return Chains(members, tie, Sparse(*merged), row)


def apart(matrix: Sparse, rows: int) -> Chains:
    """Make every column a chain of its own, over every row."""
    each = np.arange(matrix.size + 1, dtype=INDEX)
    members = Sparse(each, each[:-1], np.ones(matrix.size))
    return Chains(members, each[:-1], matrix, np.arange(rows, dtype=INDEX))
