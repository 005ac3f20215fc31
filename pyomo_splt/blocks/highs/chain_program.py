"""Between a block's chains and the linear program that HiGHS sees: there and back.

A chain has two segments, as a variable has. Each has the sum of its members' slopes and the
least of their widths, so the program over the chains has the same solutions as that over the
variables. Everything here is in the equilibrated rows, and in units of the mesh.

  k       a chain
  m       a member's place in `Chains.members`
  sign    1 where a chain moves up, and -1 where it moves down
  side    by variable: 1 or -1 where its up or its down segment is basic, and otherwise 0
  lean    a member's side, seen as a sign of its chain
  y       the rows' multipliers. A segment is *at par* if its reduced slope is zero.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.highs.chains import Chains
from pyomo_splt.core.arrays import INDEX, Flags, Floats, Ints, Sparse
from pyomo_splt.core.jit import inline, kernel, leaf

_COST_CAP = 1e7  # Relative to the most attractive reduced slope.


class Segments(NamedTuple):
    """A block's segments, the up ones first, and the scales that HiGHS sees them in."""

    slope: Floats
    width: Floats
    unit: Floats  # Of each variable.
    slope_unit: float
    mesh: float


@inline
def _along(members: Sparse, m: int, sign: int, n: int) -> int:
    """Return the segment that member m uses when its chain moves with this sign."""
    return members.idx[m] + (n if sign * members.value[m] < 0.0 else 0)


@inline
def _slope(members: Sparse, m: int, sign: int, given: Segments) -> float:
    """Return member m's share of its chain's slope, when the chain moves with this sign."""
    slope = given.slope[_along(members, m, sign, len(given.unit))]
    return slope * abs(members.value[m]) * given.unit[members.idx[m]]


@inline
def _width(members: Sparse, m: int, sign: int, given: Segments) -> float:
    """Return how far member m lets its chain move with this sign."""
    width = given.width[_along(members, m, sign, len(given.unit))]
    return width / (abs(members.value[m]) * given.unit[members.idx[m]] * given.mesh)


@inline
def _lean(members: Sparse, m: int, side: Ints) -> int:
    """Return the sign of the chain's movement that member m's basic segment serves, or zero."""
    return side[members.idx[m]] if members.value[m] > 0.0 else -side[members.idx[m]]


@kernel
def build_program(
    chains: Chains, given: Segments, side: Ints
) -> tuple[Ints, Flags, Floats, Floats, Ints, Ints, Floats]:
    """Build the columns of the program over the chains, leaving out nonbasic ones of no width.

    Return each column's segment, whether it is basic, its cost and its upper bound; and then
    the parts of the matrix. Segment 2k takes chain k up, and 2k + 1 takes it down.
    """
    members = chains.members
    matrix = chains.matrix
    most = 2 * (len(chains.members.ptr) - 1)
    segment = np.empty(most, INDEX)
    basic = np.empty(most, np.bool_)
    cost = np.empty(most)
    upper = np.empty(most)
    ptr = np.zeros(most + 1, INDEX)
    idx = np.empty(2 * len(matrix.idx), INDEX)
    value = np.empty(2 * len(matrix.idx))
    count = 0
    entries = 0
    for s in range(most):
        k = s // 2
        sign = 1 - 2 * (s % 2)
        slope = 0.0
        width = np.inf
        lean = 0
        all_basic = True
        for m in range(members.ptr[k], members.ptr[k + 1]):
            slope += _slope(members, m, sign, given)
            width = min(width, _width(members, m, sign, given))
            lean += _lean(members, m, side)
            all_basic &= side[members.idx[m]] != 0
        basic[count] = all_basic and (lean >= 0) == (sign > 0)
        if width > 0.0 or basic[count] or s == 0:  # HiGHS solves no program without a column.
            for e in range(matrix.ptr[k], matrix.ptr[k + 1]):
                idx[entries] = matrix.idx[e]
                value[entries] = sign * matrix.value[e]
                entries += 1
            cost[count] = min(max(slope / given.slope_unit, -_COST_CAP), _COST_CAP)
            segment[count] = s
            upper[count] = width
            ptr[count + 1] = entries
            count += 1
    ptr = ptr[: count + 1]
    idx = idx[:entries]
    value = value[:entries]
    return segment[:count], basic[:count], cost[:count], upper[:count], ptr, idx, value


@leaf
def _set_lean(members: Sparse, m: int, sign: int, side: Ints) -> None:
    """Make basic the segment that member m uses when its chain moves with this sign."""
    side[members.idx[m]] = sign if members.value[m] > 0.0 else -sign


