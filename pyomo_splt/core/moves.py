"""Moves: sparse directions that keep a block feasible, grouped by their effect on the totals.

Many blocks share an effect, as when several origins choose between the same two roads. The
sweep treats such a group as one variable, whose room is the sum of its members' room.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse, indices, offsets
from pyomo_splt.core.jit import inline, kernel, leaf

VALUE, LOWER, UPPER = range(3)  # The columns of a box.
_MOST_PROBES = 64  # Effects that differ only in their weights share a key, so a run can be long.


class Moves(NamedTuple):
    """The moves of one batch. A step s along an effect moves one of its members m by sign[m]·s."""

    slot: Ints  # Where each variable that a move touches is stored in the batch's point.
    box: Floats  # For each of those variables: VALUE, LOWER and UPPER.
    direction: Sparse  # For each move, its entries over those variables.
    effect_of: Ints  # For each move, the number of its effect.
    sign: Floats  # For each move, 1 if it goes along its effect and -1 if against.
    effect: Sparse  # For each distinct effect, its change of the totals.
    linear: Floats  # For each distinct effect, its change of the linear cost.


@inline
def scramble(j: int) -> int:
    """Return a pseudo-random number below 2⁴⁴ that depends only on j."""
    spread = (np.uint64(j) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (spread ^ (spread >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.int64(mixed >> np.uint64(20))  # type: ignore[return-value]


@leaf
def _orientation(effect: Sparse, linear: Floats, k: int) -> float:
    """Return the sign that makes effect k's weight on its lowest-numbered term positive."""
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
    """Find the effects that are equal up to sign, by hashing and then comparing in full.

    Returns each effect's group and sign, the three arrays of the distinct effects, and their costs.
    """
    count = len(linear)
    mask = 1
    while mask < 2 * count:
        mask = 2 * mask + 1
    table = np.full(mask + 1, -1, np.int32)  # A hash table of the distinct effects' numbers.
    group = np.empty(count, INDEX)
    sign = np.empty(count)
    # These five describe the distinct effects, of which `found` are known so far.
    keys = np.empty(count, np.int64)
    ptr = np.zeros(count + 1, INDEX)
    cost = np.empty(count)
    idx = np.empty_like(effect.idx)
    value = np.empty_like(effect.value)
    found = 0
    dense = np.zeros(terms)  # The effect at hand, for comparing.
    for k in range(count):
        # Write the effect behind the distinct ones, where it stays if it is new.
        orientation = _orientation(effect, linear, k)
        sign[k] = orientation
        key = 0
        start = np.int64(ptr[found])
        stop = start
        for e in range(effect.ptr[k], effect.ptr[k + 1]):
            if effect.value[e] != 0.0:
                weight = orientation * effect.value[e]
                idx[stop] = effect.idx[e]
                value[stop] = weight
                dense[effect.idx[e]] = weight
                key += scramble(idx[stop]) * (3 if weight > 0.0 else 1)
                stop += 1

        # Look for an equal effect in the table.
        place = key & mask
        for _ in range(_MOST_PROBES):
            other = table[place]
            if other < 0:
                break
            same = keys[other] == key and ptr[other + 1] - ptr[other] == stop - start
            if same and abs(cost[other] - orientation * linear[k]) <= 1e-14 * abs(linear[k]):
                for e in range(ptr[other], ptr[other + 1]):
                    same &= dense[idx[e]] == value[e]
                if same:
                    break
            place = (place + 1) & mask
            other = -1
        for e in range(start, stop):
            dense[idx[e]] = 0.0

        if other < 0:
            other = found
            table[place] = found
            keys[found] = key
            cost[found] = orientation * linear[k]
            ptr[found + 1] = stop
            found += 1
        group[k] = other
    ptr = ptr[: found + 1].copy()
    cost = cost[:found].copy()
    idx = idx[: ptr[-1]].copy()
    value = value[: ptr[-1]].copy()
    return group, sign, ptr, idx, value, cost


@kernel
def _compact(direction: Sparse, slots: int) -> tuple[Ints, Floats, Ints, Ints, Floats]:
    """Renumber the slots that the directions use, in the order of first use.

    Returns those slots, a box of x ≥ 0 for each, and the three arrays of the renumbered directions.
    """
    entries = direction.idx
    place = np.full(slots, -1, np.int32)
    distinct = np.empty(min(slots, len(entries)), INDEX)
    renumbered = np.empty_like(entries)
    count = 0
    for e in range(len(entries)):
        if place[entries[e]] < 0:
            place[entries[e]] = count
            distinct[count] = entries[e]
            count += 1
        renumbered[e] = place[entries[e]]
    box = np.zeros((count, 3))
    box[:, UPPER] = np.inf
    slot = distinct[:count].copy()
    ptr = direction.ptr.copy()
    value = direction.value.copy()
    return slot, box, ptr, renumbered, value


def distinct(effect: Sparse, linear: Floats, terms: int) -> tuple[Ints, Floats, Sparse, Floats]:
    """Merge equal effects. Returns each one's group and sign, and the groups' effects and linear costs."""
    group, sign, ptr, idx, value, cost = _merge(effect, linear, terms)
    return group, sign, Sparse(ptr, idx, value), cost


def collect(direction: Sparse, effect: Sparse, linear: Floats, slots: int, terms: int) -> Moves:
    """Make moves from directions over a point's slots, each with its effect. The bounds start as x ≥ 0."""
    slot, box, ptr, idx, value = _compact(direction, slots)
    effect_of, sign, effect, linear = distinct(effect, linear, terms)
    return Moves(slot, box, Sparse(ptr, idx, value), effect_of, sign, effect, linear)


def join(parts: Sequence[Moves], terms: int, slot_shifts: Ints) -> Moves:
    """Join several sets of moves into one, and merge the effects that they share."""
    slot = indices(np.concatenate([p.slot + slot_shifts[i] for i, p in enumerate(parts)]))
    direction = Sparse.join([p.direction for p in parts], offsets([len(p.slot) for p in parts]))
    first = offsets([len(p.linear) for p in parts])
    effect_of = np.concatenate([p.effect_of + first[i] for i, p in enumerate(parts)])
    every_effect = Sparse.join([p.effect for p in parts])
    every_linear = np.concatenate([p.linear for p in parts])
    group, sign, effect, linear = distinct(every_effect, every_linear, terms)
    sign = np.concatenate([p.sign for p in parts]) * sign[effect_of]
    box = np.concatenate([p.box for p in parts])
    return Moves(slot, box, direction, group[effect_of], sign, effect, linear)


@kernel
def read_values(box: Floats, slot: Ints, value: Floats) -> None:
    """Copy the moves' variables from the point's `value` into their box."""
    for v in range(len(slot)):
        box[v, VALUE] = value[slot[v]]


@kernel
def write_values(box: Floats, slot: Ints, value: Floats) -> None:
    """Copy the moves' variables from their box back into the point's `value`."""
    for v in range(len(slot)):
        value[slot[v]] = box[v, VALUE]
