"""What is worked out from inputs and results: checks, skims, routes, derivatives and comparisons."""
