"""Pyomo solver plugin."""
