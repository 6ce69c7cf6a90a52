"""Where tasks run: local processes, an existing Dask cluster, or batch jobs."""
