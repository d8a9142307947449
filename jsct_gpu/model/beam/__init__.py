"""What the beam is made of, and what matter does to it."""
