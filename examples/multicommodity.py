"""The thesis's multicommodity problem: typed out as one model, and with `Blocks` on dask workers.

Every node of a grid sends one unit to every other. A commodity is all that leaves one origin. The arcs have a
convex cost in their total flow, and those that enter the centre have a capacity.
"""

import networkx as nx
import pyomo.environ as pyo

import pyomo_splt


def grid(side):
    """Return a square grid of two-way streets, whose nodes are numbered row by row."""
    return nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).to_directed()


def add_commodity(block, origin, graph):
    """Put one origin's flows and their balance into a block, and return its share of each arc's total."""
    block.x = pyo.Var(list(graph.edges), within=pyo.NonNegativeReals)

    @block.Constraint(list(graph))
    def balance(block, node):
        leaving = sum(block.x[arc] for arc in graph.out_edges(node))
        entering = sum(block.x[arc] for arc in graph.in_edges(node))
        return leaving - entering == (len(graph) - 1 if node == origin else -1)

    return {arc: block.x[arc] for arc in graph.edges}


def add_costs_and_capacities(m, graph, total):
    """Add all that ties the commodities together. It needs only the arcs' totals."""
    usual_flow = len(graph) ** 1.5 / 6
    centre = len(graph) // 2
    m.room = pyo.Constraint(list(graph.in_edges(centre)), rule=lambda m, *a: total[a] <= usual_flow)
    m.cost = pyo.Objective(
        expr=sum(total[a] + 0.2 * usual_flow * (total[a] / usual_flow) ** 5 for a in graph.edges)
    )
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)


def typed_out(graph):
    """Return an ordinary Pyomo model, which holds a Var for each origin and arc."""
    m = pyo.ConcreteModel(name="multicommodity")
    m.origins = pyo.Block(list(graph))
    shares = [add_commodity(m.origins[origin], origin, graph) for origin in graph]
    m.total = pyo.Expression(list(graph.edges), rule=lambda m, *a: sum(x[a] for x in shares))
    add_costs_and_capacities(m, graph, m.total)
    return m


def by_blocks(graph):
    """Return a model that holds only the totals. The solver builds each origin's block, and drops it again."""

    def commodity(block, origin):
        return add_commodity(block, origin, graph)

    m = pyo.ConcreteModel(name="multicommodity")
    m.origins = pyomo_splt.Blocks(graph.nodes, totals=graph.edges, rule=commodity)
    add_costs_and_capacities(m, graph, m.origins.total)
    return m


def main(side=5, workers=2):
    graph = grid(side)
    solver = pyo.SolverFactory("splt")
    whole = typed_out(graph)
    pyo.assert_optimal_termination(solver.solve(whole))
    apart = by_blocks(graph)
    pyo.assert_optimal_termination(solver.solve(apart, options={"workers": workers}))
    return whole, apart


if __name__ == "__main__":
    whole, apart = main()
    print(f"cost {whole.cost():.3f} typed out, and {apart.cost():.3f} with Blocks")
    for arc, row in apart.room.items():
        print(f"arc {arc} carries {row():.2f}, and its toll is {-apart.dual[row]:.3f}")
