"""The roads and trips of Nguyen-Dupuis, as `traffic` takes them."""

import networkx as nx
from equilibrium import read


def town():
    """Each link's time is a + b·flow."""
    links, demand = read("nguyen_dupuis")
    roads = nx.DiGraph()
    for (u, v), own in links.items():
        roads.add_edge(u, v, free_flow_time=own[1], capacity=own[1] / (2 * own[2]), alpha=1, beta=1)
    return roads, demand


if __name__ == "__main__":
    print(*town())
