"""The driver: it holds a folder, brings it into line with the campaign file, and feeds Dask."""
