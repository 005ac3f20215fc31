"""Design over equilibria: a local search in which each trial solves the drivers' problem."""
