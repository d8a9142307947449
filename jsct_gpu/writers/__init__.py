"""A file for each format that is written, and pictures."""
