"""The GPU's backend, in CuPy. Only `kernels` can be imported without it."""
