"""Link capacities couple the commodities. Their multipliers are the tolls that would enforce them."""

import pyomo.environ as pyo
from equilibrium import build

import pyomo_splt


def main():
    m = build()
    m.capacity = pyo.Constraint(m.links, rule=lambda m, i, j: m.flow[i, j] <= 650)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyomo_splt.analyze(m)  # Still one block for each pair.
    pyo.assert_optimal_termination(pyo.SolverFactory("splt").solve(m))
    return m


if __name__ == "__main__":
    model = main()
    for link, row in model.capacity.items():
        if model.dual[row] < 0:
            print(f"link {link}: flow {pyo.value(row.body):.1f}, toll {-model.dual[row]:.3f}")
