"""The part of one origin's flows that uses chosen links, found without listing routes.

A route's state records which of the links it has met so far. One pass forward gives the chance of each state
on arriving at a node, and one pass back the flow from there on that would complete the selection.
"""

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.jit import kernel
from pyomo_splt.traffic.analysis.proportional.bushes import Bush

_MOST_STATES = 4096


def select(
    bush: Bush, arcs: Ints, due: Floats, groups: list[list[int]], every: bool
) -> tuple[Floats, Floats] | None:
    """Return the flows by arc, and arrivals by node, of the routes that use a link of any group or of `every` one.

    Returns None if the bush lacks the links.
    """
    places = [np.flatnonzero(np.isin(arcs, group)) for group in groups]
    present = [at for at in places if len(at)]
    if not present or (every and len(present) < len(groups)):
        return None
    flag, step = np.zeros((2, len(arcs)), np.int64)
    if not every:
        flag[np.concatenate(present)] = 1
        return _follow(bush, due, flag, step, 2)
    # A route has an arc at most once, so those alone in their group need only be counted.
    several = [at for at in present if len(at) > 1]
    alone = [at for at in present if len(at) == 1]
    states = (len(alone) + 1) << len(several)
    if states > _MOST_STATES:
        raise InputError("too many of the selected links are parallel ones; name each by its id")
    for i, at in enumerate(several):
        flag[at] |= 1 << i
    for at in alone:
        step[at] += 1 << len(several)
    return _follow(bush, due, flag, step, states)


@kernel
def _follow(bush: Bush, due: Floats, flag: Ints, step: Ints, states: int) -> tuple[Floats, Floats]:
    """Return the flows and arrivals of the routes that end in the last state.

    An arc takes a route from state s to (s | flag) + step.
    """
    inflow = np.zeros(len(due))
    chance = np.zeros((len(due), states))
    for e in range(len(flag)):
        inflow[bush.head[e]] += bush.flow[e]
    chance[bush.tail[0], 0] = 1.0
    for e in range(len(flag)):
        u = bush.tail[e]
        v = bush.head[e]
        for s in range(states - step[e]):
            chance[v, (s | flag[e]) + step[e]] += chance[u, s] * (bush.flow[e] / inflow[v])
    wanted = np.zeros((len(due), states))
    flow = np.zeros(len(flag))
    arriving = np.empty(len(due))
    for v in range(len(due)):
        wanted[v, -1] = due[v]
        arriving[v] = due[v] * chance[v, -1]
    for e in range(len(flag) - 1, -1, -1):
        u = bush.tail[e]
        v = bush.head[e]
        for s in range(states - step[e]):
            onward = wanted[v, (s | flag[e]) + step[e]] * (bush.flow[e] / inflow[v])
            wanted[u, s] += onward
            flow[e] += chance[u, s] * onward
    return flow, arriving
