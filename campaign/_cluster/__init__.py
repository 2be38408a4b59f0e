"""Dask clusters: on this machine, through a batch system, or someone else's."""
