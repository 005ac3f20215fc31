"""Small road networks for tests, and a relative gap computed with none of the package's code."""

import csv
import re
from pathlib import Path

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra


def graph(*links):
    """Each link is (from, to, free-flow time, slope[, more attributes]): time = t₀ + slope·flow."""
    roads = nx.MultiDiGraph()
    for u, v, time, slope, *more in links:
        linear = {"capacity": time / slope if slope else 1, "alpha": float(slope > 0), "beta": 1}
        roads.add_edges_from([(u, v, {"free_flow_time": time} | linear | dict(*more))])
    return roads


def grid(seed, side=5, zones=6):
    """A congested grid and its demand."""
    random = np.random.default_rng(seed)
    roads = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).to_directed()
    for *_, data in roads.edges(data=True):
        data.update(free_flow_time=random.uniform(1, 3), capacity=random.uniform(20, 60))
        data.update(length=random.uniform(1, 2), beta=random.choice([1, 2, 4, 3.5]))
    chosen = random.choice(side * side, zones, replace=False).tolist()
    return roads, {(o, d): random.uniform(1, 30) for o in chosen for d in chosen if o != d}


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def read_tntp(net, trips):
    """The link table, the first through node and the demand."""
    text = Path(net).read_text("utf-8")
    rows = [line.replace(";", " ").split() for line in text.splitlines()]
    links = np.array([row[:9] for row in rows if row and row[0].isdigit()], dtype=float)
    demand = {}
    for part in Path(trips).read_text("utf-8").split("Origin")[1:]:
        origin = int(part.split()[0])
        for d, flow in re.findall(r"(\d+)\s*:\s*([^;\s]+)", part):
            if int(d) != origin and float(flow) > 0:
                demand[origin, int(d)] = float(flow)
    return links, int(re.search(r"THRU NODE>\s*(\d+)", text)[1]), demand


def relative_gap(ends, flow, cost, demand, first_through=0):
    """1 − shortest-path cost / total cost, after checking that the flows carry the demand."""
    tail, head = np.array(ends, dtype=int).T
    size = max(tail.max(), head.max()) + 1
    (origin, destination), trips = np.array(list(demand)).T, np.array(list(demand.values()))
    arriving = np.bincount(head, flow, size) - np.bincount(tail, flow, size)
    due = np.bincount(destination, trips, size) - np.bincount(origin, trips, size)
    assert np.abs(arriving - due).max() <= 1e-11 * trips.sum() and min(flow) >= 0
    head, destination = (np.where(v < first_through, v + size, v) for v in (head, destination))
    order = np.argsort(cost)
    order = order[np.unique((tail * 2 * size + head)[order], return_index=True)[1]]
    roads = sp.csr_array((cost[order] + 1e-300, (tail[order], head[order])), (2 * size, 2 * size))
    sources, row = np.unique(origin, return_inverse=True)
    return 1 - trips @ dijkstra(roads, indices=sources)[row, destination] / (flow @ cost)
