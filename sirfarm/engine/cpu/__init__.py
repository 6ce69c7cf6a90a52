"""The Numba kernels, and the loops that feed them."""
