"""Many frames in one warm process, or on a Dask cluster."""
