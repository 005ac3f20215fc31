"""The compiled subsolver for uncapacitated networks."""
