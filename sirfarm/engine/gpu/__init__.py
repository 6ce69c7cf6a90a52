"""The GPU backend: the same routes on CuPy, planned by the code that plans for the CPU."""
