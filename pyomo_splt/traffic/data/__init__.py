"""Networks, demands, delays and settings, whichever files they came from."""
