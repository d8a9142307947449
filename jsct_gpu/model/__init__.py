"""Checked data: what was scanned, where to reconstruct, and what came out. No device code."""
