"""What differs between CuPy and Numba: arrays, voxel updates and memory."""
