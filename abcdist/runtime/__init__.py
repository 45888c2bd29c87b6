"""Where work runs: the coordinator, its batches, local and dask workers, cluster jobs."""
