"""Fit the parts of a joint model. Unlike the parts themselves, this needs SciPy."""
