"""Where independent tasks run: on local threads, or through Dask on Slurm or PBS."""
