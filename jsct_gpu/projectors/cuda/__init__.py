"""The native pair on CUDA, and ASTRA's."""
