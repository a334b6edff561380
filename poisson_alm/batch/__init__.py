"""Files and folders: workers, Dask, and the run's record."""
