"""File plumbing: whole outputs, careful HDF5, text and tables."""
