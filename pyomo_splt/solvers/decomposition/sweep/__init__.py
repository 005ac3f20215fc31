"""The master's half of the move sweep."""
