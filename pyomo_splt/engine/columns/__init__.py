"""Routes as columns: a restricted master over the routes that the network kernel has priced in."""
