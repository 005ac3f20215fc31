"""No network: reservoirs release water so as to cut the convex cost of thermal generation."""

import math

import pyomo.environ as pyo

import pyomo_splt

# For each reservoir: its size, its hourly inflow, its greatest release, and MW for each unit.
RESERVOIRS = {"upper": (60, 4, 12, 9.0), "lake": (200, 7, 15, 5.5), "gorge": (25, 5, 9, 7.0)}
LOAD = [400 + 150 * math.sin(math.pi * (hour - 8) / 12) for hour in range(24)]


def main():
    m = pyo.ConcreteModel()
    m.sites, m.hours = pyo.Set(initialize=list(RESERVOIRS)), pyo.RangeSet(0, 23)
    m.stored = pyo.Var(m.sites, m.hours, bounds=lambda m, r, h: (0, RESERVOIRS[r][0]))
    m.release = pyo.Var(m.sites, m.hours, bounds=lambda m, r, h: (0, RESERVOIRS[r][2]))

    @m.Constraint(m.sites, m.hours)
    def water(m, r, h):  # The day ends with what it began with, less what evaporates.
        return (
            m.stored[r, h] == 0.999 * m.stored[r, (h - 1) % 24] + RESERVOIRS[r][1] - m.release[r, h]
        )

    thermal = [LOAD[h] - sum(RESERVOIRS[r][3] * m.release[r, h] for r in m.sites) for h in m.hours]
    m.cost = pyo.Objective(expr=sum(20 * g + 300 * pyo.exp(g / 150) for g in thermal))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyomo_splt.analyze(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("splt").solve(m))
    return m


if __name__ == "__main__":
    model = main()
    print(f"cost {pyo.value(model.cost):.2f}")
    print(
        "value of water at noon:",
        {r: round(-model.dual[model.water[r, 12]], 1) for r in model.sites},
    )
