"""Private: the tables that are computed from a result."""
