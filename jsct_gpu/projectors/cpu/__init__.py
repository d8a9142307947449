"""The native pair on the CPU."""
