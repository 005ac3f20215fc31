"""Choosing among discrete designs of a network, by the equilibrium that each brings about."""
