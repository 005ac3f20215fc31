"""User equilibrium on the Nguyen-Dupuis network, problem A of the thesis."""

import csv
from pathlib import Path

import pyomo.environ as pyo

import pyomo_splt

DATA = Path(__file__).parent.parent / "data"


def read(problem):
    """Links as {(from, to): {power: coefficient}}, and demand as {(origin, destination): flow}."""
    with open(DATA / problem / "links.csv", encoding="utf-8") as file:
        links = {
            (int(row.pop("from")), int(row.pop("to"))): {
                int(k[1:]): float(c) for k, c in row.items()
            }
            for row in csv.DictReader(file)
        }
    with open(DATA / problem / "demand.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return links, {(int(r["origin"]), int(r["destination"])): float(r["flow"]) for r in rows}


def build(problem="nguyen_dupuis"):
    links, demand = read(problem)
    m = pyo.ConcreteModel(name=problem)
    m.pairs, m.links = pyo.Set(initialize=list(demand)), pyo.Set(initialize=list(links))
    m.nodes = pyo.Set(initialize=sorted({node for link in links for node in link}))
    m.x = pyo.Var(m.pairs, m.links, within=pyo.NonNegativeReals)
    m.flow = pyo.Expression(m.links, rule=lambda m, i, j: sum(m.x[:, :, i, j]))

    @m.Constraint(m.pairs, m.nodes)
    def balance(m, o, d, node):
        arriving = sum(m.x[o, d, :, node]) - sum(m.x[o, d, node, :])
        return arriving == demand[o, d] * ((node == d) - (node == o))

    # Beckmann's objective: each link's delay, integrated up to its flow.
    m.cost = pyo.Objective(expr=sum(c * m.flow[a] ** k for a in links for k, c in links[a].items()))
    return m


if __name__ == "__main__":
    model = build()
    pyomo_splt.analyze(model)
    results = pyo.SolverFactory("splt").solve(model, tee=True)
    pyo.assert_optimal_termination(results)
    print(f"objective {pyo.value(model.cost):.4f}, bound {results.problem.lower_bound:.4f}")
