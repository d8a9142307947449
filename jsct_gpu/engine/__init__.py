"""A job: its defaults, extent, memory plan, run, checkpoint and verdict."""