@leaf
def _outsider(members: Sparse, k: int, given: Segments, side: Ints, went: int, price: float) -> int:
    """Choose the member of nonbasic chain k that stays out of the basis, and set the others'
    sides.

    `went` is the sign of the chain's movement, or zero. The others are priced at par, so the
    outsider takes what they leave of the chain's `price`. The outsider must have no width left
    in the direction that this makes attractive.
    """
    start = np.int64(members.ptr[k])
    stop = np.int64(members.ptr[k + 1])
    excess = price
    chosen = int(start)
    for m in range(start, stop):
        if side[members.idx[m]] == 0:
            chosen = m
        lean = went
        if lean == 0:
            lean = _lean(members, m, side)
        if lean == 0:
            lean = 1
        if _width(members, m, lean, given) == 0.0:
            lean = -lean
        _set_lean(members, m, lean, side)
        excess -= lean * _slope(members, m, lean, given)
    sign = went
    if sign == 0:
        sign = 1 if excess > 0.0 else -1
    for m in range(start, stop):
        if _width(members, m, sign, given) < _width(members, chosen, sign, given):
            chosen = m
    if went or _width(members, chosen, sign, given) == 0.0:
        return chosen
    for m in range(start, stop):  # The price lies within the chain's kink: cross theirs in turn.
        if _lean(members, m, side) != sign:
            chosen = m
            excess -= sign * (_slope(members, m, 1, given) + _slope(members, m, -1, given))
            if sign * excess <= 0.0:
                break
            _set_lean(members, m, sign, side)
    return chosen


@leaf
def _price_ties(
    scaled: Sparse, chains: Chains, k: int, given: Segments, side: Ints, price: float, y: Floats
) -> None:
    """Set y on chain k's ties, so that its basic members are priced at par."""
    members = chains.members
    start = np.int64(members.ptr[k])
    stop = np.int64(members.ptr[k + 1])
    for m in range(start, stop):
        price -= _lean(members, m, side) * _slope(members, m, _lean(members, m, side), given)
    for m in range(stop - 1, start, -1):
        v = members.idx[m]
        lean = _lean(members, m, side)
        pivot = 1.0
        share = lean * _slope(members, m, lean, given) if lean else price
        rest = share / members.value[m]
        for e in range(scaled.ptr[v], scaled.ptr[v + 1]):
            if scaled.idx[e] == chains.tie[m]:
                pivot = scaled.value[e]
            else:
                rest -= scaled.value[e] * y[scaled.idx[e]]
        y[chains.tie[m]] = rest / pivot


@kernel
def read_back(
    scaled: Sparse,
    chains: Chains,
    given: Segments,
    segment: Ints,
    values: Floats,
    multipliers: Floats,
    basic: Ints,
    side: Ints,
    slack: Flags,
) -> tuple[Floats, Floats]:
    """Return z and the multipliers of the block's rows, from HiGHS's solution over the chains.

    The block's basis, which is `side` and `slack`, is updated too.
    """
    members = chains.members
    merged = chains.matrix
    n = len(given.unit)
    z = np.zeros(2 * n)
    y = np.zeros(len(slack))
    went = np.zeros(len(members.ptr) - 1, np.int64)
    lean = np.zeros(len(members.ptr) - 1, np.int64)
    # Move each chain's members. A member that fills its segment gets that width exactly.
    for i in range(len(segment)):
        if not values[i] > 0.0:
            continue
        k = segment[i] // 2
        sign = 1 - 2 * np.int64(segment[i] % 2)
        went[k] = sign
        for m in range(members.ptr[k], members.ptr[k + 1]):
            s = _along(members, m, sign, n)
            if values[i] >= _width(members, m, sign, given) * (1 - 1e-14):
                z[s] = given.width[s]
            elif values[i] > 1e-14:
                z[s] = values[i] * abs(members.value[m]) * given.unit[members.idx[m]] * given.mesh
    # Copy the multipliers and the basis of the rows that HiGHS saw.
    for i in range(len(chains.row)):
        y[chains.row[i]] = multipliers[i] * given.slope_unit
        slack[chains.row[i]] = False
    for i in basic:
        if i < 0:
            slack[chains.row[-1 - i]] = True
        else:
            lean[segment[i] // 2] = 1 - 2 * np.int64(segment[i] % 2)
    # Extend the basis and the multipliers to each chain's members and ties.
    for k in range(len(lean)):
        price = 0.0
        for e in range(merged.ptr[k], merged.ptr[k + 1]):
            price += merged.value[e] * y[chains.row[merged.idx[e]]]
        if lean[k]:
            for m in range(members.ptr[k], members.ptr[k + 1]):
                _set_lean(members, m, lean[k], side)
        else:
            side[members.idx[_outsider(members, k, given, side, went[k], price)]] = 0
        _price_ties(scaled, chains, k, given, side, price, y)
    return z, y
