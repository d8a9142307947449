"""The algorithms, each written once for all devices."""
