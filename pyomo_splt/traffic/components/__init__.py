"""Traffic as Pyomo components and models."""
