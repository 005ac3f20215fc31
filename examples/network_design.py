"""Which links should be built, if each has a fixed charge and grows congested?"""

import networkx as nx
import pyomo.environ as pyo

import pyomo_splt  # noqa: F401

TRIPS = {(0, 5): 9, (2, 3): 6, (1, 4): 4}
CHARGE = 12
CAPACITY = 6


def main():
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(2, 3)).to_directed()
    links = list(grid.edges)
    m = pyo.ConcreteModel()
    m.build = pyo.Var(links, within=pyo.Binary)
    m.x = pyo.Var(list(TRIPS), links, within=pyo.NonNegativeReals)
    m.flow = pyo.Expression(links, rule=lambda m, i, j: sum(m.x[pair, i, j] for pair in TRIPS))

    def balance(m, origin, destination, node):
        pair = origin, destination
        leaving = sum(m.x[pair, node, j] - m.x[pair, j, node] for j in grid[node])
        return leaving == TRIPS[pair] * ((node == origin) - (node == destination))

    def only_if_built(m, i, j):
        return m.flow[i, j] <= sum(TRIPS.values()) * m.build[i, j]

    m.balance = pyo.Constraint(list(TRIPS), list(grid), rule=balance)
    m.only_if_built = pyo.Constraint(links, rule=only_if_built)
    time = sum(flow * (1 + 0.15 * (flow / CAPACITY) ** 4) for flow in m.flow.values())
    m.cost = pyo.Objective(expr=time + CHARGE * sum(m.build.values()))

    results = pyo.SolverFactory("splt").solve(m)
    print(f"cost {m.cost():.3f}, bound {results.problem.lower_bound:.3f}")
    for link in links:
        if m.build[link].value:
            print(f"build {link}, for a flow of {m.flow[link]():.2f}")
    return m


if __name__ == "__main__":
    main()
