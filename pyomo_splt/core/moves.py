"""Moves: sparse directions that keep a block feasible, grouped by their effect on the totals.

Many blocks share an effect, as when several origins choose between the same two roads. The
sweep treats such a group as one variable, whose room is the sum of its members' room.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse, indices, offsets
from pyomo_splt.core.jit import inline, kernel, leaf

VALUE, LOWER, UPPER = range(3)


class Moves(NamedTuple):
    """Moving by s along effect k means moving one of its members m by sign[m]·s."""

    slot: Ints  # Where each variable that a move touches is stored in the batch's point.
    box: Floats  # For each of those variables: VALUE, LOWER and UPPER.
    direction: Sparse  # For each move, its entries over those variables.
    effect_of: Ints
    sign: Floats
    effect: Sparse  # For each distinct effect, its change of the totals,
    linear: Floats  # and its change of the linear cost.


@inline
def scramble(j: int) -> int:
    """A pseudo-random number below 2⁴⁴."""
    z = (np.uint64(j) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return np.int64(((z ^ (z >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)) >> np.uint64(20))  # type: ignore[return-value]


@leaf
def _orientation(effect: Sparse, linear: Floats, k: int) -> float:
    """The sign that makes the weight of the lowest term positive."""
    lowest = 1 << 62
    weight = linear[k]
    for e in range(effect.ptr[k], effect.ptr[k + 1]):
        if effect.value[e] != 0.0 and effect.idx[e] < lowest:
            lowest = effect.idx[e]
            weight = effect.value[e]
    return -1.0 if weight < 0.0 else 1.0


@kernel
def _merge(
    effect: Sparse, linear: Floats, terms: int
) -> tuple[Ints, Floats, Ints, Ints, Floats, Floats]:
    """Find the effects that are equal up to sign, by hashing and then comparing in full."""
    count = len(linear)
    mask = 1
    while mask < 2 * count:
        mask = 2 * mask + 1
    table = np.full(mask + 1, -1, np.int32)
    group = np.empty(count, INDEX)
    sign = np.empty(count)
    keys = np.empty(count, np.int64)
    ptr = np.zeros(count + 1, INDEX)
    cost = np.empty(count)
    idx = np.empty_like(effect.idx)
    value = np.empty_like(effect.value)
    dense = np.zeros(terms)
    found = 0
    for k in range(count):
        s = sign[k] = _orientation(effect, linear, k)
        key = 0
        start = np.int64(ptr[found])
        stop = start
        for e in range(effect.ptr[k], effect.ptr[k + 1]):
            if effect.value[e] != 0.0:
                idx[stop] = effect.idx[e]
                value[stop] = dense[effect.idx[e]] = s * effect.value[e]
                key += scramble(idx[stop]) * (3 if value[stop] > 0.0 else 1)
                stop += 1
        place = key & mask
        for _ in range(64):  # Effects that differ only in their weights share a key.
            other = table[place]
            if other < 0:
                break
            same = keys[other] == key and ptr[other + 1] - ptr[other] == stop - start
            if same and abs(cost[other] - s * linear[k]) <= 1e-14 * abs(linear[k]):
                for e in range(ptr[other], ptr[other + 1]):
                    same &= dense[idx[e]] == value[e]
                if same:
                    break
            place = (place + 1) & mask
            other = -1
        for e in range(start, stop):
            dense[idx[e]] = 0.0
        if other < 0:
            other = table[place] = found
            keys[found], cost[found], ptr[found + 1] = key, s * linear[k], stop
            found += 1
        group[k] = other
    ptr = ptr[: found + 1].copy()
    cost = cost[:found].copy()
    idx = idx[: ptr[-1]].copy()
    value = value[: ptr[-1]].copy()
    return group, sign, ptr, idx, value, cost


@kernel
def _compact(direction: Sparse, slots: int) -> tuple[Ints, Floats, Ints, Ints, Floats]:
    """The slots that are used, in order of first use; their box; and the directions over them."""
    entries = direction.idx
    place = np.full(slots, -1, np.int32)
    distinct = np.empty(min(slots, len(entries)), INDEX)
    renumbered = np.empty_like(entries)
    count = 0
    for e in range(len(entries)):
        if place[entries[e]] < 0:
            place[entries[e]], distinct[count] = count, entries[e]
            count += 1
        renumbered[e] = place[entries[e]]
    box = np.zeros((count, 3))
    box[:, UPPER] = np.inf
    slot = distinct[:count].copy()
    ptr = direction.ptr.copy()
    value = direction.value.copy()
    return slot, box, ptr, renumbered, value


def distinct(effect: Sparse, linear: Floats, terms: int) -> tuple[Ints, Floats, Sparse, Floats]:
    group, sign, ptr, idx, value, cost = _merge(effect, linear, terms)
    return group, sign, Sparse(ptr, idx, value), cost


def collect(direction: Sparse, effect: Sparse, linear: Floats, slots: int, terms: int) -> Moves:
    """Moves from directions over a point's slots, with one effect each. Bounds start as x ≥ 0."""
    slot, box, *compact = _compact(direction, slots)
    return Moves(slot, box, Sparse(*compact), *distinct(effect, linear, terms))


def join(parts: Sequence[Moves], terms: int, slot_shifts: Ints) -> Moves:
    """All the moves as one set, with the effects that they share merged."""
    slot = indices(np.concatenate([p.slot + slot_shifts[i] for i, p in enumerate(parts)]))
    direction = Sparse.join([p.direction for p in parts], offsets([len(p.slot) for p in parts]))
    first = offsets([len(p.linear) for p in parts])
    effect_of = np.concatenate([p.effect_of + first[i] for i, p in enumerate(parts)])
    every = Sparse.join([p.effect for p in parts]), np.concatenate([p.linear for p in parts])
    group, sign, effect, linear = distinct(*every, terms)
    sign = np.concatenate([p.sign for p in parts]) * sign[effect_of]
    box = np.concatenate([p.box for p in parts])
    return Moves(slot, box, direction, group[effect_of], sign, effect, linear)


@kernel
def read_values(box: Floats, slot: Ints, value: Floats) -> None:
    for v in range(len(slot)):
        box[v, VALUE] = value[slot[v]]


@kernel
def write_values(box: Floats, slot: Ints, value: Floats) -> None:
    for v in range(len(slot)):
        value[slot[v]] = box[v, VALUE]
