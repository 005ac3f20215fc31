"""The blocks' half of the move sweep, compiled: the room along each effect, and sharing out a step."""

import math

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse
from pyomo_splt.core.jit import inline, kernel
from pyomo_splt.core.moves import LOWER, UPPER, VALUE, Moves, scramble

DUST = 1e-13  # A variable that ends this share of its step from a bound goes to the bound.
_KEY_BITS = 2.0**46  # Weights and costs that agree to this many binary digits count as equal.


@inline
def _digest(value: float) -> int:
    mantissa, exponent = math.frexp(value)
    return scramble(int(mantissa * _KEY_BITS + 0.25) * 2048 + exponent) | 1


@kernel
def effect_keys(effect: Sparse, linear: Floats) -> Ints:
    """A 64-bit name for each effect, which is the same in every batch and every pass."""
    keys = np.empty(len(linear), np.int64)
    one = _digest(1.0)
    minus_one = _digest(-1.0)
    for k in range(len(keys)):
        key = _digest(linear[k])
        for e in range(effect.ptr[k], effect.ptr[k + 1]):
            weight = effect.value[e]
            named = one if weight == 1.0 else minus_one if weight == -1.0 else _digest(weight)
            key += scramble(effect.idx[e]) * named
        keys[k] = key
    return keys


@kernel
def find_room(moves: Moves, reach: float) -> Floats:
    """How far the moves of each effect can go in all: backward in row 0, and forward in row 1.

    Each move is measured as if the others stood still.
    """
    box = moves.box
    direction = moves.direction
    room = np.zeros((2, len(moves.linear)))
    for m in range(len(moves.sign)):
        back = forth = reach
        for e in range(direction.ptr[m], direction.ptr[m + 1]):
            v = direction.idx[e]
            rate = 1.0 / (moves.sign[m] * direction.value[e])
            down = (box[v, LOWER] - box[v, VALUE]) * rate
            up = (box[v, UPPER] - box[v, VALUE]) * rate
            back = min(back, -min(down, up))
            forth = min(forth, max(down, up))
        room[0, moves.effect_of[m]] += max(back, 0.0)
        room[1, moves.effect_of[m]] += max(forth, 0.0)
    return room


@inline
def _place(box: Floats, v: int, change: float) -> None:
    value = box[v, VALUE] + change
    dust = DUST * abs(change)
    if value <= box[v, LOWER] + (dust if change < 0.0 else 0.0):
        value = box[v, LOWER]
    elif value >= box[v, UPPER] - (dust if change > 0.0 else 0.0):
        value = box[v, UPPER]
    box[v, VALUE] = value


@kernel
def share_out(moves: Moves, wanted: Floats, reach: float, rounds: int) -> tuple[Floats, Floats]:
    """Go by `wanted` along each effect, with its moves in turn, as far as the bounds allow.

    A further round uses room that later moves have made. Returns each move's amount, and each effect's.
    """
    box = moves.box
    direction = moves.direction
    left = wanted.copy()
    amount = np.zeros(len(moves.sign))
    achieved = np.zeros(len(wanted))
    for _ in range(rounds):
        for m in range(len(amount)):
            k = moves.effect_of[m]
            if left[k] == 0.0:
                continue
            way = math.copysign(1.0, left[k])
            dust = DUST * abs(wanted[k])
            room = reach
            for e in range(direction.ptr[m], direction.ptr[m + 1]):
                v = direction.idx[e]
                rate = way * moves.sign[m] * direction.value[e]
                room = min(room, (box[v, UPPER if rate > 0.0 else LOWER] - box[v, VALUE]) / rate)
            if room > 0.0:
                step = way * (room if room <= abs(left[k]) + dust else abs(left[k]))
                for e in range(direction.ptr[m], direction.ptr[m + 1]):
                    _place(box, direction.idx[e], step * moves.sign[m] * direction.value[e])
                amount[m] += step
                achieved[k] += step
                left[k] = left[k] - step if abs(left[k] - step) > dust else 0.0
    return amount, achieved


@kernel
def advance(box: Floats, change: Floats, step: float) -> None:
    for v in range(len(change)):
        if change[v] != 0.0:
            _place(box, v, step * change[v])
