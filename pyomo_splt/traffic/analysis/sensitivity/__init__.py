"""How an equilibrium answers to small changes, and what can be fitted with that."""
