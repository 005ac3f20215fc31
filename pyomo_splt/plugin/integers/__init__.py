"""Models with integer variables, by outer approximation. Start at `search.py`."""
