"""Naming the conflict in an infeasible model: its certificate, and the message. Start at `explaining.py`."""
