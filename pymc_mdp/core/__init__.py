"""Private: the mathematics, on plain arrays."""
