"""One driver loop, and a file for each method of the thesis."""
