"""Rewritings of the constraints, each with its inverse, and their split into blocks."""
