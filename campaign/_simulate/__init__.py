"""Doing runs: write the input, run, read the output.

Users' code never runs in a Dask worker. The worker holds a `handle` to a `supervisor` process,
which forks a `runner`. So a crash or a timeout costs one run, and when the worker dies the
supervisor saves what has finished and ends the rest. These processes import little beyond NumPy.
"""
