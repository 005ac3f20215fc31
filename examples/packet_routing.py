"""Routing packets for the least mean delay, Σ t/(p − t) over the channels (§8.1 of the thesis).

Sending everything the shortest way would overload a channel, so the start is outside the domain.
"""

import pyomo.environ as pyo

import pyomo_splt  # noqa: F401

CHANNELS = {"ab": 10, "ac": 6, "bc": 6, "bd": 5, "cd": 10}  # Each way, in Mbit/s.
CAPACITY = CHANNELS | {name[::-1]: rate for name, rate in CHANNELS.items()}
TRAFFIC = {"ad": 9, "bd": 3, "da": 4, "cb": 5}


def main():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list(TRAFFIC), list(CAPACITY), within=pyo.NonNegativeReals)

    @m.Constraint(list(TRAFFIC), list("abcd"))
    def balance(m, pair, node):
        arriving = sum(m.x[pair, c] * ((c[1] == node) - (c[0] == node)) for c in CAPACITY)
        return arriving == TRAFFIC[pair] * ((pair[1] == node) - (pair[0] == node))

    m.rate = pyo.Expression(list(CAPACITY), rule=lambda m, c: sum(m.x[:, c]))
    delay = sum(m.rate[c] / (p - m.rate[c]) for c, p in CAPACITY.items())
    m.delay = pyo.Objective(expr=delay / sum(TRAFFIC.values()))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.assert_optimal_termination(pyo.SolverFactory("splt").solve(m))
    return m


if __name__ == "__main__":
    model = main()
    print(f"mean delay {pyo.value(model.delay):.4f}")
    print({c: f"{pyo.value(model.rate[c]) / p:.0%}" for c, p in CAPACITY.items()})
