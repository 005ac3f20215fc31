"""From a Pyomo model to a Problem, and from a Solution back to Pyomo."""
