"""What the counts say about the object, and how far each ray is trusted."""
