"""Studies: several periods under several scenarios, each an assignment of its own."""
