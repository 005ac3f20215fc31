"""The inputs of one assignment, checked and laid out as the engine's problem."""
