"""The solvers, a folder for each, and what several of them share. No solver imports another."""
