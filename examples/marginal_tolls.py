"""The system optimum, and the tolls t·c′(t) that make selfish drivers choose it."""

import pyomo.environ as pyo
from equilibrium import build, read

import pyomo_splt  # noqa: F401


def main():
    links, _ = read("nguyen_dupuis")  # The delay is c(t) = c1 + 2·c2·t.
    m, solver = build(), pyo.SolverFactory("splt", options={"rel_gap": 1e-12})
    beckmann = m.cost.expr
    travel = sum(m.flow[a] * (c[1] + 2 * c[2] * m.flow[a]) for a, c in links.items())
    solver.solve(m)
    selfish = pyo.value(travel)

    m.cost.expr = travel
    solver.solve(m)
    best = pyo.value(travel)

    tolls = {a: 2 * c[2] * pyo.value(m.flow[a]) for a, c in links.items()}
    m.cost.expr = beckmann + sum(tolls[a] * m.flow[a] for a in links)
    solver.solve(m)
    return selfish, best, pyo.value(travel)


if __name__ == "__main__":
    print(
        "total travel time: selfish {:.2f}, best {:.2f}, selfish with tolls {:.2f}".format(*main())
    )
