"""Work in blocks: plans, resuming and Dask. It knows nothing of neurons."""
