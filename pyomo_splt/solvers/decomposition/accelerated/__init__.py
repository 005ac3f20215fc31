"""Our forms of the block methods, made to run before the move sweep."""
