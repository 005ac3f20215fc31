"""Each origin's flows in a fraction of their size.

Most nodes that an origin uses have one arc in, and its flow is then what leaves the node plus what ends there. So
only the arcs in use are listed, as bits, and only the flows that do not follow in that way are given.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import INDEX, Flags, Floats, Ints, Sparse, indices
from pyomo_splt.core.jit import kernel

_ROUNDING = (
    1e-10  # A flow follows from those beyond it only if they add up to it within this share.
)


class Packed(NamedTuple):
    """The arcs' ends, the arcs that each origin uses, and those of its flows that must be given."""

    tail: Ints
    head: Ints
    used: Ints  # A row of bits for each origin.
    given_ptr: Ints
    given_arc: Ints
    given_flow: Floats


@kernel
def _follow(tail: Ints, head: Ints, arcs: Ints, flow: Floats, due: Floats) -> None:
    """Fill in the flows that are NaN, from the leaves inwards. Those round a circuit stay NaN."""
    entry = np.full(len(due), -1, np.int32)
    waiting = np.zeros(len(due), INDEX)
    for e in range(len(arcs)):
        if flow[e] != flow[e]:
            entry[head[arcs[e]]] = e
            waiting[tail[arcs[e]]] += 1
        else:
            due[tail[arcs[e]]] += flow[e]
    for start in range(len(due)):
        v = np.int64(start)
        while entry[v] >= 0 and not waiting[v]:
            e = entry[v]
            entry[v] = -1
            flow[e] = due[v]
            v = np.int64(tail[arcs[e]])
            due[v] += flow[e]
            waiting[v] -= 1


@kernel
def _needed(tail: Ints, head: Ints, flows: Sparse, due: Floats, used: Flags) -> Ints:
    """List the entries whose flows do not follow from the others and from the demand, and flag the arcs in `used`."""
    inflows = np.zeros(len(due), INDEX)
    leaving = due.copy()  # What ends at each node, or goes on from it.
    flow = np.empty(len(flows.idx))
    for e in range(len(flow)):
        a = flows.idx[e]
        inflows[head[a]] += 1
        leaving[tail[a]] += flows.value[e]
        used[a] = True
    for e in range(len(flow)):
        flow[e] = flows.value[e] if inflows[head[flows.idx[e]]] > 1 else np.nan
    _follow(tail, head, flows.idx, flow, due)
    needed = np.empty(len(flow), np.int64)
    count = 0
    for e in range(len(flow)):
        v = head[flows.idx[e]]
        is_balanced = abs(leaving[v] - flows.value[e]) <= _ROUNDING * flows.value[e]
        is_on_circuit = flow[e] != flow[e]
        needed[count] = e
        count += (inflows[v] > 1) | is_on_circuit | (not is_balanced)
    return needed[:count]


def pack(tail: Ints, head: Ints, origins: Iterable[tuple[Sparse, Floats]]) -> Packed:
    """Pack the origins, each of which comes as its flows and its demand by node."""
    tail = indices(tail)
    head = indices(head)
    bits = []
    given = []
    for flows, due in origins:
        used = np.zeros(len(tail), bool)
        needed = _needed(tail, head, flows, due, used)
        bits.append(np.packbits(used))
        given.append(Sparse.single(flows.idx[needed], flows.value[needed]))
    rows = np.array(bits, np.uint8).reshape(len(bits), (len(tail) + 7) // 8)
    return Packed(tail, head, rows, *Sparse.join(given))


def unpack(packed: Packed, demands: Iterable[Floats]) -> Iterator[Sparse]:
    """Yield each origin's flows again, given its demand by node."""
    given = Sparse.of(packed.given_ptr, packed.given_arc, packed.given_flow).apart()
    for bits, values, due in zip(packed.used, given, demands, strict=True):
        # NumPy finds the arcs several times faster among flags than among bytes.
        arcs = indices(np.flatnonzero(np.unpackbits(bits).view(bool)))
        flow = np.full(len(arcs), np.nan)
        flow[np.searchsorted(arcs, values.idx)] = values.value
        _follow(packed.tail, packed.head, arcs, flow, due)
        yield Sparse.of([0, len(arcs)], arcs, flow)
