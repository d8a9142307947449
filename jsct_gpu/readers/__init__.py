"""A file for each format that is read. Those for scans all give a Recording."""
