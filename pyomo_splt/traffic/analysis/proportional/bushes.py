"""An origin's bush: the arcs that its trips could use at equilibrium, without cycles.

A bush lists its arcs by head, and the heads in topological order. Its core is the arcs on which the
origin has a choice: those on some cycle, if directions are ignored.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.network.trees import Star
from pyomo_splt.core.arrays import INDEX, Flags, Floats, Ints
from pyomo_splt.core.jit import kernel, leaf


class Bush(NamedTuple):
    tail: Ints
    head: Ints
    flow: Floats


@kernel
def _count_inflows(star: Star, source: int, flow: Floats, usable: Flags) -> Ints:
    """Count the usable arcs into each node from nodes within reach. Column 0 has all, and column 1 those with flow."""
    nodes = len(star.out_ptr) - 1
    waiting = np.zeros((nodes, 2), np.int32)
    stack = np.empty(nodes, INDEX)
    depth = 1
    stack[0] = source
    while depth:
        depth -= 1
        u = stack[depth]
        for a in range(star.out_ptr[u], star.out_ptr[u + 1]):
            v = star.head[a]
            if usable[a] and v != source:
                if waiting[v, 0] == 0:
                    stack[depth] = v
                    depth += 1
                waiting[v, 0] += 1
                waiting[v, 1] += flow[a] > 0.0
    return waiting


@leaf
def _cut_cycle(frontier: Ints, count: int, waiting: Ints, distance: Floats) -> int:
    """Move to the front the nearest node that awaits no flow. Returns how many still wait."""
    kept = 0
    for v in frontier[:count]:
        if waiting[v, 0] > 0:
            frontier[kept] = v
            first = frontier[0]
            if (waiting[v, 1] > 0, distance[v]) < (waiting[first, 1] > 0, distance[first]):
                frontier[0] = v
                frontier[kept] = first
            kept += 1
    return kept


@kernel
def order_arcs(star: Star, source: int, distance: Floats, flow: Floats, usable: Flags) -> Ints:
    """The usable arcs in a bush's order, by Kahn's method, less those that would close a cycle."""
    waiting = _count_inflows(star, source, flow, usable)
    nodes = len(waiting)
    arcs = np.empty(len(flow), INDEX)
    count = 0
    ready = np.empty(nodes, INDEX)
    frontier = np.empty(nodes, INDEX)
    state = np.zeros(nodes, np.int8)  # 0: not reached. 1: on the frontier. 2: placed in the order.
    ready[0] = source
    depth = 1
    reached = np.int64(0)
    while True:
        if depth == 0:
            reached = _cut_cycle(frontier, reached, waiting, distance)
            if reached == 0:
                return arcs[:count]
            ready[0] = frontier[0]
            depth = 1
        depth -= 1
        u = ready[depth]
        for a in star.in_arc[star.in_ptr[u] : star.in_ptr[u + 1]]:
            if usable[a] and state[star.tail[a]] == 2:
                arcs[count] = a
                count += 1
        state[u] = 2
        waiting[u, 0] = 0
        for a in range(star.out_ptr[u], star.out_ptr[u + 1]):
            v = star.head[a]
            if usable[a] and state[v] != 2:
                waiting[v, 0] -= 1
                waiting[v, 1] -= flow[a] > 0.0
                if waiting[v, 0] == 0:
                    ready[depth] = v
                    depth += 1
                elif state[v] == 0:
                    state[v] = 1
                    frontier[reached] = v
                    reached += 1


@kernel
def reload(bush: Bush, due: Floats) -> Flags:
    """Make the flows deliver `due` exactly, in their proportions. Flags the arcs that lead to trips."""
    inflow = np.zeros(len(due))
    load = due.copy()
    needed = due > 0.0
    useful = np.empty(len(bush.flow), np.bool_)
    for e in range(len(useful)):
        inflow[bush.head[e]] += bush.flow[e]
    for e in range(len(useful) - 1, -1, -1):
        u = bush.tail[e]
        v = bush.head[e]
        first = e == 0 or bush.head[e - 1] != v
        bush.flow[e] = load[v] * (bush.flow[e] / inflow[v] if inflow[v] > 0.0 else 1.0 * first)
        load[u] += bush.flow[e]
        useful[e] = needed[v]
        needed[u] |= needed[v]
    return useful


@kernel
def find_cycles(bush: Bush, nodes: int) -> tuple[Ints, Ints, Ints, Floats]:
    """The arcs off the tree of largest inflows, and the cycle of each as a sparse vector over the arcs."""
    parent = np.full(nodes, -1, np.int64)
    for e in range(len(bush.flow)):
        v = bush.head[e]
        if parent[v] < 0 or bush.flow[e] > bush.flow[parent[v]]:
            parent[v] = e
    off_tree = np.empty(len(bush.flow), INDEX)
    ptr = np.zeros(len(bush.flow) + 1, INDEX)
    idx = np.empty(0, INDEX)
    sign = np.empty(0)
    count = 0
    for filling in (False, True):  # The first pass only measures the cycles.
        if filling:
            idx = np.empty(ptr[count], INDEX)
            sign = np.empty(ptr[count])
        count = 0
        size = 0
        for e in range(len(bush.flow)):
            along = np.int64(e)
            against = parent[bush.head[e]]
            if along == against:
                continue
            while along != against:  # The later arc is the further from where the paths part.
                if filling:
                    idx[size] = max(along, against)
                    sign[size] = 1.0 if along > against else -1.0
                size += 1
                if along > against:
                    along = parent[bush.tail[along]]
                else:
                    against = parent[bush.tail[against]]
            off_tree[count] = e
            ptr[count + 1] = size
            count += 1
    return off_tree[:count], ptr[: count + 1], idx, sign
