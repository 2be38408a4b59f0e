"""Doing runs: write the input, run, read the output.

Users' code never runs in a Dask worker. The worker talks (`supervisor_client`) to a `supervisor`
process, which forks a `runner` and monitors it (`runner_monitor`). So a crash or a timeout costs
one run, and when the worker dies the supervisor saves what has finished and kills the rest.
These processes import little beyond NumPy, so that they start quickly.
"""
