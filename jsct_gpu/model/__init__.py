"""Data alone: what was scanned, where to reconstruct, how, and what came out."""
