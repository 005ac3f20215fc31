"""What solvers share that take the problem as one sparse system."""
