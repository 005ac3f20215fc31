"""The solver's side of `traffic.Flows`."""
