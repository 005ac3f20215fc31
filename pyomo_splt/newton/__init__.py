"""Sparse Newton steps on the whole problem, for models that decomposition cannot help."""
