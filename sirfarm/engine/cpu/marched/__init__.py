"""The kernels of the marched route, with a chunk of eight frequencies along the lanes."""
