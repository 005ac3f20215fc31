"""Solving again: what a solver object keeps of its last solve, and how the next solve uses that."""
