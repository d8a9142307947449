"""The system matrix H and its transpose: native CPU, native CUDA, ASTRA, and the user's own."""
