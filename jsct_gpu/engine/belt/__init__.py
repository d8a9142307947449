"""A belt that still moves: its slabs as the views arrive, and the bags that they make up."""
