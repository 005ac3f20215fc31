"""Taking out of each origin's flows whatever only goes round a circuit.

Where a circuit costs nothing, or little beside the gap, the solver may leave flow on it. No trip needs that flow,
and no routes could add up to it.
"""

from dataclasses import replace

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot
from pyomo_splt.core.evaluate import rise, totals_at
from pyomo_splt.core.jit import kernel
from pyomo_splt.core.problem import NetworkBlock, Problem
from pyomo_splt.core.products import combine
from pyomo_splt.core.solution import Solution


@kernel
def in_flow_order(tail: Ints, head: Ints, nodes: int, flows: Sparse) -> tuple[Ints, int]:
    """The entries with flow, each after all that enter its tail (Kahn); and how many a circuit holds back."""
    waiting = np.zeros(nodes, np.int32)
    first = np.full(nodes, -1, np.int32)
    after = np.empty(len(flows.idx), np.int32)
    order = np.empty(len(flows.idx), np.int32)
    ready = np.empty(nodes + 1, np.int32)
    used = 0  # Entries with flow.
    count = 0  # Nodes in `ready`, whose entering arcs are all in `order`.
    done = 0  # Nodes of `ready` whose leaving arcs are in `order` too.
    listed = 0  # Entries in `order`.
    for e in range(len(flows.idx)):
        a = flows.idx[e]
        if a < len(tail) and flows.value[e] > 0.0:
            after[e] = first[tail[a]]
            first[tail[a]] = e
            waiting[head[a]] += 1
            used += 1
    for v in range(nodes):
        ready[count] = v
        count += (first[v] >= 0) & (waiting[v] == 0)
    while done < count:
        e = first[ready[done]]
        done = done + 1
        while e >= 0:
            order[listed] = e
            v = head[flows.idx[e]]
            waiting[v] -= 1
            ready[count] = v
            count += waiting[v] == 0
            e = after[e]
            listed = listed + 1
    return order[:listed], used - listed


@kernel
def _cancel(tail: Ints, head: Ints, nodes: int, flow: Floats) -> None:
    """A depth-first search, which lowers each circuit that it closes until an arc is empty. Arcs go by tail."""
    cursor = np.full(nodes, len(tail), np.int64)
    finished = np.zeros(nodes, np.bool_)
    for a in range(len(tail) - 1, -1, -1):
        cursor[tail[a]] = a
    depth_of = np.full(nodes, -1, np.int64)
    path = np.zeros(nodes + 1, np.int64)
    for root in range(nodes):
        depth = np.int64(0)
        u = np.int64(root)
        while not finished[root]:
            a = cursor[u]
            depth_of[u] = depth
            if a == len(tail) or tail[a] != u:
                finished[u] = True
                depth = depth - 1 if depth else depth
                u = np.int64(tail[path[depth]])
            elif flow[a] <= 0.0 or finished[head[a]]:
                cursor[u] += 1
            elif depth_of[head[a]] < 0:
                path[depth] = a
                depth = depth + 1
                u = np.int64(head[a])
            else:
                path[depth] = a
                start = depth_of[head[a]]
                least = np.inf
                for k in range(start, depth + 1):
                    least = min(least, flow[path[k]])
                for k in range(start, depth + 1):
                    flow[path[k]] -= least
                    depth_of[tail[path[k]]] = -1
                depth = start
                u = np.int64(head[a])


class Removal:
    """What taking flow off circuits has changed: the totals, and the linear cost."""

    def __init__(self, terms: int) -> None:
        self.change = np.zeros(terms)
        self.linear = 0.0

    def take_from(self, block: NetworkBlock, flows: Sparse) -> Sparse:
        """Return one origin's flows less any round circuits, and note the change."""
        graph = block.graph
        if not in_flow_order(graph.tail, graph.head, graph.nodes, flows)[1]:
            return flows
        x = flows.dense(0, block.size)
        flow = x[: len(graph.cost)]
        before = flow.copy()
        _cancel(graph.tail, graph.head, graph.nodes, flow)
        self.change += combine(graph.totals, flow - before, len(self.change))
        self.linear += dot(graph.cost, flow - before)
        return flows._replace(value=x[flows.idx])

    def add(self, other: "Removal") -> None:
        """Count the changes of other origins too."""
        self.change += other.change
        self.linear += other.linear

    def applied(self, problem: Problem, solution: Solution, point: list[Sparse]) -> Solution:
        """Return the solution with the `point` that is left, and with that point's figures."""
        if not self.change.any():
            return replace(solution, point=point)
        assert solution.totals is not None and solution.prices is not None
        assert solution.objective is not None
        totals = solution.totals + self.change
        links = problem.first_row
        prices = np.append(totals_at(problem.terms, totals).g[:links], solution.prices[links:])
        on_links = self.change.copy()
        on_links[links:] = 0.0
        of_terms = rise(problem.terms, solution.totals, on_links, 1.0, 0)
        objective = solution.objective + self.linear + of_terms
        return replace(solution, point=point, totals=totals, prices=prices, objective=objective)


def without_circuits(problem: Problem, solution: Solution) -> Solution:
    """Return the solution less any flow round circuits.

    No arc of the problem has a negative cost, so the objective can only fall, and the bound still holds.
    """
    if not solution.point or solution.totals is None or solution.objective is None:
        return solution
    removal = Removal(problem.terms.size)
    origins = zip(problem.networks, solution.point, strict=True)
    point = [removal.take_from(block, flows) for block, flows in origins]
    return removal.applied(problem, solution, point)
