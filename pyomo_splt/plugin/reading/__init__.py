"""A Pyomo model, read into arrays and expression trees."""
