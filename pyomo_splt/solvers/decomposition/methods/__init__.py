"""The nine methods of the thesis, and their trust region."""
