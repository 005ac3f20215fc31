"""Compiled operations on a set of moves: their room, a coordinate pass, and a joint step."""

from typing import NamedTuple

import numpy as np

from pyomo_splt.core import spin
from pyomo_splt.core.arrays import INDEX, Floats, Ints
from pyomo_splt.core.evaluate import Totals, descend, slopes
from pyomo_splt.core.jit import inline, kernel
from pyomo_splt.core.moves import LOWER, UPPER, VALUE, Moves
from pyomo_splt.core.terms import Terms

_DUST = 1e-13  # A variable that ends this share of its step from a bound goes to the bound.


class Members(NamedTuple):
    """For each effect, the moves that have it."""

    ptr: Ints
    move: Ints


@kernel
def members_of(moves: Moves) -> tuple[Ints, Ints]:
    """The fields of `Members`, by a counting sort."""
    ptr, move = np.zeros(len(moves.linear) + 2, INDEX), np.empty(len(moves.sign), INDEX)
    for k in moves.effect_of:
        ptr[k + 2] += 1
    for k in range(2, len(ptr)):
        ptr[k] += ptr[k - 1]
    for m, k in enumerate(moves.effect_of):
        move[ptr[k + 1]] = m
        ptr[k + 1] += 1
    return ptr[:-1], move


@inline
def _room(moves: Moves, m: int, sign: float, reach: float) -> float:
    box, direction = moves.box, moves.direction
    for e in range(direction.ptr[m], direction.ptr[m + 1]):
        v, rate = direction.idx[e], sign * direction.value[e]
        reach = min(reach, (box[v, UPPER if rate > 0.0 else LOWER] - box[v, VALUE]) / rate)
    return max(reach, 0.0)


@inline
def _place(box: Floats, v: int, change: float) -> None:
    value, dust = box[v, VALUE] + change, _DUST * abs(change)
    if value <= box[v, LOWER] + (dust if change < 0.0 else 0.0):
        value = box[v, LOWER]
    elif value >= box[v, UPPER] - (dust if change > 0.0 else 0.0):
        value = box[v, UPPER]
    box[v, VALUE] = value


@inline
def _slope(moves: Moves, k: int, at: Totals) -> tuple[float, float]:
    """The slope along effect k, which is zero if within rounding of it, and the curvature."""
    slope, size, curvature = moves.linear[k], abs(moves.linear[k]), 0.0
    for e in range(moves.effect.ptr[k], moves.effect.ptr[k + 1]):
        j, weight = moves.effect.idx[e], moves.effect.value[e]
        slope += weight * at.g[j]
        size += abs(weight * at.g[j])
        curvature += weight * weight * at.h[j]
    return (slope if abs(slope) > 1e-16 * size else 0.0), curvature


@kernel
def coordinate_pass(
    moves: Moves, members: Members, terms: Terms, at: Totals, reach: float
) -> float:
    """Take a Newton step along each effect in turn. Returns the change of the linear cost."""
    linear = 0.0
    for k in range(len(moves.linear)):
        slope, curvature = _slope(moves, k, at)
        if slope == 0.0:
            continue
        sign, wanted, room = -np.sign(slope), 2.0 * abs(slope) / curvature, 0.0
        for i in range(members.ptr[k], members.ptr[k + 1]):
            room += _room(moves, members.move[i], sign * moves.sign[members.move[i]], reach)
            if room >= wanted:
                break
        start, stop = moves.effect.ptr[k], moves.effect.ptr[k + 1]
        term, weight = moves.effect.idx[start:stop], moves.effect.value[start:stop]
        left = step = descend(terms, at, term, weight, moves.linear[k], sign, room, 0.1)
        for i in range(members.ptr[k], members.ptr[k + 1]):
            if left <= 0.0:
                break
            m = members.move[i]
            amount = _room(moves, m, sign * moves.sign[m], left * (1.0 + _DUST))
            amount = amount if step == room else min(amount, left)
            if amount > 0.0:
                left -= amount
                for e in range(moves.direction.ptr[m], moves.direction.ptr[m + 1]):
                    change = amount * sign * moves.sign[m] * moves.direction.value[e]
                    _place(moves.box, moves.direction.idx[e], change)
        if left > _DUST * step:  # Members that share a variable had less room than their sum.
            for i in range(len(term)):
                at.t[term[i]] -= left * sign * weight[i]
                at.g[term[i]], at.h[term[i]] = slopes(terms, term[i], at.t[term[i]])
        linear += (step - left) * sign * moves.linear[k]
    return linear


