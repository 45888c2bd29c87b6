"""Where tasks run: in this thread, in threads, in child processes, or on dask."""
