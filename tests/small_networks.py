"""Small networks and models that the tests of several subjects share."""

from pathlib import Path

import networkx as nx
import pyomo.environ as pyo
from shapely import LineString

from pyomo_splt import traffic

ROADS = "link_id,from,to,time,capacity,lanes\n1,1,2,10,2000,2\n2,2,1,10,2000,2\n3,1,3,8,1000,1\n4,3,2,8,1000,1\n"
LINKS = """link_id,from,to,free_flow_time,capacity,length,alpha,beta,hgv_fee,paved
1,1,2,10,10,20,1,1,8,20
2,1,2,20,20,10,1,1,0,0
"""
LINES = [
    LineString([(500_000 + 1000 * k, 4_000_000), (501_000 + 1000 * k, 4_000_000)]) for k in range(2)
]
TIMES = {"free_flow_time": [1.0, 2.0], "capacity": [100, 100]}
TRIPS = {("a", "b"): 1800}


def notes(network):
    return " ".join(
        note.split(".csv")[-1] for note in traffic.assign(network, {(1, 2): 100}).notes
    ).lower()


def streets():
    graph = nx.MultiDiGraph(crs="epsg:4326")
    graph.add_nodes_from((n, {"x": 8 + n / 100, "y": 50 + n % 2 / 100}) for n in (1, 2, 3))
    for n, (i, j) in enumerate([(1, 2), (2, 3), (1, 3)]):
        graph.add_edge(
            i, j, osmid=n, length=1000.0, highway="primary", oneway=n == 2, reversed=False
        )
        if n < 2:
            graph.add_edge(
                j, i, osmid=n, length=1000.0, highway="primary", oneway=False, reversed=True
            )
    return graph


def saved(name, text):
    Path(name).write_text(text, "utf-8")
    return name


def roads(*links):
    """(from, to, time, capacity) for each link. With none, the two roads of docs/design.md."""
    graph = nx.MultiDiGraph()
    for i, j, minutes, capacity in links or [
        ("a", "b", 10, 1000),
        ("a", "c", 7, 2000),
        ("c", "b", 7, 2000),
    ]:
        graph.add_edge(i, j, free_flow_time=minutes, capacity=capacity)
    return graph


def grid(size=4):
    graph = nx.DiGraph()
    for (i, j), (k, n) in nx.grid_2d_graph(size, size).to_directed().edges:
        graph.add_edge(i * size + j, k * size + n, free_flow_time=2 + (i + 2 * n) % 3, capacity=100)
    return graph, {
        (i, size * size - 1 - j): 40 + 5 * i + 7 * j for i in range(size) for j in range(size)
    }


def tolled(top=10):
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(bounds=(0, top), initialize=0)
    m.roads = traffic.Equilibrium(roads(), TRIPS, extra_cost={("a", "b"): m.toll})
    m.o = pyo.Objective(expr=m.roads.total_time)
    return m


def solve(m, **options):
    return pyo.SolverFactory("splt").solve(m, options=options).solver.termination_condition
