"""Route a packet network's traffic so that its busiest line is as empty as it can be."""

import networkx as nx
import pyomo.environ as pyo

from pyomo_splt import traffic

GIGABITS = {
    ("a", "b"): 10,
    ("b", "c"): 10,
    ("c", "d"): 40,
    ("d", "a"): 10,
    ("a", "c"): 2.5,
    ("b", "d"): 2.5,
}
TRAFFIC = {("a", "c"): 9, ("b", "d"): 6, ("c", "a"): 4, ("a", "b"): 3}


def main():
    lines = nx.Graph([(u, v, {"capacity": rate}) for (u, v), rate in GIGABITS.items()])
    nx.set_edge_attributes(lines, 0, "free_flow_time")
    network, m = traffic.read_network(lines), pyo.ConcreteModel()
    m.net, m.peak = traffic.Flows(network, TRAFFIC), pyo.Var()
    m.room = pyo.Constraint(
        m.net.links, rule=lambda m, a: m.net.flow[a] <= network.capacity[a] * m.peak
    )
    m.o = pyo.Objective(expr=m.peak)
    pyo.assert_optimal_termination(pyo.SolverFactory("splt").solve(m))
    return m


if __name__ == "__main__":
    print(f"the busiest line is {main().peak.value:.1%} full")
