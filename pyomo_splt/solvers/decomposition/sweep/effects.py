"""The distinct effects of all batches' moves, and how a step along them is split among the batches."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.move_kernel import DUST
from pyomo_splt.blocks.mover import Survey
from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse, offsets, stacked
from pyomo_splt.core.jit import kernel


class Effects(NamedTuple):
    """The distinct effects that the batches reported. Equal effects have the same key."""

    keys: Ints
    effect: Sparse  # Each effect's change of the totals.
    linear: Floats  # Each effect's change of the linear cost.
    # For the effects of each batch in turn, their places among the distinct ones; -1 if unknown.
    group: Ints
    first: Ints  # Where each batch's effects begin in `group`.

    @staticmethod
    def of(surveys: list[Survey], last: "Effects | None") -> "Effects":
        """Merge the batches' surveys.

        A survey may name an effect by its key alone. The `last` sweep's effects then describe it.
        """
        first = offsets([len(survey.keys) for survey in surveys])
        if len(surveys) == 1 and len(surveys[0].described) == first[1]:
            only = surveys[0]
            return Effects(only.keys, only.effect, only.linear, np.arange(first[1]), first)

        sources: list[Survey | Effects] = list(surveys)
        keys_by_source = [survey.keys[survey.described] for survey in surveys]
        if last is not None:
            sources.append(last)
            keys_by_source.append(last.keys)
        described = np.concatenate(keys_by_source)
        named = np.concatenate([survey.keys for survey in surveys])
        group, distinct = _match(named, described)

        # Copy each distinct effect from the first source that describes it.
        ends = offsets([len(keys) for keys in keys_by_source]).astype(int)
        chosen = [
            distinct[(distinct >= start) & (distinct < stop)] - start
            for start, stop in pairwise(ends)
        ]
        effect = _picked([source.effect for source in sources], chosen)
        linear = stacked(source.linear[at] for source, at in zip(sources, chosen, strict=True))
        return Effects(described[distinct], effect, linear, group, first)

    def total(self, by_batch: Floats) -> Floats:
        """Sum the batches' values for each distinct effect, and drop those of unknown effects."""
        return np.bincount(self.group + 1, by_batch, len(self.keys) + 1)[1:]

    def split(self, z: Floats, room: Floats) -> list[Floats]:
        """Return each batch's part of the step z, given the room of each batch's effects."""
        return np.split(_fill(z, self.group, room), self.first[1:-1])


def _picked(parts: list[Sparse], chosen: list[Ints]) -> Sparse:
    """Join the chosen vectors of all parts. Each is copied only once, as all processors wait."""
    pairs = list(zip(parts, chosen, strict=True))
    ptr = offsets(np.concatenate([part.ptr[at + 1] - part.ptr[at] for part, at in pairs]))
    picked = Sparse(ptr, np.empty(ptr[-1], INDEX), np.empty(ptr[-1]))
    first = 0
    for part, at in pairs:
        first = _copy(part, at, picked, first)
    return picked


@kernel
def _copy(source: Sparse, which: Ints, target: Sparse, first: int) -> int:
    """Copy the vectors `which` into `target` from entry `first` on, and return the next free entry."""
    for k in which:
        for e in range(source.ptr[k], source.ptr[k + 1]):
            target.idx[first] = source.idx[e]
            target.value[first] = source.value[e]
            first += 1
    return first


@kernel
def _match(keys: Ints, described: Ints) -> tuple[Ints, Ints]:
    """Match the keys to their descriptions.

    Return each key's number among the distinct keys, or -1 if it is not described; and for each
    number, the place of its first description. Those places ascend.
    """
    # Enter the first description of each key in a hash table.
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

    # Look each key up, and mark its description with a zero. The spare entry takes the misses.
    group = np.empty(len(keys), np.int64)
    number = np.full(len(described) + 1, -1, np.int64)
    for k in range(len(keys)):
        place = (keys[k] >> 20) & mask
        while table[place] >= 0 and described[table[place]] != keys[k]:
            place = (place + 1) & mask
        group[k] = table[place]
        number[table[place]] = 0

    # Number the marked descriptions, and give each key its description's number.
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
    """Split the step z by letting each batch in turn take as much as it has room for."""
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
