"""Gaussian-process regression of one number on the inputs.

`model` predicts, with NumPy alone. `fitting.regress` fits, and needs SciPy, so nothing is
imported here.
"""
