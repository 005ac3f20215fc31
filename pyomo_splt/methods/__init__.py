"""The nine methods of the thesis, the trust region, and the master's state that they work on."""
