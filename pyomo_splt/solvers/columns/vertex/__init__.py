"""The master for a linear problem with few binding rows: the simplex method, solved again for each round of routes."""
