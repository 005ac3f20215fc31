"""Each origin's flows in a fraction of their size.

Most nodes that an origin uses have one arc in, and its flow is then what leaves the node plus what ends there. So
only the arcs in use are listed, as bits, and only the flows that do not follow in that way are given.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import INDEX, Flags, Floats, Ints, Sparse, indices, offsets
from pyomo_splt.core.jit import kernel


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
def _needed(tail: Ints, head: Ints, flows: Sparse, due: Floats) -> Flags:
    """Flag the flows that do not follow from the others and from the demand."""
    inflows = np.zeros(len(due), INDEX)
    flow = np.empty(len(flows.idx))
    for a in flows.idx:
        inflows[head[a]] += 1
    for e in range(len(flow)):
        flow[e] = flows.value[e] if inflows[head[flows.idx[e]]] > 1 else np.nan
    _follow(tail, head, flows.idx, flow, due)
    needed = np.empty(len(flow), np.bool_)
    for e in range(len(flow)):
        needed[e] = inflows[head[flows.idx[e]]] > 1 or flow[e] != flow[e]
    return needed


def pack(tail: Ints, head: Ints, origins: Iterable[tuple[Sparse, Floats]]) -> Packed:
    """Pack the origins, each of which comes as its flows and its demand by node."""
    tail = indices(tail)
    head = indices(head)
    bits = []
    given = []
    for flows, due in origins:
        used = np.zeros(len(tail), bool)
        needed = _needed(tail, head, flows, due)
        used[flows.idx] = True
        bits.append(np.packbits(used))
        given.append(Sparse(offsets([needed.sum()]), flows.idx[needed], flows.value[needed]))
    rows = np.array(bits, np.uint8).reshape(len(bits), (len(tail) + 7) // 8)
    return Packed(tail, head, rows, *Sparse.join(given))


def unpack(packed: Packed, demands: Iterable[Floats]) -> Iterator[Sparse]:
    """Yield each origin's flows again, given its demand by node."""
    given = Sparse.of(packed.given_ptr, packed.given_arc, packed.given_flow).apart()
    for bits, values, due in zip(packed.used, given, demands, strict=True):
        arcs = indices(np.flatnonzero(np.unpackbits(bits)))
        flow = np.full(len(arcs), np.nan)
        flow[np.searchsorted(arcs, values.idx)] = values.value
        _follow(packed.tail, packed.head, arcs, flow, due)
        yield Sparse.of([0, len(arcs)], arcs, flow)
