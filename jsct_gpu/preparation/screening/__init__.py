"""What the rays of a scan say about themselves: their form, their air, and which of them cannot be data."""