@kernel
def effect_slopes(moves: Moves, at: Totals) -> Floats:
    slope = np.empty(len(moves.linear))
    for k in range(len(slope)):
        slope[k] = _slope(moves, k, at)[0]
    return slope


@kernel
def find_room(moves: Moves, first: int, stop: int, reach: float, room: Floats) -> None:
    """Fill in how far each of these moves can go, backward in row 0 and forward in row 1."""
    spin.leave()
    box, direction = moves.box, moves.direction
    for m in range(np.uint64(first), np.uint64(stop)):
        back = forth = reach
        for e in range(direction.ptr[m], direction.ptr[m + 1]):
            v, rate = direction.idx[e], 1.0 / (moves.sign[m] * direction.value[e])
            down, up = (
                (box[v, LOWER] - box[v, VALUE]) * rate,
                (box[v, UPPER] - box[v, VALUE]) * rate,
            )
            back, forth = min(back, -min(down, up)), min(forth, max(down, up))
        room[0, m], room[1, m] = max(back, 0.0), max(forth, 0.0)
    spin.rejoin()


@kernel
def sum_room(moves: Moves, room: Floats) -> Floats:
    """The room of each effect, from that of its members."""
    total = np.zeros((2, len(moves.linear)))
    for m in range(len(moves.sign)):
        total[0, moves.effect_of[m]] += room[0, m]
        total[1, moves.effect_of[m]] += room[1, m]
    return total


@kernel
def share_out(moves: Moves, room: Floats, z: Floats) -> tuple[Floats, Floats, float]:
    """Split each effect's step z among its members, and back off those that overrun a bound.

    A member that backs off has its `room` lowered to match. Returns the variables' change, the
    steps achieved, and the largest feasible multiple of them.
    """
    box, direction = moves.box, moves.direction
    amount, change, left = np.zeros(len(moves.sign)), np.zeros(len(box)), z.copy()
    used, count = np.empty(len(amount), INDEX), 0
    for m in range(len(amount)):
        k = moves.effect_of[m]
        amount[m] = min(max(left[k], -room[0, m]), room[1, m])
        if amount[m] != 0.0:
            left[k] -= amount[m]
            used[count] = m
            count += 1
            for e in range(direction.ptr[m], direction.ptr[m + 1]):
                change[direction.idx[e]] += amount[m] * moves.sign[m] * direction.value[e]
    for attempt in range(40):
        settled = True
        for m in used[:count][::-1]:
            cut, rate = 0.0, amount[m] * moves.sign[m]
            for e in range(direction.ptr[m], direction.ptr[m + 1]):
                v, push = direction.idx[e], rate * direction.value[e]
                above = box[v, VALUE] - box[v, UPPER] + change[v]
                below = box[v, VALUE] - box[v, LOWER] + change[v]
                if (above > 0.0 or below < 0.0) and push != 0.0:
                    cut = max(cut, (above if push > 0.0 else below) / push)
            if cut > _DUST:
                cut, settled = amount[m] * (min(cut, 1.0) if attempt < 8 else 1.0), False
                for e in range(direction.ptr[m], direction.ptr[m + 1]):
                    change[direction.idx[e]] -= cut * moves.sign[m] * direction.value[e]
                side = 1 if amount[m] > 0.0 else 0
                amount[m] -= cut
                room[side, m] = abs(amount[m])
        if settled:
            break
    achieved = np.zeros(len(z))
    for m in used[:count]:
        achieved[moves.effect_of[m]] += amount[m]
    return change, achieved, 1.0 if settled else 0.0


@kernel
def advance(box: Floats, change: Floats, step: float) -> None:
    for v in range(len(change)):
        if change[v] != 0.0:
            _place(box, v, step * change[v])
