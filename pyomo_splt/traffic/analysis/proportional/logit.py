"""Logit loading on the cores of all bushes at once, and its derivative.

A route's flow is proportional to the exponential of its arcs' utilities. An arc's utility is the weight of
its link, plus one last weight times its fixed cost.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.jit import kernel


class Cores(NamedTuple):
    """Nodes are in topological order. Arcs `ptr[v]` up to `ptr[v + 1]` enter node v."""

    ptr: Ints
    tail: Ints
    weight: Ints  # The place of each arc's weight.
    cost: Floats
    due: Floats  # What each node passes out of the core, to its own trips or to arcs beyond.


@kernel
def load(cores: Cores, weights: Floats) -> tuple[Floats, Floats]:
    """Each arc's share of its head's inflow, and its flow."""
    logsum = np.zeros(len(cores.due))
    share = np.ones(len(cores.tail))
    for v in range(len(logsum)):
        start = cores.ptr[v]
        stop = cores.ptr[v + 1]
        top = -math.inf
        for e in range(start, stop):
            share[e] = logsum[cores.tail[e]] + weights[cores.weight[e]]
            share[e] += weights[-1] * cores.cost[e]
            top = max(top, share[e])
        if stop == start + 1:
            logsum[v] = top
            share[start] = 1.0
        elif stop > start:
            total = 0.0
            for e in range(start, stop):
                share[e] = math.exp(share[e] - top)
                total += share[e]
            for e in range(start, stop):
                share[e] /= total
            logsum[v] = top + math.log(total)
    through = cores.due.copy()
    flow = np.empty(len(share))
    for v in range(len(through) - 1, -1, -1):
        for e in range(cores.ptr[v], cores.ptr[v + 1]):
            flow[e] = share[e] * through[v]
            through[cores.tail[e]] += flow[e]
    return share, flow


@kernel
def totals(cores: Cores, flow: Floats, size: int) -> Floats:
    """For each weight, the flow that it multiplies."""
    total = np.zeros(size)
    paid = 0.0
    for e in range(len(flow)):
        total[cores.weight[e]] += flow[e]
        paid += flow[e] * cores.cost[e]
    total[-1] = paid
    return total


@kernel
def response(cores: Cores, share: Floats, flow: Floats, change: Floats) -> Floats:
    """The derivative of the flows along a change of the weights."""
    mean = np.zeros(len(cores.due))
    rate = np.empty(len(flow))
    for v in range(len(mean)):
        total = 0.0
        for e in range(cores.ptr[v], cores.ptr[v + 1]):
            rate[e] = mean[cores.tail[e]] + change[cores.weight[e]] + change[-1] * cores.cost[e]
            total += share[e] * rate[e]
        mean[v] = total
    through = np.zeros(len(mean))
    for v in range(len(mean) - 1, -1, -1):
        for e in range(cores.ptr[v], cores.ptr[v + 1]):
            rate[e] = share[e] * through[v] + flow[e] * (rate[e] - mean[v])
            through[cores.tail[e]] += rate[e]
    return rate
