"""The loop that every method shares, and what surrounds it: plan, stopping rule, checkpoint, log."""
