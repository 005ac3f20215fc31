"""The master for many binding rows or curved terms: one run of a barrier method, which adds routes as it goes."""
