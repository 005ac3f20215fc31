"""Arrays and plain data: the problem, its terms, the options and the solution."""
