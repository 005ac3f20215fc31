"""`Blocks`, whose blocks a rule builds one at a time, here or on workers. Start reading at `solving.py`."""
