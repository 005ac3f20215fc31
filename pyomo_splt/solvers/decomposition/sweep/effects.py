"""The distinct effects of all batches' moves, and how a step along them is split among the batches."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.move_kernel import DUST
from pyomo_splt.blocks.mover import Survey
from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse, offsets, stacked
from pyomo_splt.core.jit import kernel


class Effects(NamedTuple):
    keys: Ints
    effect: Sparse  # Each one's change of the totals,
    linear: Floats  # and of the linear cost.
    group: Ints  # For each batch's effects in turn, their places here.
    first: Ints  # Where each batch's begin in `group`.

    @staticmethod
    def of(surveys: list[Survey], last: "Effects | None") -> "Effects":
        """`last` supplies the effects that the surveys only name."""
        first = offsets([len(survey.keys) for survey in surveys])
        if len(surveys) == 1 and len(surveys[0].described) == first[1]:
            only = surveys[0]
            return Effects(only.keys, only.effect, only.linear, np.arange(first[1]), first)
        sources: list[Survey | Effects] = [*surveys, *([last] if last else [])]
        described = [survey.keys[survey.described] for survey in surveys]
        described += [last.keys] if last else []
        keys = np.concatenate([survey.keys for survey in surveys])
        group, source = _match(keys, np.concatenate(described))
        ends = offsets(list(map(len, described))).astype(int)
        chosen = [source[(source >= a) & (source < b)] - a for a, b in pairwise(ends)]
        effect = _picked([origin.effect for origin in sources], chosen)
        linear = stacked(origin.linear[at] for origin, at in zip(sources, chosen, strict=True))
        return Effects(np.concatenate(described)[source], effect, linear, group, first)

    def total(self, by_batch: Floats) -> Floats:
        """Sum a figure of each batch's effects. Those that nobody described count for nothing."""
        return np.bincount(self.group + 1, by_batch, len(self.keys) + 1)[1:]

    def split(self, z: Floats, room: Floats) -> list[Floats]:
        """Each batch's part of the step z, given the room of each batch's effects."""
        return np.split(_fill(z, self.group, room), self.first[1:-1])


def _picked(parts: list[Sparse], chosen: list[Ints]) -> Sparse:
    """The chosen vectors of all parts, copied once, since every processor waits for this."""
    pairs = list(zip(parts, chosen, strict=True))
    ptr = offsets(np.concatenate([part.ptr[at + 1] - part.ptr[at] for part, at in pairs]))
    picked = Sparse(ptr, np.empty(ptr[-1], INDEX), np.empty(ptr[-1]))
    first = 0
    for part, at in pairs:
        first = _copy(part, at, picked, first)
    return picked


@kernel
def _copy(source: Sparse, which: Ints, target: Sparse, first: int) -> int:
    """Write those vectors from entry `first` on. Returns the next free entry."""
    for k in which:
        for e in range(source.ptr[k], source.ptr[k + 1]):
            target.idx[first], target.value[first] = source.idx[e], source.value[e]
            first += 1
    return first


@kernel
def _match(keys: Ints, described: Ints) -> tuple[Ints, Ints]:
    """The first description of each distinct key, ascending; and each key's place among those, or -1."""
    mask = 1
    while mask < 2 * len(described):
        mask = 2 * mask + 1
    table = np.full(mask + 1, -1, np.int32)
    for i in range(len(described)):
        place = (described[i] >> 20) & mask
        while table[place] >= 0 and described[table[place]] != described[i]:
            place = (place + 1) & mask
        if table[place] < 0:
            table[place] = i
    group = np.empty(len(keys), np.int64)
    number = np.full(len(described) + 1, -1, np.int64)
    for k in range(len(keys)):
        place = (keys[k] >> 20) & mask
        while table[place] >= 0 and described[table[place]] != keys[k]:
            place = (place + 1) & mask
        group[k] = table[place]
        number[table[place]] = 0
    source = np.empty(len(described), np.int64)
    count = 0
    number[-1] = -1
    for i in range(len(described)):
        if number[i] == 0:
            number[i] = count
            source[count] = i
            count += 1
    for k in range(len(keys)):
        group[k] = number[group[k]]
    return group, source[:count]


@kernel
def _fill(z: Floats, group: Ints, room: Floats) -> Floats:
    """Each batch in turn takes as much as it has room for."""
    left = z.copy()
    part = np.zeros(len(group))
    for i in range(len(group)):
        k = group[i]
        if k >= 0 and left[k] != 0.0:
            most = room[1, i] if left[k] > 0.0 else -room[0, i]
            dust = DUST * abs(z[k])
            part[i] = most if abs(most) <= abs(left[k]) + dust else left[k]
            left[k] = left[k] - part[i] if abs(left[k] - part[i]) > dust else 0.0
    return part
