"""Back ends, and the Dask clusters under them: local, in batch jobs, or already running."""
