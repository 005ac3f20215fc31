"""The blocks' half of the move sweep, compiled: the room along each effect, and sharing out a
step.

A *move* is a direction in one block that keeps the block's rows satisfied. Its *effect* is what
it does to the totals and to the linear cost. Many moves have one effect, so the master chooses
a step along each distinct effect, and the blocks share that step among their moves. A *box* has
a row for each variable, with its value and its bounds. No move goes further than `reach`.
"""

import math

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse
from pyomo_splt.core.jit import inline, kernel
from pyomo_splt.core.moves import LOWER, UPPER, VALUE, Moves, scramble

DUST = 1e-13  # A variable that ends this share of its step from a bound goes to the bound.
_KEY_BITS = 2.0**46  # Weights and costs that agree to this many binary digits count as equal.


@inline
def _digest(value: float) -> int:
    """Hash a number's leading binary digits to an odd integer."""
    mantissa, exponent = math.frexp(value)
    return scramble(int(mantissa * _KEY_BITS + 0.25) * 2048 + exponent) | 1


@kernel
def effect_keys(effect: Sparse, linear: Floats) -> Ints:
    """Return a 64-bit name for each effect, which is the same in every batch and every pass."""
    keys = np.empty(len(linear), np.int64)
    one = _digest(1.0)
    minus_one = _digest(-1.0)
    for k in range(len(keys)):
        key = _digest(linear[k])
        for e in range(effect.ptr[k], effect.ptr[k + 1]):
            weight = effect.value[e]
            if weight == 1.0:
                weight_key = one
            elif weight == -1.0:
                weight_key = minus_one
            else:
                weight_key = _digest(weight)
            key += scramble(effect.idx[e]) * weight_key
        keys[k] = key
    return keys


@kernel
def find_room(moves: Moves, reach: float) -> Floats:
    """Return how far each effect's moves can go in all: backward in row 0, and forward in row 1.

    Each move is measured as if the others stood still.
    """
    box = moves.box
    direction = moves.direction
    room = np.zeros((2, len(moves.linear)))
    for m in range(len(moves.sign)):
        back = reach
        forth = reach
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
    """Add `change` to variable v, and put v on a bound that it passes or all but reaches."""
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
        for move in range(len(amount)):
            effect = moves.effect_of[move]
            if left[effect] == 0.0:
                continue
            way = math.copysign(1.0, left[effect])
            dust = DUST * abs(wanted[effect])
            room = reach
            for e in range(direction.ptr[move], direction.ptr[move + 1]):
                v = direction.idx[e]
                rate = way * moves.sign[move] * direction.value[e]
                room = min(room, (box[v, UPPER if rate > 0.0 else LOWER] - box[v, VALUE]) / rate)
            if room > 0.0:
                step = way * (room if room <= abs(left[effect]) + dust else abs(left[effect]))
                for e in range(direction.ptr[move], direction.ptr[move + 1]):
                    _place(box, direction.idx[e], step * moves.sign[move] * direction.value[e])
                amount[move] += step
                achieved[effect] += step
                left[effect] = left[effect] - step if abs(left[effect] - step) > dust else 0.0
    return amount, achieved


@kernel
def advance(box: Floats, change: Floats, step: float) -> None:
    """Add step × change to the variables in the box, within their bounds."""
    for v in range(len(change)):
        if change[v] != 0.0:
            _place(box, v, step * change[v])
