"""The CPU's backend, in Numba."""
