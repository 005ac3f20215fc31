"""The loop that every solver runs in, and the choice of solvers."""
